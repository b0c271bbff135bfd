#pragma once

#include <memory>
#include <vector>

#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

struct DecoupledGain;

/// The fast decoupled method, from a workspace that has begun: angles from the active readings and
/// magnitudes from the reactive ones, by turns, on two constant matrices.
///
/// `gain` is made again only if the variances, statuses or base angle are not those that it was
/// made for. After Status::unsuited, the summary names a reading that has no partner, or else
/// `unseen_nodes` are those that one half leaves undetermined.
/// Throws std::invalid_argument for a circuit or a kind of reading that has no two halves.
void decoupled(Workspace& work, const SolverSettings& settings,
               std::shared_ptr<const DecoupledGain>& gain, Summary& summary,
               std::vector<Index>& unseen_nodes);

}  // namespace gridlens
