#pragma once

#include "gridlens/observability/echelon.hpp"

namespace gridlens {

/// What an Echelon did to its rows, which tells the rank of the matrix with some of them removed.
///
/// Each row that is no pivot ends as zero, so the operations express it by the pivot rows. The rank
/// stays if the rows that are left in this way involve the removed pivot rows independently.
class RowOperations {
 public:
  /// Row `row` became `keep` times itself, less `take` times row `pivot`.
  void add(Index row, Residue keep, Index pivot, Residue take) {
    rows_.push_back({row, pivot});
    factors_.push_back({keep, take});
  }
  void set_pivots(Index row_count, std::span<const Index> pivot_rows);

  /// Whether the rank is the same without these rows. If many of them are pivots, a new elimination
  /// is quicker, and this says no.
  [[nodiscard]] bool keeps_rank_without(std::span<const Index> removed) const;

 private:
  std::vector<std::array<Index, 2>> rows_;
  std::vector<std::array<Residue, 2>> factors_;
  std::vector<std::uint8_t> is_pivot_;
};

}  // namespace gridlens
