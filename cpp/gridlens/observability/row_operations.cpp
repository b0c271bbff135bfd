#include "gridlens/observability/row_operations.hpp"

namespace gridlens {
namespace {

constexpr Index kMostRemovedPivots = 200;

}  // namespace

void RowOperations::set_pivots(Index row_count, std::span<const Index> pivot_rows) {
  is_pivot_.assign(row_count, 0);
  for (const Index row : pivot_rows) is_pivot_[row] = 1;
}

// Repeats the operations on a column of the identity for each removed pivot row.
bool RowOperations::keeps_rank_without(std::span<const Index> removed) const {
  std::vector<Index> owners;
  std::ranges::copy_if(removed, std::back_inserter(owners),
                       [&](Index row) { return is_pivot_[row] != 0; });
  const Index columns = count(owners);
  if (columns == 0 || columns > kMostRemovedPivots) return columns == 0;

  std::vector<ExactRow> shares(1);  // the first is that of every row not yet reached
  std::vector<Index> place(is_pivot_.size());
  for (Index k = 0; k < columns; ++k) {
    place[owners[k]] = count(shares);
    shares.push_back({{k, {1}}});
  }
  ExactRow merged;
  for (std::size_t k = 0; k < rows_.size(); ++k) {
    const auto [row, pivot] = rows_[k];
    if (place[row] + place[pivot] == 0) continue;
    if (place[row] == 0) {
      place[row] = count(shares);
      shares.emplace_back();
      owners.push_back(row);
    }
    const auto ignore = [](Index, Index) {};
    combine(shares[place[row]], factors_[k][0], shares[place[pivot]], factors_[k][1], merged,
            ignore);
    shares[place[row]].assign(merged.begin(), merged.end());
  }

  for (const Index row : removed) shares[place[row]].clear();
  std::vector<ExactRow> left;
  for (const Index row : owners) {
    if (is_pivot_[row] == 0) left.push_back(std::move(shares[place[row]]));
  }
  return Echelon(std::move(left), columns).rank() == columns;
}

}  // namespace gridlens
