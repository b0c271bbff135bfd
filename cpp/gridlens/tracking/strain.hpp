#pragma once

#include "gridlens/estimation/estimator.hpp"

// Ranges about ratings are wide, so a fit can pass the chi-square test with a bad reading in it.
// These tests are of a table's rows, which come first among the model's readings.

namespace gridlens {

/// Whether a fit within these limits shows a sign of that: a large residual, or a high objective
/// once each range counts as a reading. `estimates` are the solution's readings, and `threshold` is
/// the normalized residual from which a row is suspected.
bool is_strained(const Solution& solution, std::span<const double> estimates,
                 const SnapshotInput& input, Index rows, Index degrees_of_freedom,
                 double threshold);

/// For each row, what turns its score into its normalized residual. Zero if it cannot be tested.
std::vector<double> normalizing_factors(const Linearized& statistics, const SnapshotInput& input,
                                        Index rows);

}  // namespace gridlens
