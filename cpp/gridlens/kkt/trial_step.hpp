#pragma once

#include "gridlens/kkt/system.hpp"

namespace gridlens {

/// Tries shares of the system's step, and measures each by a merit function.
///
/// The merit is the Lagrangian of the least squares problem that gave the step, at the step's
/// multipliers. Limits and robust losses enter it as their equivalent readings, so it serves every
/// method. Second-order corrections, on the same factors, bring the network's equations and each
/// reading's estimate back to where the linearization put them.
class TrialStep {
 public:
  struct Outcome {
    double gain;   // how far the merit fell
    double error;  // the size of the last correction
  };

  /// Saves the state and the step that the system has just found.
  void begin(KktSystem& system);
  /// The square of the Newton decrement: the gain that the whole step should bring. Its root is the
  /// step's length in the state's own sigmas. It is negative if the step does not descend.
  [[nodiscard]] double decrement() const { return decrement_; }
  [[nodiscard]] double expected_gain(double length) const {
    return decrement_ * length * (2 - length);
  }
  /// The largest change of a voltage in the whole step.
  [[nodiscard]] double size() const { return size_; }
  /// The sums of the step's squares over the voltages, and over the unmetered powers.
  [[nodiscard]] double voltage_squares() const { return voltage_squares_; }
  [[nodiscard]] double power_squares() const { return power_squares_; }

  /// Puts the system's state at this share of the step from the saved one, with its corrections.
  Outcome take(KktSystem& system, double length);
  void undo(KktSystem& system) const;

 private:
  void place(KktSystem& system) const;
  double evaluate(KktSystem& system, double length);

  State base_;
  std::vector<Quad> direction_;
  std::vector<Complex> power_direction_;
  std::vector<Quad> total_;      // the share of the direction, and the corrections so far
  std::vector<Quad> residuals_;  // of the equations at the base, as in a right-hand side
  std::vector<MeasurementEquations::TrialRow> rows_;
  double base_terms_ = 0;  // the merit's terms for the prior and the statuses
  double size_ = 0;
  double decrement_ = 0;
  double voltage_squares_ = 0;
  double power_squares_ = 0;
};

}  // namespace gridlens
