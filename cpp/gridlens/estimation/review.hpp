#pragma once

#include "gridlens/estimation/estimator.hpp"

// The checks that follow a converged solve. For those of limits, see LimitSettings.

namespace gridlens {

/// Adds to the review what the other readings allow each ammeter's current to do. It overwrites the
/// workspace's factorization, but not its state.
void review_ammeters(Workspace& work, LargeVector<Block>& inverse, FunctionCovariance& covariance,
                     const RootSettings& settings, AmmeterReview& review);

/// Whether some voltage is far from nominal, and further than any that a voltmeter reads.
bool has_unconfirmed_voltage(const Workspace& work, const RootSettings& settings);
/// Whether another solution is to be preferred to the workspace's: it fits better, or about as well
/// and is nearer to nominal.
bool prefers(Workspace& work, const State& other, const RootSettings& settings);
/// Notes in the summary any of the workspace's rivals that fits about as well as the solution, and
/// that its sigmas do not cover. It overwrites the factorization.
void find_second_root(Workspace& work, LargeVector<Block>& inverse, const RootSettings& settings,
                      Summary& summary);

/// A robust estimate does not minimize the sum of squares, so its own is too high for the test.
/// This is the sum after one Gauss-Newton step. It overwrites the factorization.
double least_squares_misfit(Workspace& work);
/// An unknown that the readings barely see to first order, but that losses hold in, fits less noise
/// than a free one. This counts the degrees of freedom with the full Hessian, at the multipliers of
/// the solve that has just ended. It overwrites the factorization.
double effective_degrees_of_freedom(Workspace& work, LargeVector<Block>& inverse);

/// Whether noise alone would give so high an objective less often than the false alarm rate.
bool fails_chi_square(double objective, Index degrees_of_freedom, const LimitSettings& settings);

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
