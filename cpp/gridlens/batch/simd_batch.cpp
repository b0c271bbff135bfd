#include "gridlens/batch/simd_batch.hpp"

#include <optional>

#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

// A step in a lane is much cheaper than a single solve's, so a slower convergence rate still pays.
constexpr double kSlowestLane = 0.35;
constexpr Index kMostLaneSteps = 20;
constexpr double kMismatchWeight = 1e-4;  // in per unit of voltage for each sigma
// A lane can do without a reading whose residual keeps this share of its variance.
constexpr double kLeastRedundancy = 0.02;
constexpr double kMissing = 1e12;  // times its variance in the factors: that of a missing power

bool is_like(double variance, double factored) {
  return variance <= 4 * factored && factored <= 4 * variance;
}

using Row = MeasurementEquations::Row;

// A row's multiplier y changes in a step by gain times its residual, less decay times y.
struct Weighting {
  double gain;
  double decay;
};

// With this weighting, the step on the shared factors would be exact if no other row differed from
// them. An exact reading, whose weight is capped, must be about as it is there.
std::optional<Weighting> weighting_of(const Row& row, const Row& factored, double leverage) {
  const bool missing = row.form == RowForm::unused, in_factors = factored.form != RowForm::unused;
  const bool capped = factored.weight * factored.variance < 0.999;
  if (missing && factored.weight == 0) return Weighting{0, 0};
  if (missing && !capped && leverage < 1 - kLeastRedundancy)
    return Weighting{0, 1 / (1 - leverage)};
  const bool rotated = (row.form == RowForm::linear || row.form == RowForm::power_factor) &&
                       squared(row.axis - factored.axis) > 0.25 * squared(factored.axis);
  if (!in_factors || row.form != factored.form || rotated) return {};
  if (capped || row.variance == factored.variance) {
    if (!is_like(row.variance, factored.variance)) return {};
    return Weighting{factored.weight, factored.weight * row.variance};
  }
  const double gain = 1 / (leverage * factored.variance + (1 - leverage) * row.variance);
  if (!(row.variance > 1e-4 * factored.variance && gain * row.variance < 1 / kLeastRedundancy))
    return {};
  return Weighting{gain, gain * row.variance};
}

}  // namespace

// Loads a snapshot into a lane. False unless the shared factors suit it.
bool SimdBatch::load(Index lane, const SnapshotInput& input, const SolverSettings& settings) {
  estimator_->load(input);
  estimator_->update_observability(settings.assume_observable);
  const ObservabilityResult& found = *work_->observability;
  if (!found.observable() || found.undetermined_nodes != observability_->undetermined_nodes ||
      found.undetermined_readings != observability_->undetermined_readings)
    return false;
  enter_final_stage(*work_);
  const MeasurementEquations& measurements = work_->system.measurements;
  if (measurements.has_rotating_rows() || measurements.has_unpaired_ammeters()) return false;
  if (!hold_limits(settings) || !load_rows(lane) || !load_injections(lane)) return false;
  lanes_[lane].observability = work_->observability;
  std::swap(lanes_[lane].snapshot, work_->snapshot);
  if (work_->snapshot.value.empty()) work_->snapshot = lanes_[lane].snapshot;
  return true;
}

bool SimdBatch::load_rows(Index lane) {
  const std::span<const Row> rows = work_->system.measurements.rows();
  const std::size_t stride = width();
  for (std::size_t r = 0; r < rows.size(); ++r) {
    const Row& factored = factored_rows_[r];
    const std::optional<Weighting> weighting = weighting_of(rows[r], factored, leverages_[r]);
    if (!weighting) return false;
    const bool missing = rows[r].form == RowForm::unused;
    const Row& row = missing ? factored : rows[r];
    double* data = view_.row_data + kRowBundles * stride * r + lane;
    for (const double x : {row.axis.real(), row.axis.imag(), row.target, weighting->gain,
                           weighting->decay, factored.multiplier}) {
      *data = x;
      data += stride;
    }
  }
  return true;
}

bool SimdBatch::load_injections(Index lane) {
  const InjectionEquations& equations = work_->system.injections;
  const std::size_t size = injections_.size(), first = lane * size;
  for (std::size_t k = 0; k < size; ++k) {
    const InjectionEquations::Power& own = equations.powers()[k];
    const LaneInjection& factored = injections_[k];
    for (const Index half : {0, 1}) {
      const double before = factored.variance[half], target = component(own.target, half);
      const double redundancy = before * factored.multiplier_variance[half];
      double variance = factored.read[half] ? component(own.variance, half) : before;
      const bool missing = std::isnan(target), lost = missing && factored.read[half];
      if (lost) variance = kMissing * before;
      const bool suits = lost ? redundancy > kLeastRedundancy && factored.floor == 0
                              : missing != factored.read[half] && (variance > 0) == (before > 0) &&
                                    (redundancy < 1 - kLeastRedundancy || 4 * variance > before);
      if (!suits || (!weights_vary_ && variance != before)) return false;
      set_component(lane_targets_[first + k], half,
                    missing ? component(factored_targets_[k], half) : target);
      if (weights_vary_) set_component(lane_variances_[first + k], half, variance);
    }
  }
  if (lane_steepness_.empty()) return true;
  std::fill_n(&lane_steepness_[first], size, 0);
  for (const InjectionEquations::HeldLimit& limit : equations.held_limits())
    set_component(lane_steepness_[first + limit.slot / 2], limit.slot, limit.steepness);
  return true;
}

void SimdBatch::initialize_lanes() {
  const std::size_t lanes = width();
  double* state = view_.state;
  for (const Quad& x : factored_state_.variables) {
    for (const double number :
         {x.value.real(), x.value.imag(), x.multiplier.real(), x.multiplier.imag()})
      state = std::fill_n(state, lanes, number);
  }
  const auto put = [&](double* into, std::size_t injection, std::size_t lane, Complex z) {
    into[2 * lanes * injection + lane] = z.real();
    into[2 * lanes * injection + lanes + lane] = z.imag();
  };
  for (std::size_t k = 0; k < injections_.size(); ++k) {
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      const Complex target = lane_targets_[lane * injections_.size() + k];
      put(targets_.data()->at, k, lane, target);
      put(view_.powers, k, lane, target + (factored_state_.power[k] - factored_targets_[k]));
      if (!lane_variances_.empty())
        put(variances_.data()->at, k, lane, lane_variances_[lane * injections_.size() + k]);
      if (!lane_steepness_.empty())
        put(steepness_.data()->at, k, lane, lane_steepness_[lane * injections_.size() + k]);
    }
  }
}

void SimdBatch::iterate(const SolverSettings& settings) {
  const double current_weight = work_->current_weight();
  LaneStep size{};
  const Index most = std::min(settings.max_iterations, kMostLaneSteps);
  for (bool moving = true; moving;) {
    kernels_->step(view_, size);
    moving = false;
    for (Index k = 0; k < width(); ++k) {
      Lane& lane = lanes_[k];
      if (!lane.in_lane) continue;
      Summary& summary = lane.summary;
      const double before = summary.step;
      summary.step =
          std::max({std::sqrt(size.voltage[k]), current_weight * std::sqrt(size.current[k]),
                    kMismatchWeight * std::sqrt(size.mismatch[k])});
      if (before >= settings.tolerance) ++summary.iterations;
      if (summary.step < settings.tolerance) continue;
      lane.in_lane = summary.step < kSlowestLane * before && summary.iterations < most;
      moving = moving || lane.in_lane;
    }
  }
}

void SimdBatch::unpack() {
  const std::size_t lanes = width();
  for (Lane& lane : lanes_) {
    lane.state.variables.resize(factored_state_.variables.size());
    lane.state.power.resize(injections_.size());
  }
  for (std::size_t k = 0; k < factored_state_.variables.size(); ++k) {
    const double* value = view_.state + 4 * lanes * k;
    for (std::size_t lane = 0; lane < lanes; ++lane)
      lanes_[lane].state.variables[k].value = {value[lane], value[lanes + lane]};
  }
  for (std::size_t k = 0; k < injections_.size(); ++k) {
    const double* power = view_.powers + 2 * lanes * k;
    for (std::size_t lane = 0; lane < lanes; ++lane)
      lanes_[lane].state.power[k] = {power[lane], power[lanes + lane]};
  }
}

// The checks that end a single solve.
bool SimdBatch::finish(Lane& lane, const SolverSettings& settings) {
  KktSystem& system = work_->system;
  work_->observability = lane.observability;
  if (system.measurements.load(lane.snapshot, Stage::exact, lane.state)) return false;
  const Fit fit = system.fit(lane.state, lane.snapshot);
  lane.summary.objective = lane.summary.misfit = fit.objective;
  lane.summary.degrees_of_freedom = work_->degrees_of_freedom(fit);
  // Limits that conflict with exact readings show as a gross misfit, which a lone solve examines.
  const bool gross =
      !lane_steepness_.empty() &&
      fit.objective > settings.limits.gross_misfit * lane.summary.degrees_of_freedom + 1;
  return !gross && settings.is_met(fit.violation) && !system.has_collapsed(lane.state);
}

void SimdBatch::solve(const Series& series, std::span<const Index> snapshots,
                      const SolverSettings& settings, std::vector<Index>& fallbacks) {
  for (Index k = 0; k < width(); ++k) {
    Lane& lane = lanes_[k];
    lane.in_lane = k < count(snapshots) && load(k, series[snapshots[k]], settings);
    lane.summary = {.status = Status::converged, .step = kInfinity};
    lane.summary.barely_determined = barely_determined_;
  }
  if (std::ranges::any_of(lanes_, &Lane::in_lane)) {
    initialize_lanes();
    iterate(settings);
    unpack();
  }
  const auto last = work_->observability;  // which the estimator takes to be of its last readings
  for (Index k = 0; k < count(snapshots); ++k) {
    Lane& lane = lanes_[k];
    if (lane.in_lane && finish(lane, settings)) {
      series.record(snapshots[k], lane.summary, {work_->system, lane.snapshot, lane.state});
    } else {
      fallbacks.push_back(snapshots[k]);
    }
  }
  work_->observability = last;
}

}  // namespace gridlens
