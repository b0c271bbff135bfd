#include "gridlens/kkt/trial_step.hpp"

namespace gridlens {
namespace {

constexpr Index kMostCorrections = 10;
constexpr double kContraction = 0.75;       // each correction must shrink at least this much
constexpr double kSmallCorrection = 1e-2;   // of the step
constexpr double kSmallMeritChange = 0.05;  // of the expected gain

// Writes minus each equation's residual, and no gradient.
void find_residuals(KktSystem& system, std::vector<Quad>& out) {
  system.multiply(system.state.variables, out);
  system.injections.subtract_currents(system.state, out.data());
  system.devices.assemble(system.state.variables.data(), out.data(), nullptr);
  for (Quad& each : out) each.value = 0;
}

double prior_and_status_terms(const KktSystem& system) {
  const Quad* x = system.state.variables.data();
  const double prior = system.prior.weight > 0 ? system.prior.sum_of_squares(x) : 0;
  return system.prior.weight * prior + system.devices.status_product(x, x);
}

}  // namespace

void TrialStep::begin(KktSystem& system) {
  base_ = system.state;
  direction_ = system.step_;
  size_ = system.measure_step().voltage;
  const Quad* x = base_.variables.data();
  const Quad* d = direction_.data();
  power_direction_.resize(base_.power.size());
  double slope = system.injections.begin_trial(base_, d, power_direction_, power_squares_) +
                 system.measurements.begin_trial(base_, d, rows_) +
                 system.prior.weight * system.prior.slope(x, d) +
                 system.devices.status_product(x, d);
  residuals_.resize(direction_.size());
  find_residuals(system, residuals_);
  voltage_squares_ = 0;
  const Layout& layout = system.model_->layout;
  for (Index k = 0; k < layout.size(); ++k) {
    slope += dot(x[k].multiplier + d[k].multiplier, residuals_[k].multiplier);
    if (layout.kind[k] == Layout::kVoltage) voltage_squares_ += squared(d[k].value);
  }
  decrement_ = -slope;
  base_terms_ = prior_and_status_terms(system);
}

TrialStep::Outcome TrialStep::take(KktSystem& system, double length) {
  total_ = direction_;
  for (Quad& each : total_) each = {length * each.value, length * each.multiplier};
  for (std::size_t k = 0; k < base_.power.size(); ++k)
    system.state.power[k] = base_.power[k] + length * power_direction_[k];
  system.measurements.set_trial_length(length, rows_);
  place(system);
  Outcome outcome{-evaluate(system, length), length * size_};
  for (Index k = 0; k < kMostCorrections; ++k) {
    system.solve();
    const double last = std::exchange(outcome.error, system.measure_step().voltage);
    if (!(outcome.error < kContraction * last)) break;
    const Quad* correction = system.step_.data();
    system.injections.advance(system.state, correction, 1);
    system.measurements.correct_trial(correction, rows_);
    for (std::size_t v = 0; v < total_.size(); ++v) {
      total_[v].value += correction[v].value;
      total_[v].multiplier += correction[v].multiplier;
    }
    place(system);
    const double before = std::exchange(outcome.gain, -evaluate(system, length));
    if (outcome.error < kSmallCorrection * length * size_ &&
        std::abs(outcome.gain - before) < kSmallMeritChange * expected_gain(length))
      break;
  }
  return outcome;
}

void TrialStep::undo(KktSystem& system) const {
  system.state = base_;
  for (std::size_t r = 0; r < rows_.size(); ++r) system.measurements.undo_trial(r, rows_[r]);
}

void TrialStep::place(KktSystem& system) const {
  system.state.variables = base_.variables;
  system.step_ = total_;
  system.advance_variables(1, system.model_->structure.circuit.balanced);
}

// Returns the change of the merit, and leaves the next correction's right-hand side in the step.
// A balanced grid's residuals are turned back by as much as its voltages have turned, since the
// factors are of the base.
double TrialStep::evaluate(KktSystem& system, double length) {
  const Layout& layout = system.model_->layout;
  const bool polar = system.model_->structure.circuit.balanced;
  std::vector<Quad>& rhs = system.step_;
  find_residuals(system, rhs);
  double change = prior_and_status_terms(system) - base_terms_;
  Complex back = 1;
  for (Index k = 0; k < layout.size(); ++k) {
    const Quad& from = base_.variables[k];
    if (polar && layout.kind[k] != Layout::kBranchCurrent) {
      const bool turns = layout.kind[k] == Layout::kVoltage && squared(from.value) >= 1e-2;
      back = turns ? std::conj(system.state.variables[k].value / from.value) : 1.0;
    }
    const Complex at_base = residuals_[k].multiplier;
    const Complex excess = rhs[k].multiplier = back * (rhs[k].multiplier - (1 - length) * at_base);
    change += 2 * dot(from.multiplier + direction_[k].multiplier, length * at_base - excess);
  }
  return change + system.injections.merit_change(base_, system.state) +
         system.measurements.evaluate_trial(system.state, rows_, rhs.data());
}

}  // namespace gridlens
