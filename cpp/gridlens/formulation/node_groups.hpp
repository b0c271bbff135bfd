#pragma once

#include <span>
#include <vector>

#include "gridlens/disjoint_sets.hpp"
#include "gridlens/formulation/structure.hpp"

// A *node group* is the nodes that breakers would join if all were closed. A breaker's current
// stays in the matrix until it is eliminated, so these two keep that time short.

namespace gridlens {

/// Reorders the first `free_count` vertices so that each node group's are together, with the node
/// groups in a good order of their own. `vertex` gives each node's number in `graph`, a list of
/// cliques.
void gather_node_groups(const Structure& structure, std::span<const Index> vertex,
                        Index vertex_count, const Lists<Index>& graph, std::vector<Index>& order);

/// Sets the first node after which each breaker's current has a regular pivot under any statuses:
/// where it ties no two nodes that are both still to be eliminated.
///
/// `order` is that of the names, and `rank` each one's place in it. Each of `clusters` is led by
/// its last node, and they end up joined by the breakers too. `hosts` is by branch-current
/// variable.
void host_breakers(const Structure& structure, std::span<const Index> order,
                   std::span<const Index> rank, DisjointSets& clusters, std::span<Index> hosts);

}  // namespace gridlens
