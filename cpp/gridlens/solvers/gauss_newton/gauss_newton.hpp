#pragma once

#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// Least squares by Gauss-Newton, through the stages, from a workspace that is initialized. Under a
/// robust loss it reweights the readings at each step.
/// After not_observable, the system's step is a change that the readings do not see.
void gauss_newton(Workspace& work, const SolverSettings& settings, Summary& summary);

}  // namespace gridlens
