#pragma once

#include "gridlens/solvers/interior_point/barrier.hpp"
#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// Least squares within limits, or a robust loss, by a primal-dual interior-point method, from a
/// workspace that has begun and a barrier that is loaded. Sets the summary's status and counts.
void interior_point(Workspace& work, Barrier& barrier, const SolverSettings& settings,
                    Summary& summary);

}  // namespace gridlens
