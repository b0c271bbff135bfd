#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <functional>

#include "gridlens/sparse/pattern.hpp"

namespace gridlens {
namespace {

constexpr Index kWidestPeeled = 24;  // testing a vertex costs its degree squared

Lists<Index> find_neighbours(Index vertex_count, const Lists<Index>& cliques) {
  const Lists<Index> cliques_at = lists_by_key(cliques, vertex_count, std::identity{});
  Lists<Index> neighbours;
  std::vector<Index> seen_from(vertex_count, kNone);
  for (Index vertex = 0; vertex < vertex_count; ++vertex) {
    seen_from[vertex] = vertex;
    for (const Index clique : cliques_at[vertex]) {
      for (const Index other : cliques[clique]) {
        if (seen_from[other] == vertex) continue;
        seen_from[other] = vertex;
        neighbours.items.push_back(other);
      }
    }
    std::sort(neighbours.items.begin() + neighbours.start.back(), neighbours.items.end());
    neighbours.close();
  }
  return neighbours;
}

// Eliminates the vertices that cause no fill. The neighbours of each are tried next, so that a
// chain stays contiguous.
std::vector<Index> peel(const Lists<Index>& neighbours, Index free_count, std::vector<bool>& gone) {
  std::vector<Index> degree(neighbours.size());
  for (Index vertex = 0; vertex < neighbours.size(); ++vertex)
    degree[vertex] = count(neighbours[vertex]);
  std::vector<Index> around;
  std::vector<Index> clique_size(neighbours.size());  // of one that the vertex is known to be in
  const auto leaves_no_fill = [&](Index vertex) {
    around.clear();
    for (const Index other : neighbours[vertex]) {
      if (gone[other]) continue;
      if (degree[other] < degree[vertex]) return false;
      around.push_back(other);
    }
    if (clique_size[vertex] == degree[vertex] + 1) return true;
    for (std::size_t i = 1; i < around.size(); ++i) {
      for (std::size_t j = 0; j < i; ++j) {
        if (!std::ranges::binary_search(neighbours[around[i]], around[j])) return false;
      }
    }
    return true;
  };
  std::vector<Index> order;
  std::vector<Index> pending;
  for (Index first = free_count - 1; first >= 0; --first) {
    for (pending.assign(1, first); !pending.empty();) {
      const Index vertex = pending.back();
      pending.pop_back();
      if (vertex >= free_count || gone[vertex] || degree[vertex] > kWidestPeeled) continue;
      if (!leaves_no_fill(vertex)) continue;
      gone[vertex] = true;
      order.push_back(vertex);
      for (const Index other : around) {
        --degree[other];
        clique_size[other] = count(around);
      }
      pending.insert(pending.end(), around.begin(), around.end());
    }
  }
  return order;
}

void append_minimum_degree(const Lists<Index>& neighbours, Index free_count,
                           const std::vector<bool>& gone, std::vector<Index>& order) {
  std::vector<Index> left;
  std::vector<Index> number(neighbours.size(), kNone);
  for (Index vertex = 0; vertex < neighbours.size(); ++vertex) {
    if (gone[vertex]) continue;
    number[vertex] = count(left);
    left.push_back(vertex);
  }
  Lists<Index> remaining;
  for (const Index vertex : left) {
    remaining.items.push_back(number[vertex]);
    for (const Index other : neighbours[vertex]) {
      if (!gone[other]) remaining.items.push_back(number[other]);
    }
    remaining.close();
  }
  // Eigen's public entry point would first symmetrize a pattern that already is symmetric.
  Eigen::SparseMatrix<char, Eigen::ColMajor, Index> graph(count(left), count(left));
  graph.resizeNonZeros(count(remaining.items));
  std::ranges::copy(remaining.start, graph.outerIndexPtr());
  std::ranges::copy(remaining.items, graph.innerIndexPtr());
  std::fill_n(graph.valuePtr(), remaining.items.size(), 1);
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, Index> permutation;
  Eigen::internal::minimum_degree_ordering(graph, permutation);
  for (const Index k : permutation.indices()) {
    if (left[k] < free_count) order.push_back(left[k]);
  }
}

}  // namespace

std::vector<Index> elimination_order(Index vertex_count, Index free_count,
                                     const Lists<Index>& cliques) {
  const Lists<Index> neighbours = find_neighbours(vertex_count, cliques);
  std::vector<bool> gone(vertex_count);
  std::vector<Index> order = peel(neighbours, free_count, gone);
  if (count(order) < free_count) append_minimum_degree(neighbours, free_count, gone, order);
  return order;
}

}  // namespace gridlens
