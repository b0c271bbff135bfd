#include "gridlens/formulation/node_groups.hpp"

namespace gridlens {
namespace {

bool joins_two_nodes(const Structure& structure, const BranchCurrent& current) {
  return current.breaker != kNone && structure.branches.incidence[current.branch].size() == 2;
}

// Orders each child of a branch current before its parent. If a breaker can cut the parent's path
// to a source, the supply may come through the child instead.
void put_children_first(const Structure& structure, std::span<const Index> vertex,
                        Index vertex_count, std::vector<Index>& order) {
  std::vector<Index> children(vertex_count);
  std::vector<std::vector<Index>> parents(vertex_count);
  for (const BranchCurrent& current : structure.branch_currents) {
    if (current.child == kNone) continue;
    for (const Entry& node : structure.branches.incidence[current.branch]) {
      if (node.at == current.child) continue;
      parents[vertex[current.child]].push_back(vertex[node.at]);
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
  DisjointSets groups(vertex_count);
  for (const BranchCurrent& current : structure.branch_currents) {
    if (!joins_two_nodes(structure, current)) continue;
    const auto nodes = structure.branches.incidence[current.branch];
    const Index a = groups.find(vertex[nodes[0].at]);
    const Index b = groups.find(vertex[nodes[1].at]);
    groups.merge(std::min(a, b), std::max(a, b));  // so that a group with a reference stays last
  }
  std::vector<Index> number(vertex_count, kNone);
  Index group_count = 0;
  Index free_groups = 0;
  for (Index k = 0; k < vertex_count; ++k) {
    if (groups.find(k) == k) number[k] = group_count++;
    if (k < free_count) free_groups = group_count;
  }
  Lists<Index> contracted = graph;
  for (Index& k : contracted.items) k = number[groups.find(k)];
  std::vector<Index> place(group_count, group_count);
  Index next = 0;
  for (const Index group : elimination_order(group_count, free_groups, contracted))
    place[group] = next++;
  std::vector<Index> keys(free_count);
  for (Index k = 0; k < free_count; ++k) keys[k] = place[number[groups.find(order[k])]];
  std::vector<Index> gathered = positions_by_key(keys, group_count + 1).items;
  for (Index& k : gathered) k = order[k];
  order = std::move(gathered);
  put_children_first(structure, vertex, vertex_count, order);
}

// When a cluster's last node is eliminated, the breakers to the neighbour that is eliminated next
// are placed there, and that neighbour inherits the others. Breakers between sources follow both.
void place_breakers(const Structure& structure, std::span<const Index> order,
                    std::span<const Index> rank, DisjointSets& clusters, std::span<Index> after) {
  std::vector<std::vector<Index>> waiting(structure.unknown_count());
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    if (!joins_two_nodes(structure, structure.branch_currents[k])) continue;
    for (const Entry& node : structure.nodes_of_current(k))
      waiting[clusters.find(node.at)].push_back(k);
  }
  const Index first_source = count(order) - count(structure.circuit.reference_node);
  for (const Index node : order) {
    const auto beyond = [&](Index k) {
      const auto nodes = structure.nodes_of_current(k);
      const Index first = clusters.find(nodes[0].at);
      return first == node ? clusters.find(nodes[1].at) : first;
    };
    std::vector<Index> own = std::move(waiting[node]);
    std::erase_if(own, [&](Index k) { return after[k] != kNone; });
    Index next = node;
    for (const Index current : own) {
      const Index other = beyond(current);
      if (other != node && (next == node || rank[other] < rank[next])) next = other;
    }
    for (const Index current : own) {
      const Index other = beyond(current);
      if (other == node || (other == next && rank[node] < first_source)) {
        after[current] = node;
      } else {
        waiting[next].push_back(current);
      }
    }
    if (next != node) clusters.merge(node, next);
  }
}

}  // namespace gridlens
