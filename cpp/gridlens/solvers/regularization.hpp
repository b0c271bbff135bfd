#pragma once

#include "gridlens/solvers/workspace.hpp"

// An unmetered power is given a large variance, which keeps the KKT matrix regular. It only limits
// the step, but if it is too small the estimate stays near its start.

namespace gridlens {

inline constexpr Index kMostRegularizationRaises = 4;

/// The variance to try first, given the square of the largest power in per unit. It must be far
/// above the readings' variances, but not so far that they are lost in its rounding.
double initial_regularization(const Structure& structure, double largest_squared = 1);

/// Whether more than a power flow is needed to find the injections.
bool infers_injections(const Workspace& work);
bool needs_regularization_test(const Workspace& work);

struct RegularizationOutcome {
  bool raised = false;
  bool barely_determined = false;
  /// No variance is large enough: these impedances hide what generic ones would not. The system's
  /// step is then a change that no reading detects.
  bool unobservable = false;
};
/// On a fresh factorization, raises the variance wherever it would slow convergence.
RegularizationOutcome raise_regularization(Workspace& work);

/// An injection whose estimate has a smaller variance is well short of barely determined.
double largest_sound_variance(const Workspace& work);
/// Whether a variance had to be raised so far that the injection is mostly noise.
bool is_barely_determined(const Workspace& work, double raised);

}  // namespace gridlens
