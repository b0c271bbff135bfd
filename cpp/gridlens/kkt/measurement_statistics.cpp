// The statistics of the measurement functions. A row's score is minus its multiplier.

#include "gridlens/kkt/measurement_equations.hpp"

namespace gridlens {

Tile FunctionCovariance::of(const MeasurementFunctions& functions,
                            const MeasurementFunctions::Function& function, const Quad* state,
                            const Block* inverse) {
  if (function.phasor != kNone) return functions.places[function.first_place].read(inverse);
  std::fill_n(derivative_.begin(), function.support, Tile{});
  for (Index t = function.first_term; t < function.end_term; ++t) {
    MeasurementFunctions::Operands at = functions.operands(functions.terms[t], state);
    MeasurementFunctions::share_of(function, at);
    functions.differentiate(functions.terms[t], at, derivative_.data());
  }
  const Place* place = functions.places.data() + function.first_place;
  Tile total{};
  for (Index b = 0; b < function.support; ++b) {
    const Tile right = derivative_[b].transposed();
    for (Index a = 0; a <= b; ++a) {
      const Tile share = derivative_[a] * ((place++)->read(inverse) * right);
      total = a == b ? total + share : total + share + share.transposed();
    }
  }
  return total;
}

double part_variance(const Tile& covariance, Complex q, const PartTraits& part) {
  if (!has_direction(q) && part.form == RowForm::angle) return kNaN;
  if (!has_direction(q) && part.form == RowForm::magnitude)  // it grows whichever way q moves
    return std::abs(covariance.first.real() + covariance.second.imag());
  if (part.form == RowForm::power_factor) {  // the cosine is flat at unity, so to second order
    if (std::isnan(part.value(q))) return kNaN;
    const Complex turn = times_j(q) / squared(q);
    const double of_angle = std::abs(dot(turn, covariance * turn));
    const double sine = squared(q.imag()) / squared(q);
    return std::min(of_angle * (sine + 0.75 * (1 - sine) * of_angle), 1.0 / 3);  // of any value
  }
  const Complex gradient = part.gradient(q);
  return std::abs(dot(gradient, covariance * gradient));
}

void MeasurementEquations::variances(const State& state, const Block* inverse,
                                     std::span<double> of_scores,
                                     std::span<double> of_estimates) const {
  FunctionCovariance covariances(*functions_);
  for (Index m = 0; m < count(functions_->all); ++m) {
    const Function& function = functions_->all[m];
    const bool dead = topology_->function_island[m] == kNone && !topology_->is_live(function.node);
    const Tile covariance =
        dead ? Tile{} : covariances.of(*functions_, function, state.variables.data(), inverse);
    const Complex q = functions_->value(function, state.variables.data());
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      const Index reading = reading_of(r);
      of_estimates[reading] = part_variance(covariance, q, kind_of(r).part());
      const double weight = is_constant(row) ? 1 / row.variance : row.weight;
      of_scores[reading] =
          weight * std::max(0.0, 1 - weight * dot(row.slope, covariance * row.slope));
    }
  }
}

void MeasurementEquations::scores(const Quad* step, std::span<double> scores) const {
  for (const Function& function : functions_->all) {
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      scores[reading_of(r)] =
          is_constant(row) ? -row.mismatch / row.variance : -next_multiplier(row, moved);
    }
  }
}

Complex MeasurementEquations::slope_of(const Function& function, Index row) const {
  if (kind_of(row).is_power_factor() && rows_[row].form != RowForm::unused) return rows_[row].slope;
  Complex q = 0;
  for (Index t = function.first_term; t < function.end_term; ++t)
    q += linearized_[t].u * std::conj(linearized_[t].i);
  return kind_of(row).part().gradient(q);
}

void MeasurementEquations::perturb(const Perturbation& by, Quad* rhs) {
  for (Index m = 0; m < count(functions_->all); ++m) {
    const Function& function = functions_->all[m];
    Complex gradient = 0;
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      const double weight = by.weights[reading_of(r)];
      row.multiplier = 0;
      row.mismatch = -by.changes[reading_of(r)];
      gradient -= row.weight * row.mismatch * row.slope;
      if (weight != 0) gradient += weight * slope_of(function, r);
    }
    add_gradient(m, gradient, rhs);
  }
}

void MeasurementEquations::add_gradient(Index m, Complex gradient, Quad* rhs) {
  if (gradient == 0.0) return;
  const Function& function = functions_->all[m];
  differentiate(function, function.first_term, function.end_term);
  for (Index a = 0; a < function.support; ++a)
    rhs[functions_->supports[m][a]].value += derivative_[a].transposed_times(gradient);
}

void MeasurementEquations::shifts(const Quad* step, std::span<double> shifts) const {
  for (const Function& function : functions_->all) {
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r)
      shifts[reading_of(r)] = dot(slope_of(function, r), moved);
  }
}

}  // namespace gridlens
