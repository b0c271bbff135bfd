#pragma once

#include "gridlens/sparse/factors.hpp"

namespace gridlens {

/// Solves with A + B C B' on the factors of A, where B has a few sparse columns.
///
/// With A = U' D U, that matrix is U' (D + W C W') U, where W = inverse(U') B lies on the paths
/// from B's variables to the root. So Woodbury's formula applies to D alone, between the forward
/// and the backward substitution, and costs next to nothing.
class LowRankUpdate {
 public:
  struct Cell {
    Index column;
    Index variable;
    Quad value;
  };

  [[nodiscard]] bool empty() const { return inverse_.empty(); }
  [[nodiscard]] Index columns() const { return columns_; }
  void clear() { inverse_.clear(); }

  /// Takes B. Returns the diagonal of the inverse of B' inverse(A) B.
  std::vector<double> set_columns(const Factors& factors, Index columns,
                                  std::span<const Cell> cells);
  /// Takes the diagonal of C, which has no zero.
  void set_changes(std::span<const double> changes);

  /// The factors must be those that B was given with.
  void solve(const Factors& factors, std::span<Quad> in_place, Precision precision) const;

 private:
  Index columns_ = 0;
  std::vector<Index> path_;
  std::vector<Quad> reduced_;    // W, by variable of the path and then by column
  std::vector<Quad> scaled_;     // inverse(D) W
  std::vector<double> product_;  // B' inverse(A) B
  std::vector<double> inverse_;  // of that plus inverse(C)
};

}  // namespace gridlens
