#include "gridlens/kkt/measurement_equations.hpp"

#include <algorithm>
#include <cmath>

namespace gridlens {
namespace {

// No row outweighs a voltmeter by more than this ratio squared, which leaves the gain matrix six
// digits for the voltmeter.
constexpr double kMostLeverage = 1e5;
// Only the regularization holds the injections of a sum apart, so the sum's weight must leave it
// some digits.
constexpr double kMostOverRegularization = 1e13;

bool sums_injections(const MeasurementFunctions::Function& function) {
  if (function.support <= 1 || !function.kind.is_injection()) return false;
  return function.kind.is_of(Dimension::current) || function.end_term > function.first_term + 1;
}

}  // namespace

MeasurementEquations::MeasurementEquations(const Model& model, const Topology& topology)
    : model_(&model),
      topology_(&topology),
      finest_(squared(model.structure.typical.voltage / kMostLeverage)),
      rows_(model.functions.row_reading.size()),
      frozen_(model.functions.terms.size()),
      operands_(model.functions.most_terms),
      derivative_(model.functions.widest_support) {
  const MeasurementFunctions& functions = model.functions;
  for (Index m = 0; model.structure.readings.limit_count > 0 && m < count(functions.all); ++m) {
    for (Index r = functions.all[m].first_row; r < functions.all[m].end_row; ++r) {
      if (model.structure.is_limit(functions.row_reading[r])) limits_.emplace_back(m, r);
    }
  }
  list_staged_functions();
}

inline MeasurementEquations::Value MeasurementEquations::evaluate(const Row& row, Complex q) {
  if (row.form == RowForm::linear) return {dot(row.axis, q) - row.target, row.axis};
  if (row.form == RowForm::unused) return {0, 0};
  const double size = std::sqrt(squared(q));
  const Complex unit = size > kNegligiblePhasor ? q * (1 / size) : 0;
  if (row.form == RowForm::magnitude) return {size - row.target, unit};
  if (size <= kNegligiblePhasor) return {0, 0};
  return {std::arg(q * std::conj(row.axis)), times_j(unit) / size};
}

void MeasurementEquations::differentiate(const Function& function, Index first, Index end) {
  const MeasurementFunctions& functions = model_->functions;
  for (Index a = 0; a < function.support; ++a) derivative_[a] = {};
  for (Index t = first; t < end; ++t)
    functions.differentiate(functions.terms[t], frozen_[t], derivative_.data());
}

inline void MeasurementEquations::add_gain(const Function& function, Index first, Index end,
                                           const Tile& weight, Block* blocks) {
  differentiate(function, first, end);
  const Place* place = model_->functions.places.data() + function.first_place;
  for (Index b = 0; b < function.support; ++b) {
    const Tile right{weight * derivative_[b].first, weight * derivative_[b].second};
    for (Index a = 0; a <= b; ++a) {
      const Tile& left = derivative_[a];
      (place++)->add(blocks,
                     {left.transposed_times(right.first), left.transposed_times(right.second)});
    }
  }
}

// Freezes a row's slope and weight, and returns its share of the second derivative by q.
inline Tile MeasurementEquations::linearize(const Function& function, Row& row, const Value& value,
                                            Complex q, bool full_hessian) const {
  const double steepness = squared(value.slope);
  const double least = sums_injections(function) ? regularization_ / kMostOverRegularization : 0;
  const double finest = std::max(finest_ * squared(function.size), least) * steepness;
  row.slope = value.slope;
  row.weight = steepness > 0 ? 1 / std::max(row.variance, finest) : 0;
  const Tile direct = Tile::outer(row.weight * value.slope, value.slope);
  if (row.form == RowForm::linear || steepness == 0) return direct;
  if (row.form == RowForm::angle) {
    return full_hessian
               ? direct + Tile::of(0, -row.multiplier * times_j(q * q) * squared(steepness))
               : direct;
  }
  // Gauss-Newton too needs the curvature of |q| if the reading is near zero, or it never settles.
  const double size = value.residual + row.target;
  double bend = full_hessian ? row.multiplier / size : 0;
  if (row.is_near_zero()) {
    bend = std::clamp(value.residual / size, 0.0, 1.0) * row.weight;
  }
  return direct + Tile::outer(bend * times_j(value.slope), times_j(value.slope));
}

// The second derivative of force . q by the variables. In each term it mixes u's with i's.
void MeasurementEquations::add_term_curvature(const Function& function, const Quad* state,
                                              Complex force, Block* blocks) {
  const MeasurementFunctions& functions = model_->functions;
  const Place* places = functions.places.data() + function.first_place;
  for (Index t = function.first_term; t < function.end_term; ++t) {
    const MeasurementFunctions::Term& term = functions.terms[t];
    Complex on_term = force;
    if (function.weighted_terms > 0) {
      const auto [u, i] = functions.operands(term, state);
      const auto [factor, curvature] = MeasurementFunctions::weight_of(function, u * std::conj(i));
      add_gain(function, t, t + 1, Tile::of(force.real(), 0) * curvature, blocks);
      on_term *= std::conj(factor);
    }
    for (Index m = term.u; m < term.i; ++m) {
      for (Index n = term.i; n < term.end; ++n) {
        const Index a = functions.factors[m].local;
        const Index b = functions.factors[n].local;
        const Complex mixed =
            std::conj(functions.factors[m].weight) * on_term * functions.factors[n].weight;
        const Complex stored = (a <= b ? mixed : 0.0) + (a >= b ? std::conj(mixed) : 0.0);
        const Index later = std::max(a, b);
        places[later * (later + 1) / 2 + std::min(a, b)].add(blocks, Tile::of(stored, 0));
      }
    }
  }
}

template <bool fresh>
[[gnu::flatten]] void MeasurementEquations::assemble_all(const State& state, bool full_hessian,
                                                         Quad* rhs, Block* blocks) {
  const MeasurementFunctions& functions = model_->functions;
  const Quad* x = state.variables.data();
  for (const Function& function : functions.all) {
    Complex q = 0;
    for (Index t = function.first_term; t < function.end_term; ++t) {
      Operands now = functions.operands(functions.terms[t], x);
      q += MeasurementFunctions::share_of(function, now);
      (fresh ? frozen_[t] : operands_[t - function.first_term]) = now;
    }

    Complex held = 0;    // the multipliers' force on q, which acts through today's derivative
    Complex urging = 0;  // the defects' force, which acts through the one that was factored
    Tile weight{};
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      const Value value = evaluate(row, q);
      if constexpr (fresh) weight = weight + linearize(function, row, value, q, full_hessian);
      row.defect = value.residual - row.shift - row.variance * row.multiplier;
      held += row.multiplier * value.slope;
      urging += row.weight * row.defect * row.slope;
    }

    for (Index t = function.first_term; t < function.end_term; ++t) {
      const MeasurementFunctions::Term& term = functions.terms[t];
      const Operands& then = frozen_[t];
      const Operands& now = operands_[t - function.first_term];
      const Complex on_u = fresh ? then.i * (held + urging) : now.i * held + then.i * urging;
      const Complex on_i = fresh ? then.u * std::conj(held + urging)
                                 : now.u * std::conj(held) + then.u * std::conj(urging);
      for (Index k = term.u; k < term.i; ++k) {
        rhs[functions.factors[k].at].value -= std::conj(functions.factors[k].weight) * on_u;
      }
      for (Index k = term.i; k < term.end; ++k) {
        rhs[functions.factors[k].at].value -= std::conj(functions.factors[k].weight) * on_i;
      }
    }
    if (fresh && blocks != nullptr)
      add_gain(function, function.first_term, function.end_term, weight, blocks);
    if (fresh && full_hessian) add_term_curvature(function, x, held, blocks);
  }
}

void MeasurementEquations::assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks) {
  for (const Follower& each : followers_)
    rows_[each.row].axis = voltage_direction(each.function, state) * each.turn;
  if (matrix == Matrix::reused) {
    assemble_all<false>(state, false, rhs, blocks);
  } else {
    assemble_all<true>(state, matrix == Matrix::full_hessian, rhs, blocks);
  }
}

Complex MeasurementEquations::change(const Function& function, const Quad* step) const {
  const MeasurementFunctions& functions = model_->functions;
  Complex total = 0;
  for (Index t = function.first_term; t < function.end_term; ++t) {
    const MeasurementFunctions::Term& term = functions.terms[t];
    total += functions.sum(term.u, term.i, step) * std::conj(frozen_[t].i) +
             frozen_[t].u * std::conj(functions.sum(term.i, term.end, step));
  }
  return total;
}

void MeasurementEquations::load_limits(const Snapshot& snapshot) {
  for (const auto& [function, r] : limits_) {
    const Index reading = model_->functions.row_reading[r];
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
    const Function& metered = model_->functions.all[function];
    const Index reading = model_->functions.row_reading[r];
    const Row& row = rows_[r];
    double& power = powers[reading - model_->structure.first_limit];
    if (step == nullptr) {
      const Complex q = model_->functions.value(metered, state.variables.data());
      power = kind_of(r).part().value(q);
      continue;
    }
    // Where the weight is capped, the multiplier is right and the flow only catches up later.
    power = row.target + row.variance * next_multiplier(row, change(metered, step));
  }
}

[[gnu::flatten]] void MeasurementEquations::advance(const Quad* step, double length) {
  for (const Function& function : model_->functions.all) {
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      row.multiplier += length * row.weight * (dot(row.slope, moved) + row.defect);
    }
  }
}

Fit MeasurementEquations::fit(const State& state) const {
  Fit fit;
  for (const Function& function : model_->functions.all) {
    const Complex q = model_->functions.value(function, state.variables.data());
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Value value = evaluate(rows_[r], q);
      if (!has_direction(q) && rows_[r].form != RowForm::unused && kind_of(r).is_angle()) {
        ++fit.undefined_angles;
      } else if (rows_[r].variance > 0) {
        if (model_->functions.row_reading[r] >= model_->structure.first_limit) continue;
        fit.objective += squared(value.residual - rows_[r].shortfall) / rows_[r].variance;
      } else {
        const double scale =
            std::max(1.0, std::sqrt(squared(value.slope))) * std::max(1.0, function.size / 100);
        fit.violation = std::max(fit.violation, std::abs(value.residual) / scale);
      }
    }
  }
  return fit;
}

void MeasurementEquations::reload(const Snapshot& snapshot) {
  for (Index r = 0; r < count(rows_); ++r) {
    const Index reading = model_->functions.row_reading[r];
    if (rows_[r].form == RowForm::unused || reading >= model_->structure.first_limit) continue;
    rows_[r].variance = snapshot.variance[reading];
    rows_[r].shift = snapshot.shift[reading];
  }
}

void MeasurementEquations::residuals(const State& state, const Quad* step,
                                     std::span<double> residuals) const {
  const MeasurementFunctions& functions = model_->functions;
  for (const Function& function : functions.all) {
    const Complex q = step == nullptr ? functions.value(function, state.variables.data())
                                      : change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      double& residual = residuals[functions.row_reading[r]];
      if (step == nullptr) {
        residual = evaluate(row, q).residual;
      } else {
        residual =
            row.shift + (is_stuck(row) ? row.defect : row.variance * next_multiplier(row, q));
      }
    }
  }
}

}  // namespace gridlens
