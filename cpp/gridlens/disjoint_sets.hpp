#pragma once

#include <numeric>
#include <vector>

#include "gridlens/types.hpp"

namespace gridlens {

class DisjointSets {
 public:
  explicit DisjointSets(Index size) : root_(size) { std::iota(root_.begin(), root_.end(), 0); }

  Index find(Index item) {
    while (root_[item] != item) item = root_[item] = root_[root_[item]];
    return item;
  }
  /// The leader of `into` leads both.
  void merge(Index item, Index into) { root_[find(item)] = find(into); }

 private:
  std::vector<Index> root_;
};

}  // namespace gridlens
