#pragma once

#include "gridlens/disjoint_sets.hpp"
#include "gridlens/formulation/structure.hpp"

// A substation *node group* is the nodes that breakers would join if all were closed. A breaker's
// current causes fill until it is eliminated, so these two functions eliminate it early.

namespace gridlens {

/// Changes `order` so that each node group's vertices are consecutive, and the groups are in an
/// order of low fill. `vertex` gives each node's number in `graph`, a list of cliques.
void gather_node_groups(const Structure& structure, std::span<const Index> vertex,
                        Index vertex_count, const Lists<Index>& graph, std::vector<Index>& order);

/// Sets the first node after which each breaker's current has a regular pivot under any statuses:
/// where it ties no two nodes that are both still to be eliminated.
///
/// `order` lists the unknowns, and `rank` is its inverse. The root of each of `clusters` is its
/// last node, and the breakers merge them further. `after` has the result, by branch current.
void place_breakers(const Structure& structure, std::span<const Index> order,
                    std::span<const Index> rank, DisjointSets& clusters, std::span<Index> after);

}  // namespace gridlens
