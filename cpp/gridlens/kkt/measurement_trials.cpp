// The part of MeasurementEquations that serves a safeguarded step. See TrialStep.
//
// A row whose estimate moves by e changes the merit by e (2 gradient + weight e). That is the
// change of its squared residual, or if its weight is capped, that of its augmented Lagrangian.

#include "gridlens/kkt/measurement_equations.hpp"

namespace gridlens {

double MeasurementEquations::begin_trial(const State& state, const Quad* step,
                                         std::vector<TrialRow>& trial) const {
  trial.resize(rows_.size());
  double slope = 0;
  for (const Function& function : functions_->all) {
    const Complex q = functions_->value(function, state.variables.data());
    const Complex moved = change(function, step);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      const Row& row = rows_[r];
      trial[r] = {.residual = evaluate(row, q).residual,
                  .multiplier = row.multiplier,
                  .gradient = next_multiplier(row, 0),
                  .change = dot(row.slope, moved)};
      slope += trial[r].gradient * trial[r].change;
    }
  }
  return slope;
}

void MeasurementEquations::set_trial_length(double length, std::span<TrialRow> trial) {
  for (std::size_t r = 0; r < rows_.size(); ++r) {
    TrialRow& own = trial[r];
    const double next = own.gradient + rows_[r].weight * own.change;
    rows_[r].multiplier = own.multiplier + length * (next - own.multiplier);
    own.predicted = own.residual + length * own.change;
  }
}

double MeasurementEquations::evaluate_trial(const State& state, std::span<const TrialRow> trial,
                                            Quad* rhs) {
  double total = 0;
  for (Index m = 0; m < count(functions_->all); ++m) {
    const Function& function = functions_->all[m];
    const Complex q = functions_->value(function, state.variables.data());
    Complex gradient = 0;
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      const double residual = evaluate(row, q).residual;
      const double moved = residual - trial[r].residual;
      total += moved * (2 * trial[r].gradient + row.weight * moved);
      row.mismatch = residual - trial[r].predicted;
      gradient -= row.weight * row.mismatch * row.slope;
    }
    add_gradient(m, gradient, rhs);
  }
  return total;
}

void MeasurementEquations::correct_trial(const Quad* correction, std::span<TrialRow> trial) {
  for (const Function& function : functions_->all) {
    const Complex moved = change(function, correction);
    for (Index r = function.first_row; r < function.end_row; ++r) {
      Row& row = rows_[r];
      trial[r].predicted += row.mismatch + dot(row.slope, moved);
      row.multiplier = next_multiplier(row, moved);
    }
  }
}

}  // namespace gridlens
