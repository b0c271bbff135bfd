#include "gridlens/formulation/node_groups.hpp"

#include <algorithm>
#include <utility>

#include "gridlens/sparse/ordering.hpp"

namespace gridlens {
namespace {

bool joins_two_nodes(const Structure& structure, const BranchCurrents::Variable& branch_current) {
  return branch_current.breaker != kNone &&
         structure.branches.incidence[branch_current.branch].size() == 2;
}

// A branch-current variable's child stands on its parent's path to a source. If a breaker can cut
// that path, the supply may come through the child instead, so the parent must wait for it.
void put_children_first(const Structure& structure, std::span<const Index> vertex,
                        Index vertex_count, std::vector<Index>& order) {
  std::vector<Index> children(vertex_count);
  std::vector<std::vector<Index>> parents(vertex_count);
  for (const BranchCurrents::Variable& branch_current : structure.branch_currents.all) {
    if (branch_current.child == kNone) continue;
    for (const Entry& node : structure.branches.incidence[branch_current.branch]) {
      if (node.at == branch_current.child) continue;
      parents[vertex[branch_current.child]].push_back(vertex[node.at]);
      ++children[vertex[node.at]];
    }
  }
  std::vector<bool> due(vertex_count);
  std::vector<Index> placed;
  for (const Index next : order) {
    due[next] = true;
    if (children[next] > 0) continue;
    placed.push_back(next);
    for (std::size_t k = placed.size() - 1; k < placed.size(); ++k) {
      for (const Index parent : parents[placed[k]]) {
        if (--children[parent] == 0 && due[parent]) placed.push_back(parent);
      }
    }
  }
  order = std::move(placed);
}

}  // namespace

void gather_node_groups(const Structure& structure, std::span<const Index> vertex,
                        Index vertex_count, const Lists<Index>& graph, std::vector<Index>& order) {
  const Index free_count = count(order);
  DisjointSets node_groups(vertex_count);
  for (const BranchCurrents::Variable& branch_current : structure.branch_currents.all) {
    if (!joins_two_nodes(structure, branch_current)) continue;
    const auto nodes = structure.branches.incidence[branch_current.branch];
    const Index a = node_groups.find(vertex[nodes[0].at]);
    const Index b = node_groups.find(vertex[nodes[1].at]);
    node_groups.merge(std::min(a, b),
                      std::max(a, b));  // so that a node group with a reference stays last
  }
  std::vector<Index> number(vertex_count, kNone);
  Index node_group_count = 0;
  Index free_node_groups = 0;
  for (Index k = 0; k < vertex_count; ++k) {
    if (node_groups.find(k) == k) number[k] = node_group_count++;
    if (k < free_count) free_node_groups = node_group_count;
  }
  Lists<Index> contracted = graph;
  for (Index& k : contracted.items) k = number[node_groups.find(k)];
  std::vector<Index> place(node_group_count, node_group_count);
  Index next = 0;
  for (const Index node_group : elimination_order(node_group_count, free_node_groups, contracted))
    place[node_group] = next++;
  std::vector<Index> keys(free_count);
  for (Index k = 0; k < free_count; ++k) keys[k] = place[number[node_groups.find(order[k])]];
  std::vector<Index> gathered = positions_by_key(keys, node_group_count + 1).items;
  for (Index& k : gathered) k = order[k];
  order = std::move(gathered);
  put_children_first(structure, vertex, vertex_count, order);
}

// A cluster whose last node goes is tied to the neighbour that will go next, and hands that one
// its other breakers. Breakers between sources wait for both.
void host_breakers(const Structure& structure, std::span<const Index> order,
                   std::span<const Index> rank, DisjointSets& clusters, std::span<Index> hosts) {
  std::vector<std::vector<Index>> waiting(structure.unknown_count());
  for (Index k = 0; k < count(structure.branch_currents.all); ++k) {
    if (!joins_two_nodes(structure, structure.branch_currents.all[k])) continue;
    for (const Entry& node : structure.branches.incidence[structure.branch_currents.all[k].branch])
      waiting[clusters.find(node.at)].push_back(k);
  }
  const Index first_source = count(order) - count(structure.circuit.reference_node);
  for (const Index node : order) {
    const auto beyond = [&](Index branch_current) {
      const auto nodes =
          structure.branches.incidence[structure.branch_currents.all[branch_current].branch];
      const Index first = clusters.find(nodes[0].at);
      return first == node ? clusters.find(nodes[1].at) : first;
    };
    std::vector<Index> own = std::move(waiting[node]);
    std::erase_if(own, [&](Index branch_current) { return hosts[branch_current] != kNone; });
    Index next = node;
    for (const Index branch_current : own) {
      const Index other = beyond(branch_current);
      if (other != node && (next == node || rank[other] < rank[next])) next = other;
    }
    for (const Index branch_current : own) {
      const Index other = beyond(branch_current);
      if (other == node || (other == next && rank[node] < first_source)) {
        hosts[branch_current] = node;
      } else {
        waiting[next].push_back(branch_current);
      }
    }
    if (next != node) clusters.merge(node, next);
  }
}

}  // namespace gridlens
