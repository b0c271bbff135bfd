// The measurement functions' part in the statistics of an estimate. A row's score is minus its
// multiplier.

#include <algorithm>

#include "gridlens/kkt/covariance.hpp"
#include "gridlens/kkt/measurement_equations.hpp"

namespace gridlens {

void MeasurementEquations::variances(const State& state, const Block* inverse,
                                     std::span<double> of_scores,
                                     std::span<double> of_estimates) const {
  const MeasurementFunctions& functions = model_->functions;
  FunctionCovariance covariances(functions);
  for (Index m = 0; m < count(functions.all); ++m) {
    const Function& function = functions.all[m];
    const bool dead =
        topology_->function_island[m] == kNone && topology_->live(function.node) == kNone;
    const Tile covariance =
        dead ? Tile{} : covariances.of(functions, function, state.variables.data(), inverse);
    const Complex q = functions.value(function, state.variables.data());
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      const Index reading = functions.row_reading[r];
      of_estimates[reading] = part_variance(covariance, q, kind_of(r).part());
      const double weight = is_stuck(row) ? 1 / row.variance : row.weight;
      of_scores[reading] =
          weight * std::max(0.0, 1 - weight * dot(row.slope, covariance * row.slope));
    }
  }
}

void MeasurementEquations::scores(const Quad* step, std::span<double> scores) const {
  for (const Function& function : model_->functions.all) {
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      scores[model_->functions.row_reading[r]] =
          is_stuck(row) ? -row.defect / row.variance : -next_multiplier(row, moved);
    }
  }
}

Complex MeasurementEquations::slope_of(const Function& function, Index row) const {
  Complex q = 0;
  for (Index t = function.first_term; t < function.end_term; ++t)
    q += frozen_[t].u * std::conj(frozen_[t].i);
  return kind_of(row).part().gradient(q);
}

void MeasurementEquations::perturb(const Perturbation& by, Quad* rhs) {
  const MeasurementFunctions& functions = model_->functions;
  for (Index m = 0; m < count(functions.all); ++m) {
    const Function& function = functions.all[m];
    Complex force = 0;
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      const double weight = by.weights[functions.row_reading[r]];
      row.multiplier = 0;
      row.defect = -by.changes[functions.row_reading[r]];
      force -= row.weight * row.defect * row.slope;
      if (weight != 0) force += weight * slope_of(function, r);
    }
    if (force == 0.0) continue;
    differentiate(function, function.first_term, function.end_term);
    for (Index a = 0; a < function.support; ++a)
      rhs[functions.supports[m][a]].value += derivative_[a].transposed_times(force);
  }
}

void MeasurementEquations::shifts(const Quad* step, std::span<double> shifts) const {
  for (const Function& function : model_->functions.all) {
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r)
      shifts[model_->functions.row_reading[r]] = dot(slope_of(function, r), moved);
  }
}

}  // namespace gridlens
