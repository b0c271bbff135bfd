#include "gridlens/sparse/pattern.hpp"

#include <cassert>
#include <stdexcept>

namespace gridlens {
namespace {

constexpr std::size_t kMostBlocks = std::size_t{1} << 28;  // what a Place can address
constexpr std::size_t kMostUpdates = std::size_t{1} << 31;
constexpr const char* kTooLarge = "the network is too large or too densely meshed to factor";

}  // namespace

Pattern::Pattern(Index size, const Lists<Index>& cliques) {
  find_fill(size, cliques);
  find_updates();
}

// A variable's row joins the cliques that start at it and the rows of its children in the
// elimination tree.
void Pattern::find_fill(Index size, const Lists<Index>& cliques) {
  std::vector<Index> first(cliques.size(), kNone);
  for (Index k = 0; k < cliques.size(); ++k) {
    if (!cliques[k].empty()) first[k] = std::ranges::min(cliques[k]);
  }
  const Lists<Index> starting_at = positions_by_key(first, size);
  std::vector<Index> first_child(size, kNone);
  std::vector<Index> sibling(size, kNone);
  std::vector<Index> seen_from(size, kNone);
  std::vector<Index> row;
  for (Index k = 0; k < size; ++k) {
    row.assign(1, k);
    seen_from[k] = k;
    const auto include = [&](std::span<const Index> others) {
      for (const Index other : others) {
        if (seen_from[other] != k) row.push_back(other);
        seen_from[other] = k;
      }
    };
    for (const Index clique : starting_at[k]) include(cliques[clique]);
    for (Index child = first_child[k]; child != kNone; child = sibling[child])
      include(rows_[child].subspan(1));
    std::ranges::sort(row);
    if (row.size() > 1) {
      sibling[k] = first_child[row[1]];
      first_child[row[1]] = k;
    }
    if (rows_.items.size() + row.size() > kMostBlocks) throw std::length_error(kTooLarge);
    rows_.append(row);
  }
}

// For each variable, the block of every pair i <= j of its later neighbours, by j and then by i.
void Pattern::find_updates() {
  std::size_t total = 0;
  for (Index k = 0; k < size(); ++k) total += rows_[k].size() * (rows_[k].size() - 1) / 2;
  if (total > kMostUpdates) throw std::length_error(kTooLarge);
  updates_.resize(total);

  Index* target = updates_.data();
  for (Index k = 0; k < size(); ++k) {
    const auto later = rows_[k].subspan(1);
    for (std::size_t i = 0; i < later.size(); ++i) {
      Index block = rows_.start[later[i]];
      for (std::size_t j = i; j < later.size(); ++j) {
        while (rows_.items[block] != later[j]) ++block;
        target[j * (j + 1) / 2 + i] = block;
      }
    }
    target += later.size() * (later.size() + 1) / 2;
  }
}

Index Pattern::search(Index row, Index column) const {
  const auto later = rows_[row];
  const auto found = std::ranges::lower_bound(later, column);
  assert(found != later.end() && *found == column);
  return rows_.start[row] + static_cast<Index>(found - later.begin());
}

Place Pattern::place(Index i, Index row, Index j, Index column) const {
  const Index within = i <= j ? 4 * row + column : 4 * column + row + 1;
  return {16U * static_cast<std::uint32_t>(block(i, j)) + static_cast<std::uint32_t>(within)};
}

}  // namespace gridlens
