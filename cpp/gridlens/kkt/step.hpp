#pragma once

#include "gridlens/types.hpp"

namespace gridlens {

/// The matrix that a step is solved with.
enum class Matrix : std::uint8_t {
  reused,        // the last factorization
  gauss_newton,  // first derivatives
  /// The same, with each node's balance linearized in powers instead of currents. That suits a
  /// balanced grid whose angles have far to go.
  power_form,
  full_hessian,  // second derivatives too, made convex where they are not
};

/// What makes a step safe on a hard problem, at some cost. With `on`, each linear solve is checked
/// and refined, and the full Hessian leaves nothing out.
struct Safeguards {
  bool on = false;
  double voltage_damping = 0;  // the weight on the square of each voltage's or parameter's step
  double power_damping = 0;    // and on that of each unmetered power's
};

/// The matrix of a flat start's first step, which depends on no reading's value.
struct FlatStart {
  /// A P or Q whose reading is missing, with the variance that the matrix has for it all the same.
  struct Gap {
    Index slot;
    double variance;
  };

  double loading = 0;           // the share of the rated powers that it has
  bool is_same = false;         // as at the last flat start, whose factorization may then be reused
  std::vector<Gap> gaps;        // a few, which a low-rank update takes out
  double largest_variance = 0;  // of a gap's estimate, for that to be trusted
};

/// A small perturbation of a solved problem, in per unit.
struct Perturbation {
  std::span<const double> changes;    // of each reading's value
  std::span<const double> weights;    // half the objective loses each estimate times its weight
  std::span<const Complex> statuses;  // by breaker: the change of its status equation's zero
  std::span<const Complex> voltage_weights;  // by node, like `weights`; it may be shorter
  std::span<const Complex> equations;        // by variable, or empty: the change of its residual
};

/// How well a state meets some of the readings.
struct Fit {
  double objective = 0;
  double violation = 0;        // of the worst exact reading
  Index undefined_angles = 0;  // readings of the angle of a phasor that is zero
};

}  // namespace gridlens
