#pragma once

#include "gridlens/kkt/step.hpp"
#include "gridlens/measurements/kind.hpp"

namespace gridlens {

enum class Status : std::uint8_t {
  converged,
  not_observable,
  iteration_limit,
  breakdown,      // a singular matrix, or a state that is not finite
  contradiction,  // the exact readings cannot all hold
  conflict,       // some limits cannot hold beside the exact readings and the other limits
  unsuited,       // to the decoupled method
};

struct Summary {
  Status status = Status::iteration_limit;
  Index iterations = 0;
  Index factorizations = 0;
  double step = kNaN;  // the size of the last one
  double objective = kNaN;
  Index degrees_of_freedom = 0;
  /// Some injection shows only in the voltage across a tiny impedance, so noise swamps it.
  bool barely_determined = false;
  /// Some phase is below half its voltage, which is seldom the solution that was meant.
  bool collapsed = false;
  /// The other readings would let the flow through some ammeter have another direction.
  bool ambiguous = false;
  double base_angle = kNaN;  // that the decoupled method used
  Index unpaired = kNone;    // a P or Q that it cannot rotate by that angle
  /// What the chi-square test takes: the objective, or under a robust loss its least value near by.
  double misfit = kNaN;
  /// How far another solution that fits about as well is, at the voltage where they differ most.
  /// Zero if none was found.
  double second_root = 0;
  Index second_root_node = kNone;
};

/// A solve's first attempt, and the retries that can follow it.
enum class Attempt : std::uint8_t { first, flat_start, soft_constraints, damped, fading_prior };
enum class Algorithm : std::uint8_t { gauss_newton, interior_point, decoupled, damped_newton };

/// One row of a solve's log.
struct Iteration {
  Attempt attempt;
  Algorithm algorithm;
  Stage stage;
  Matrix matrix = Matrix::reused;
  double step = kNaN;  // its size at full length
  double length = 0;   // the share of it that was taken
  double damping = 0;
  double objective = kNaN;  // these two are of the state that the step starts from
  double violation = kNaN;

  void record(const Fit& fit) {
    objective = fit.objective;
    violation = fit.violation;
  }
};

}  // namespace gridlens
