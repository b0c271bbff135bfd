#pragma once

#include "gridlens/observability/observability.hpp"

namespace gridlens {

/// The powers, with NaN for each P or Q that is undetermined.
std::vector<Complex> masked(std::vector<Complex> powers,
                            std::span<const std::uint8_t> undetermined);
/// Sets to `blank` each value that is undetermined in either half.
template <class Value>
void mask(std::vector<Value>& values, std::span<const std::uint8_t> undetermined,
          Value blank = kNaN) {
  for (std::size_t k = 0; k < undetermined.size(); ++k) {
    if (undetermined[k] != 0) values[k] = blank;
  }
}

/// A state of one model, as a state of another that differs only in its Reduction.
State transferred(const Model& from, const State& state, const Model& to);

/// Voltages, flows and readings at one state, in per unit and in the circuit's own numbering.
/// Whatever is dead is zero, and whatever the readings leave undetermined is not a number.
class Flows {
 public:
  /// All three must outlive this.
  Flows(const Model& model, const State& state, const ObservabilityResult& observability)
      : model_(&model), state_(&state), observability_(&observability) {}

  [[nodiscard]] std::vector<Complex> node_voltages() const;
  /// What all the load phases at each node draw from it.
  [[nodiscard]] std::vector<Complex> node_powers() const;
  /// Of each live branch, even if the readings do not determine it.
  [[nodiscard]] std::vector<Complex> branch_currents() const;
  [[nodiscard]] std::vector<Complex> terminal_currents() const;
  [[nodiscard]] std::vector<Complex> terminal_powers() const;
  [[nodiscard]] std::vector<Complex> load_powers() const;
  /// The same with no NaN, at the values that the solver gave to whatever is undetermined. Of load
  /// phases that no reading tells apart, the last takes what the others' ratings leave.
  [[nodiscard]] std::vector<Complex> filled_load_powers() const;
  /// What each of the caller's readings would be, in its own unit.
  [[nodiscard]] std::vector<double> readings() const {
    return some_readings(0, model_->structure.given_count);
  }
  /// The same for those from `first` up to `end`.
  [[nodiscard]] std::vector<double> some_readings(Index first, Index end) const;

 private:
  [[nodiscard]] Complex value(Index unknown) const {
    return model_->layout.value(state_->variables, unknown);
  }
  [[nodiscard]] Complex across(const Injection& injection) const {
    return value(injection.from) - value(injection.to);
  }
  [[nodiscard]] std::vector<Complex> unknowns() const;
  [[nodiscard]] std::vector<Complex> injection_currents() const;
  [[nodiscard]] std::vector<Complex> all_terminal_currents() const;

  const Model* model_;
  const State* state_;
  const ObservabilityResult* observability_;
};

}  // namespace gridlens
