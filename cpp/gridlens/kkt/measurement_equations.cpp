#include "gridlens/kkt/measurement_equations.hpp"

namespace gridlens {
namespace {

// A row's weight is capped at this ratio squared times a voltmeter's, which leaves the gain matrix
// six digits for the voltmeter.
constexpr double kMostSigmaRatio = 1e5;
// Only the regularization separates the injections in a metered sum, so the sum's weight is capped
// at this multiple of its inverse, which leaves it some digits.
constexpr double kMostOverRegularization = 1e13;

bool sums_injections(const MeasurementFunctions::Function& function) {
  if (function.support <= 1 || !function.kind.is_injection()) return false;
  return function.kind.is_of(Dimension::current) || function.end_term > function.first_term + 1;
}

}  // namespace

MeasurementEquations::MeasurementEquations(const Model& model, const Topology& topology)
    : structure_(&model.structure),
      functions_(&model.functions),
      topology_(&topology),
      least_variance_(squared(model.structure.typical.voltage / kMostSigmaRatio)),
      rows_(model.functions.row_reading.size()),
      linearized_(model.functions.terms.size()),
      operands_(model.functions.most_terms),
      derivative_(model.functions.widest_support) {
  const MeasurementFunctions& functions = model.functions;
  for (Index m = 0; model.structure.readings.limit_count > 0 && m < count(functions.all); ++m) {
    for (Index r = functions.all[m].first_row; r < functions.all[m].end_row; ++r) {
      if (model.structure.is_limit(reading_of(r))) limits_.emplace_back(m, r);
    }
  }
  list_staged_functions();
  list_power_factors();
}

inline void MeasurementEquations::add_to_fit(const Function& function, const Row& row,
                                             const Value& value, Fit& fit) {
  if (row.variance > 0) {
    fit.objective += squared(value.residual - row.clipped) / row.variance;
  } else {
    const double scale =
        std::max(1.0, std::sqrt(squared(value.slope))) * std::max(1.0, function.size / 100);
    fit.violation = std::max(fit.violation, std::abs(value.residual) / scale);
  }
}

void MeasurementEquations::differentiate(const Function& function, Index first, Index end) {
  const MeasurementFunctions& functions = *functions_;
  for (Index a = 0; a < function.support; ++a) derivative_[a] = {};
  for (Index t = first; t < end; ++t)
    functions.differentiate(functions.terms[t], linearized_[t], derivative_.data());
}

inline void MeasurementEquations::add_gain(const Function& function, Index first, Index end,
                                           const Tile& weight, Block* blocks) {
  differentiate(function, first, end);
  const Place* place = functions_->places.data() + function.first_place;
  for (Index b = 0; b < function.support; ++b) {
    const Tile right{weight * derivative_[b].first, weight * derivative_[b].second};
    for (Index a = 0; a <= b; ++a) {
      const Tile& left = derivative_[a];
      (place++)->add(blocks,
                     {left.transposed_times(right.first), left.transposed_times(right.second)});
    }
  }
}

// Stores a row's slope and weight, and returns its share of the second derivative by q.
inline Tile MeasurementEquations::linearize(const Function& function, Row& row, const Value& value,
                                            Complex q, bool full_hessian) const {
  const double slope_norm = squared(value.slope);
  const double least = sums_injections(function) ? regularization_ / kMostOverRegularization : 0;
  const double floor = std::max(least_variance_ * squared(function.size), least) * slope_norm;
  row.slope = value.slope;
  row.weight = slope_norm > 0 ? 1 / std::max(row.variance, floor) : 0;
  const Tile direct = Tile::outer(row.weight * value.slope, value.slope);
  if (row.form == RowForm::linear || slope_norm == 0) return direct;
  if (row.form == RowForm::angle) {
    if (!full_hessian) return direct;
    return direct + Tile::of(0, -row.multiplier * times_j(q * q) * squared(slope_norm));
  }
  if (row.form == RowForm::power_factor) {
    if (!full_hessian) return direct;
    const double inverse = 1 / (squared(q) + squared(row.target));
    const Complex by = -row.multiplier * inverse * q;
    return direct + Tile::outer(value.slope, by) +
           Tile::outer(by, value.slope - value.residual * inverse * q) +
           scaling(-row.multiplier * inverse * value.residual);
  }
  // Gauss-Newton too needs the curvature of |q| if the reading is near zero, or it never converges.
  const double size = value.residual + row.target;
  double curvature = full_hessian ? row.multiplier / size : 0;
  if (row.is_near_zero()) {
    const double least_share = full_hessian && safeguarded_ ? -kInfinity : 0;
    curvature = std::clamp(value.residual / size, least_share, 1.0) * row.weight;
  }
  return direct + Tile::outer(curvature * times_j(value.slope), times_j(value.slope));
}

// The second derivative of gradient . q by the variables. In each term it mixes u's with i's.
void MeasurementEquations::add_term_curvature(const Function& function, const Quad* state,
                                              Complex gradient, Block* blocks) {
  const MeasurementFunctions& functions = *functions_;
  const Place* places = functions.places.data() + function.first_place;
  for (Index t = function.first_term; t < function.end_term; ++t) {
    const MeasurementFunctions::Term& term = functions.terms[t];
    Complex on_term = gradient;
    if (function.weighted_terms > 0) {
      const auto [u, i] = functions.operands(term, state);
      const auto [factor, curvature] = MeasurementFunctions::weight_of(function, u * std::conj(i));
      add_gain(function, t, t + 1, Tile::of(gradient.real(), 0) * curvature, blocks);
      on_term *= std::conj(factor);
    }
    for (Index m = term.u; m < term.i; ++m) {
      for (Index n = term.i; n < term.end; ++n) {
        const auto& [u_variable, a, u_weight] = functions.factors[m];
        const auto& [i_variable, b, i_weight] = functions.factors[n];
        const Complex mixed = std::conj(u_weight) * on_term * i_weight;
        const Complex stored = (a <= b ? mixed : 0.0) + (a >= b ? std::conj(mixed) : 0.0);
        const Index later = std::max(a, b);
        places[later * (later + 1) / 2 + std::min(a, b)].add(blocks, Tile::of(stored, 0));
      }
    }
  }
}

template <bool fresh>
inline MeasurementEquations::RowSums MeasurementEquations::assemble_rows(const Function& function,
                                                                         Complex q,
                                                                         bool full_hessian,
                                                                         Fit& fit) {
  RowSums sums{};
  for (Row& row : rows_of(function)) {
    const Value value = evaluate(row, q);
    add_to_fit(function, row, value, fit);
    if constexpr (fresh)
      sums.weight = sums.weight + linearize(function, row, value, q, full_hessian);
    row.mismatch = value.residual - row.shift - row.variance * row.multiplier;
    sums.gradient += row.multiplier * value.slope;
    sums.correction += row.weight * row.mismatch * row.slope;
  }
  return sums;
}

template <bool fresh>
[[gnu::flatten]] Fit MeasurementEquations::assemble_all(const State& state, bool full_hessian,
                                                        Quad* rhs, Block* blocks) {
  const MeasurementFunctions& functions = *functions_;
  const auto& factors = functions.factors;
  const Quad* x = state.variables.data();
  Fit fit;
  for (const Function& function : functions.all) {
    if (function.phasor != kNone) {
      const Complex q = x[function.phasor].value;
      const RowSums sums = assemble_rows<fresh>(function, q, full_hessian, fit);
      rhs[function.phasor].value -= sums.gradient + sums.correction;
      if constexpr (fresh) linearized_[function.first_term] = {q, 1};
      if (fresh && blocks != nullptr)
        functions.places[function.first_place].add(blocks, sums.weight);
      continue;
    }
    Complex q = 0;
    for (Index t = function.first_term; t < function.end_term; ++t) {
      Operands now = functions.operands(functions.terms[t], x);
      q += MeasurementFunctions::share_of(function, now);
      (fresh ? linearized_[t] : operands_[t - function.first_term]) = now;
    }
    const auto [gradient, correction, weight] =
        assemble_rows<fresh>(function, q, full_hessian, fit);
    for (Index t = function.first_term; t < function.end_term; ++t) {
      const MeasurementFunctions::Term& term = functions.terms[t];
      const Operands& then = linearized_[t];
      const Operands& now = operands_[t - function.first_term];
      const Complex on_u =
          fresh ? then.i * (gradient + correction) : now.i * gradient + then.i * correction;
      const Complex on_i = fresh ? then.u * std::conj(gradient + correction)
                                 : now.u * std::conj(gradient) + then.u * std::conj(correction);
      for (Index k = term.u; k < term.i; ++k)
        rhs[factors[k].at].value -= std::conj(factors[k].weight) * on_u;
      for (Index k = term.i; k < term.end; ++k)
        rhs[factors[k].at].value -= std::conj(factors[k].weight) * on_i;
    }
    if (fresh && blocks != nullptr)
      add_gain(function, function.first_term, function.end_term, weight, blocks);
    if (fresh && full_hessian) add_term_curvature(function, x, gradient, blocks);
  }
  return fit;
}

Fit MeasurementEquations::assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks) {
  for (const RotatingRow& each : rotating_rows_)
    rows_[each.row].axis = voltage_direction(each.function, state) * each.rotation;
  return matrix == Matrix::reused
             ? assemble_all<false>(state, false, rhs, blocks)
             : assemble_all<true>(state, matrix == Matrix::full_hessian, rhs, blocks);
}

Complex MeasurementEquations::change(const Function& function, const Quad* step) const {
  if (function.phasor != kNone) return step[function.phasor].value;
  const MeasurementFunctions& functions = *functions_;
  Complex total = 0;
  for (Index t = function.first_term; t < function.end_term; ++t) {
    const MeasurementFunctions::Term& term = functions.terms[t];
    total += functions.sum(term.u, term.i, step) * std::conj(linearized_[t].i) +
             linearized_[t].u * std::conj(functions.sum(term.i, term.end, step));
  }
  return total;
}

void MeasurementEquations::load_limits(const Snapshot& snapshot) {
  for (const auto& [function, r] : limits_) {
    const Index reading = reading_of(r);
    if (!snapshot.present(reading)) continue;
    Row& row = rows_[r];
    row.form = RowForm::linear;
    row.axis = kind_of(r).part().axis();
    row.target = snapshot.value[reading];
    row.variance = snapshot.variance[reading];
  }
}

void MeasurementEquations::limited_powers(const State& state, const Quad* step,
                                          std::span<double> powers) const {
  for (const auto& [function, r] : limits_) {
    const Function& limited = functions_->all[function];
    const Index reading = reading_of(r);
    const Row& row = rows_[r];
    double& power = powers[reading - structure_->first_limit];
    if (step == nullptr) {
      power = kind_of(r).part().value(functions_->value(limited, state.variables.data()));
      continue;
    }
    // Where the weight is capped, the multiplier is right but the flow lags by some steps.
    power = row.target + row.variance * next_multiplier(row, change(limited, step));
  }
}

[[gnu::flatten]] void MeasurementEquations::advance(const Quad* step, double length) {
  for (const Function& function : functions_->all) {
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      row.multiplier += length * row.weight * (dot(row.slope, moved) + row.mismatch);
    }
  }
}

Fit MeasurementEquations::fit(const State& state) const {
  Fit fit;
  for (const Function& function : functions_->all) {
    const Complex q = functions_->value(function, state.variables.data());
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Value value = evaluate(rows_[r], q);
      if (!has_direction(q) && rows_[r].form != RowForm::unused &&
          kind_of(r).part().form == RowForm::angle) {
        ++fit.undefined_angles;
      } else if (rows_[r].variance == 0 || reading_of(r) < structure_->first_limit) {
        add_to_fit(function, rows_[r], value, fit);
      }
    }
  }
  return fit;
}

void MeasurementEquations::reload(const Snapshot& snapshot) {
  for (Index r = 0; r < count(rows_); ++r) {
    const Index reading = reading_of(r);
    if (rows_[r].form == RowForm::unused || reading >= structure_->first_limit) continue;
    rows_[r].variance = snapshot.variance[reading];
    rows_[r].shift = snapshot.shift[reading];
  }
}

void MeasurementEquations::residuals(const State& state, const Quad* step,
                                     std::span<double> residuals) const {
  const MeasurementFunctions& functions = *functions_;
  for (const Function& function : functions.all) {
    const Complex q = step == nullptr ? functions.value(function, state.variables.data())
                                      : change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      residuals[reading_of(r)] =
          step == nullptr ? evaluate(row, q).residual : residual_after(row, q);
    }
  }
}

}  // namespace gridlens
