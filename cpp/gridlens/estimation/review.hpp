#pragma once

#include "gridlens/estimation/estimator.hpp"

// The checks that follow a converged solve. For those of limits, see LimitSettings.

namespace gridlens {

/// Lists the ammeters whose current the other readings would also allow to flow another way.
/// It overwrites the workspace's factorization, but not its state.
void find_ambiguous_ammeters(Workspace& work, LargeVector<Block>& inverse,
                             FunctionCovariance& covariance, std::vector<Index>& found);

/// Exact readings and limits can sometimes be reconciled, but only by an absurd state. This then
/// makes the status a conflict, and marks the limits to blame. It solves on a copy of `estimator`.
void check_limit_conflicts(const Estimator& estimator, const SnapshotInput& input,
                           const LimitSettings& settings, Solution& solution);

/// The moving barrier: moves each active limit out by half its range, for as long as the readings
/// fail the chi-square test, and keeps the moves that lowered the objective enough. `solution` must
/// be the estimator's last.
Solution relax_limits(Estimator& estimator, const SnapshotInput& input, SolverSettings settings,
                      Solution solution);

}  // namespace gridlens
