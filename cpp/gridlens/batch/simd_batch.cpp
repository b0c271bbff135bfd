#include "gridlens/batch/simd_batch.hpp"

#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

// A step in a lane is much cheaper than a single solve's, so a slower convergence rate still pays.
constexpr double kSlowestLane = 0.35;
constexpr Index kMostLaneSteps = 20;
constexpr Index kRowBundles = 5;

void weigh(const void* function, double* term) {
  const auto& own = *static_cast<const MeasurementFunctions::Function*>(function);
  const Complex factor = MeasurementFunctions::weight_of(own, {term[0], term[1]}).factor;
  term[0] = factor.real();
  term[1] = factor.imag();
}

// A reading with far too little weight in the factorization would move its lane so slowly that the
// lane seemed to have converged.
bool is_like(double variance, double factored) {
  return variance <= 4 * factored && factored <= 4 * variance;
}

bool is_like(const MeasurementEquations::Row& row, const MeasurementEquations::Row& factored) {
  const bool rotated = (row.form == RowForm::linear || row.form == RowForm::power_factor) &&
                       squared(row.axis - factored.axis) > 0.25 * squared(factored.axis);
  return row.form == factored.form && !rotated && is_like(row.variance, factored.variance);
}

Complex zero_for_nan(Complex z) {
  return {std::isnan(z.real()) ? 0 : z.real(), std::isnan(z.imag()) ? 0 : z.imag()};
}

}  // namespace

bool SimdBatch::suits(const Model& model, const SolverSettings& settings) {
  return settings.loss == Loss::squares && !settings.decoupled &&
         model.structure.readings.limit_count == 0 && model.devices.rows.empty() &&
         model.devices.parameters.empty() && model.structure.circuit.load_law.empty();
}

double* SimdBatch::bundles(LargeVector<Line>& store, std::size_t size) const {
  store.resize(size * width() / 8 + 1);
  return store.data()->at;
}

bool SimdBatch::set_reference_snapshot(Estimator& estimator, const Summary& summary,
                                       bool sigmas_vary) {
  estimator_ = &estimator;
  work_ = &estimator.work_;
  work_->reuse.resumable = false;
  KktSystem& system = work_->system;
  // An ammeter with no angle allows two solutions, and each snapshot must find its own.
  if (summary.collapsed || system.measurements.has_unpaired_ammeters()) return false;
  if (work_->is_damped()) return false;  // a problem that needed care needs it in each snapshot
  if (system.measurements.has_lags()) return false;  // whose rows rotate with the state
  if (!std::isfinite(system.find_step(Matrix::gauss_newton).voltage)) return false;
  barely_determined_ = summary.barely_determined;
  factored_state_ = system.state;
  lanes_.resize(width());

  const Model& model = *work_->model;
  const Layout& layout = model.layout;
  swapped_rows_.clear();
  for (const auto& [a, b] : layout.swapped_rows) swapped_rows_.insert(swapped_rows_.end(), {a, b});
  is_current_.assign(layout.size(), 0);
  for (const Index variable : layout.currents) is_current_[variable] = 1;
  copy_injections();
  copy_functions();
  lane_targets_.resize(injections_.size() * width());
  lane_variances_.resize(sigmas_vary ? lane_targets_.size() : 0);
  const std::size_t quads = std::size_t{4} * layout.size();
  const Index widest = std::max(model.network.largest_block(), model.functions.most_terms);
  view_ = {
      .pattern = layout.pattern.view(),
      .factors = doubles(system.factors().blocks()),
      .network = model.network.view(),
      .is_current = is_current_.data(),
      .swap_count = count(layout.swapped_rows),
      .swapped_rows = swapped_rows_.data(),
      .unconstrained_count = count(layout.unconstrained),
      .unconstrained = layout.unconstrained.data(),
      .injection_count = count(injections_),
      .injections = injections_.data(),
      .function_count = count(functions_),
      .functions = functions_.data(),
      .terms = terms_.data(),
      .forms = forms_.data(),
      .rows = rows_.data(),
      .weigh = weigh,
      .state = bundles(state_, quads),
      .step = bundles(step_, quads),
      .powers = bundles(powers_, 2 * injections_.size()),
      .targets = bundles(targets_, 2 * injections_.size()),
      .injection_variances = sigmas_vary ? bundles(variances_, 2 * injections_.size()) : nullptr,
      .row_data = bundles(row_data_, kRowBundles * rows_.size()),
      .scratch = bundles(scratch_, std::size_t{4} * widest)};
  return true;
}

void SimdBatch::copy_injections() {
  const std::span<const InjectionEquations::Power> powers = work_->system.injections.powers();
  injections_.clear();
  power_offsets_.clear();
  for (Index k = 0; k < count(powers); ++k) {
    const InjectionEquations::Power& injection = powers[k];
    const DirectInjection& nodes = work_->model->direct.all[k];
    const Complex t = injection.inverse, r = injection.variance;
    const bool p = !std::isnan(injection.target.real()), q = !std::isnan(injection.target.imag());
    injections_.push_back({nodes.from,
                           nodes.to,
                           {t.real(), t.imag()},
                           {r.real(), r.imag()},
                           injection.floor,
                           {p, q}});
    power_offsets_.push_back(factored_state_.power[k] - zero_for_nan(injection.target));
  }
}

void SimdBatch::copy_functions() {
  const MeasurementFunctions& functions = work_->model->functions;
  const MeasurementEquations& equations = work_->system.measurements;
  functions_.clear();
  forms_.clear();
  terms_.clear();
  rows_.clear();
  factored_rows_.assign(equations.rows().begin(), equations.rows().end());
  for (const MeasurementFunctions::Function& function : functions.all)
    functions_.push_back({function.first_term, function.end_term, function.first_row,
                          function.end_row, function.weighted_terms > 0 ? &function : nullptr});
  for (const MeasurementFunctions::Factor& factor : functions.factors)
    forms_.push_back({factor.at, {factor.weight.real(), factor.weight.imag()}});
  for (Index t = 0; t < count(functions.terms); ++t) {
    const auto [u, i] = equations.linearization_point()[t];
    const MeasurementFunctions::Term& term = functions.terms[t];
    terms_.push_back({term.u, term.i, term.end, {u.real(), u.imag()}, {i.real(), i.imag()}});
  }
  for (const MeasurementEquations::Row& row : factored_rows_)
    rows_.push_back({row.form, {row.slope.real(), row.slope.imag()}, row.weight});
}

// Loads the workspace's snapshot into a lane. False unless it is like the reference snapshot.
bool SimdBatch::load(Index lane) {
  KktSystem& system = work_->system;
  enter_final_stage(*work_);
  if (system.measurements.has_rotating_rows()) return false;  // a lane's axes are fixed
  const std::span<const MeasurementEquations::Row> rows = system.measurements.rows();
  const std::size_t stride = width();
  for (std::size_t r = 0; r < rows.size(); ++r) {
    if (!is_like(rows[r], factored_rows_[r])) return false;
    double* data = view_.row_data + kRowBundles * stride * r + lane;
    for (const double x : {rows[r].axis.real(), rows[r].axis.imag(), rows[r].target,
                           rows[r].variance, factored_rows_[r].multiplier}) {
      *data = x;
      data += stride;
    }
  }
  const std::span<const InjectionEquations::Power> injections = system.injections.powers();
  for (std::size_t k = 0, at = lane * injections.size(); k < injections.size(); ++k, ++at) {
    lane_targets_[at] = zero_for_nan(injections[k].target);
    if (lane_variances_.empty()) continue;
    const LaneInjection& factored = injections_[k];  // whose regularization may have been raised
    lane_variances_[at] = {factored.read[0] ? injections[k].variance.real() : factored.variance[0],
                           factored.read[1] ? injections[k].variance.imag() : factored.variance[1]};
    const Complex r = lane_variances_[at];
    if (!is_like(r.real(), factored.variance[0]) || !is_like(r.imag(), factored.variance[1]))
      return false;
  }
  std::swap(lanes_[lane].snapshot, work_->snapshot);
  if (work_->snapshot.value.empty()) work_->snapshot = lanes_[lane].snapshot;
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
      put(view_.powers, k, lane, target + power_offsets_[k]);
      if (!lane_variances_.empty())
        put(variances_.data()->at, k, lane, lane_variances_[lane * injections_.size() + k]);
    }
  }
}

void SimdBatch::iterate(const SolverSettings& settings) {
  const double current_weight = work_->current_weight();
  double voltage[kMostLanes];
  double current[kMostLanes];
  const Index most = std::min(settings.max_iterations, kMostLaneSteps);
  for (bool moving = true; moving;) {
    kernels_->step(view_, voltage, current);
    moving = false;
    for (Index k = 0; k < width(); ++k) {
      Lane& lane = lanes_[k];
      if (!lane.in_lane) continue;
      Summary& summary = lane.summary;
      const double before = summary.step;
      summary.step = std::max(std::sqrt(voltage[k]), current_weight * std::sqrt(current[k]));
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
  if (system.measurements.load(lane.snapshot, Stage::exact, lane.state)) return false;
  const Fit fit = system.fit(lane.state, lane.snapshot);
  lane.summary.objective = lane.summary.misfit = fit.objective;
  lane.summary.degrees_of_freedom = work_->degrees_of_freedom(fit);
  return settings.is_met(fit.violation) && !system.has_collapsed(lane.state);
}

void SimdBatch::solve(const Series& series, std::span<const Index> snapshots,
                      const SolverSettings& settings, std::vector<Index>& fallbacks) {
  for (Index k = 0; k < width(); ++k) {
    Lane& lane = lanes_[k];
    lane.in_lane = k < count(snapshots) && estimator_->load_alike(series[snapshots[k]]) && load(k);
    lane.summary = {.status = Status::converged, .step = kInfinity};
    lane.summary.barely_determined = barely_determined_;
  }
  if (std::ranges::any_of(lanes_, &Lane::in_lane)) {
    initialize_lanes();
    iterate(settings);
    unpack();
  }
  for (Index k = 0; k < count(snapshots); ++k) {
    Lane& lane = lanes_[k];
    if (lane.in_lane && finish(lane, settings)) {
      series.record(snapshots[k], lane.summary, {work_->system, lane.snapshot, lane.state});
    } else {
      fallbacks.push_back(snapshots[k]);
    }
  }
}

}  // namespace gridlens
