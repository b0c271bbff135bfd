#pragma once

#include <cassert>

#include "gridlens/lists.hpp"
#include "gridlens/sparse/block.hpp"
#include "gridlens/sparse/kernels.hpp"

namespace gridlens {

/// An order of elimination that keeps fill low, for the graph that joins every two members of a
/// clique. The vertices from `free_count` on are eliminated last, and are not in the result.
///
/// Vertices whose neighbours already form a clique go first, which orders a radial feeder with no
/// fill at all. What remains is ordered by approximate minimum degree.
std::vector<Index> elimination_order(Index vertex_count, Index free_count,
                                     const Lists<Index>& cliques);

/// The blocks of a symmetric matrix and of its factors, with the target of every update.
/// Variables are eliminated in the order of their numbers.
class Pattern {
 public:
  Pattern() = default;
  /// Every two members of a clique share a block.
  /// Throws std::length_error if the factors would be too large to address.
  Pattern(Index size, const Lists<Index>& cliques);

  [[nodiscard]] Index size() const { return rows_.size(); }
  [[nodiscard]] Index block_count() const { return count(rows_.items); }
  [[nodiscard]] PatternView view() const {
    return {size(), rows_.start.data(), rows_.items.data(), updates_.data()};
  }

  /// The block that variables i and j share, in either order.
  [[nodiscard]] Index block(Index i, Index j) const {
    const auto [row, column] = std::minmax(i, j);
    Index at = rows_.start[row];
    if (rows_.start[row + 1] - at > 8) return search(row, column);
    while (rows_.items[at] < column) ++at;
    assert(at < rows_.start[row + 1] && rows_.items[at] == column);
    return at;
  }

  /// The tiles G(i, j), A(i, j) and -R(i, j).
  [[nodiscard]] Place gain(Index i, Index j) const { return place(i, 0, j, 0); }
  [[nodiscard]] Place jacobian(Index i, Index j) const { return place(i, 2, j, 0); }
  [[nodiscard]] Place covariance(Index i, Index j) const { return place(i, 2, j, 2); }

 private:
  [[nodiscard]] Place place(Index i, Index row, Index j, Index column) const;
  [[nodiscard]] Index search(Index row, Index column) const;
  void find_fill(Index size, const Lists<Index>& cliques);
  void find_updates();

  Lists<Index> rows_;  // for each variable: itself, then the later ones it shares a block with
  std::vector<Index> updates_;
};

}  // namespace gridlens
