// The part of SimdBatch that makes the shared factors, and copies what the lanes need of them.

#include "gridlens/batch/simd_batch.hpp"
#include "gridlens/solvers/regularization.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

constexpr double kWidest = 30;  // times the reference's sigma: the most that counts towards a mean

void weigh(const void* function, double* term) {
  const auto& own = *static_cast<const MeasurementFunctions::Function*>(function);
  const Complex factor = MeasurementFunctions::weight_of(own, {term[0], term[1]}).factor;
  term[0] = factor.real();
  term[1] = factor.imag();
}

}  // namespace

bool SimdBatch::suits(const Model& model, const SolverSettings& settings) {
  const Structure& structure = model.structure;
  const auto is_limit = [&](Index reading) { return structure.is_limit(reading); };
  const bool limits_suit =
      structure.readings.limit_count == 0 ||
      (settings.barrier.centred && std::ranges::none_of(model.functions.row_reading, is_limit));
  return settings.loss == Loss::squares && !settings.decoupled && limits_suit &&
         model.devices.rows.empty() && model.devices.parameters.empty() &&
         structure.circuit.load_law.empty();
}

double* SimdBatch::bundles(LargeVector<LaneLine>& store, std::size_t size) const {
  store.resize(size * width() / 8 + 1);
  return store.data()->at;
}

bool SimdBatch::hold_limits(const SolverSettings& settings) {
  const Barrier& barrier = estimator_->barrier_;
  return barrier.empty() ||
         (barrier.is_centred(settings.barrier) &&
          work_->system.injections.hold_limits(work_->snapshot, settings.barrier.held));
}

// Gives each reading that the reference snapshot lacks its numbers from the first other snapshot
// that has it. Returns whether there was any.
bool SimdBatch::fill_gaps(const Series& series, Index reference, std::span<const Index> others) {
  const Structure& structure = work_->structure();
  const auto rows_of = [&](Index snapshot) {
    const auto [values, sigmas, limits] = series[snapshot];
    const std::span<const double> usual = std::span(structure.readings.sigma).first(values.size());
    return std::array{values, sigmas.empty() ? usual : sigmas, limits.lower, limits.upper};
  };
  for (std::size_t k = 0; k < filled_.size(); ++k)
    filled_[k].assign(rows_of(reference)[k].begin(), rows_of(reference)[k].end());
  std::vector<Index> gaps;
  for (Index k = 0; k < structure.given_count; ++k) {
    if (!work_->snapshot.present(k)) gaps.push_back(k);
  }
  const std::size_t before = gaps.size();
  for (const Index other : others) {
    const auto rows = rows_of(other);
    std::erase_if(gaps, [&](Index reading) {
      const Index first = structure.is_limit(reading) ? 2 : 0;
      const Index k = structure.is_limit(reading) ? reading - structure.first_limit : reading;
      if (!std::isfinite(rows[first][k] + rows[first + 1][k])) return false;
      for (const Index row : {first, first + 1}) filled_[row][k] = rows[row][k];
      return true;
    });
  }
  if (gaps.size() < before && !filled_[2].empty()) drop_limits_of_read_powers();
  return gaps.size() < before;
}

// A power may be read in some snapshots and limited in others, and the factors take one of the two.
void SimdBatch::drop_limits_of_read_powers() {
  const Model& model = *work_->model;
  const Structure& structure = model.structure;
  std::vector<bool> is_read(2 * model.direct.all.size());
  for (const auto& [reading, slot] : model.direct.rows) {
    if (reading < structure.first_limit && std::isfinite(filled_[0][reading] + filled_[1][reading]))
      is_read[slot] = true;
  }
  for (const auto& [reading, slot] : model.direct.rows) {
    if (!structure.is_limit(reading) || !is_read[slot]) continue;
    filled_[2][reading - structure.first_limit] = filled_[3][reading - structure.first_limit] =
        kNaN;
  }
}

// The factors suit all the snapshots best with each reading's mean variance. Its largest is left
// out, so that one snapshot that distrusts a meter does not spoil the factors for the rest.
void SimdBatch::average_variances(const Series& series, std::span<const Index> others) {
  std::vector<double>& sigmas = filled_[1];
  std::vector<double> sums(sigmas.size()), largest(sigmas);
  for (const Index other : others) {
    const std::span<const double> own = series.sigmas[other];
    for (std::size_t k = 0; k < sums.size(); ++k) {
      const double sigma = own[k] < kInfinity ? std::min(own[k], kWidest * sigmas[k]) : sigmas[k];
      sums[k] += squared(std::min(sigma, largest[k]));
      largest[k] = std::max(sigma, largest[k]);
    }
  }
  for (std::size_t k = 0; k < sums.size(); ++k) {
    if (sigmas[k] > 0 && sigmas[k] < kInfinity && sums[k] > 0)
      sigmas[k] = std::sqrt(sums[k] / count(others));
  }
}

// Factors the matrix at the present state: of the last solve, or else of the `input` to `reload`.
bool SimdBatch::factor(const SnapshotInput& input, bool reload, const SolverSettings& settings) {
  KktSystem& system = work_->system;
  if (reload) {
    estimator_->load(input);
    estimator_->update_observability(settings.assume_observable);
    enter_final_stage(*work_);
    if (!hold_limits(settings) || system.measurements.has_unpaired_ammeters()) return false;
  }
  if (!std::isfinite(system.find_step(Matrix::gauss_newton).voltage)) return false;
  return !reload || !needs_regularization_test(*work_) ||
         !raise_regularization(*work_).unobservable;
}

bool SimdBatch::set_reference_snapshot(Estimator& estimator, const Summary& summary,
                                       const Series& series, Index reference,
                                       std::span<const Index> others,
                                       const SolverSettings& settings) {
  estimator_ = &estimator;
  work_ = &estimator.work_;
  work_->reuse.resumable = false;
  KktSystem& system = work_->system;
  // An ammeter with no angle allows two solutions, and each snapshot must find its own.
  if (summary.collapsed || system.measurements.has_unpaired_ammeters()) return false;
  if (work_->is_damped()) return false;  // a problem that needed care needs it in each snapshot
  if (system.measurements.has_lags()) return false;  // whose rows rotate with the state

  const Model& model = *work_->model;
  const bool limited = model.structure.readings.limit_count > 0;
  const bool filled = fill_gaps(series, reference, others);
  if (filled && summary.barely_determined) return false;  // the others may not be
  const bool averaged = series.sigmas.stride != 0;
  if (averaged) average_variances(series, others);
  if (!factor({filled_[0], filled_[1], {filled_[2], filled_[3]}}, filled || averaged || limited,
              settings))
    return false;
  weights_vary_ = limited || series.sigmas.stride != 0 || !series.have_same_gaps(reference, others);
  if (weights_vary_) system.factors().selected_inverse(estimator.inverse_);
  barely_determined_ = summary.barely_determined;
  observability_ = work_->observability;
  factored_state_ = system.state;
  lanes_.resize(width());

  const Layout& layout = model.layout;
  swapped_rows_.clear();
  for (const auto& [a, b] : layout.swapped_rows) swapped_rows_.insert(swapped_rows_.end(), {a, b});
  is_current_.assign(layout.size(), 0);
  for (const Index variable : layout.currents) is_current_[variable] = 1;
  copy_injections();
  copy_functions();
  lane_targets_.resize(injections_.size() * width());
  lane_variances_.resize(weights_vary_ ? lane_targets_.size() : 0);
  lane_steepness_.resize(limited ? lane_targets_.size() : 0);
  const std::size_t quads = std::size_t{4} * layout.size(), powers = 2 * injections_.size();
  const Index widest = std::max(model.network.largest_block(), model.functions.most_terms);
  view_ = {.pattern = layout.pattern.view(),
           .factors = doubles(system.factors().blocks()),
           .rounded_factors = system.rounded_factors(),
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
           .powers = bundles(powers_, powers),
           .targets = bundles(targets_, powers),
           .injection_variances = weights_vary_ ? bundles(variances_, powers) : nullptr,
           .steepness = limited ? bundles(steepness_, powers) : nullptr,
           .row_data = bundles(row_data_, kRowBundles * rows_.size()),
           .scratch = bundles(scratch_, std::size_t{4} * widest)};
  return true;
}

void SimdBatch::copy_injections() {
  const InjectionEquations& equations = work_->system.injections;
  injections_.clear();
  factored_targets_.clear();
  for (Index k = 0; k < count(equations.powers()); ++k) {
    const InjectionEquations::Power& injection = equations.powers()[k];
    const DirectInjection& nodes = work_->model->direct.all[k];
    const Complex t = injection.inverse, r = injection.variance;
    const Complex m =
        weights_vary_ ? equations.multiplier_variance(k, estimator_->inverse_.data()) : 0;
    const bool p = !std::isnan(injection.target.real()), q = !std::isnan(injection.target.imag());
    injections_.push_back({nodes.from,
                           nodes.to,
                           {t.real(), t.imag()},
                           {r.real(), r.imag()},
                           {std::min(m.real(), 1 / r.real()), std::min(m.imag(), 1 / r.imag())},
                           injection.floor,
                           {p, q}});
    factored_targets_.emplace_back(p ? injection.target.real() : 0,
                                   q ? injection.target.imag() : 0);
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
  leverages_.assign(factored_rows_.size(), 1);
  for (const MeasurementFunctions::Function& function : functions.all) {
    functions_.push_back({function.first_term, function.end_term, function.first_row,
                          function.end_row, function.weighted_terms > 0 ? &function : nullptr});
    if (!weights_vary_) continue;
    const Tile covariance = estimator_->covariance_.of(
        functions, function, factored_state_.variables.data(), estimator_->inverse_.data());
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const MeasurementEquations::Row& row = factored_rows_[r];
      leverages_[r] = std::clamp(row.weight * dot(row.slope, covariance * row.slope), 0.0, 1.0);
    }
  }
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

}  // namespace gridlens
