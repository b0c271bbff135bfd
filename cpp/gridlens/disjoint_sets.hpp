#pragma once

#include <numeric>

#include "gridlens/types.hpp"

namespace gridlens {

class DisjointSets {
 public:
  explicit DisjointSets(Index size) : root_(size) { std::iota(root_.begin(), root_.end(), 0); }

  Index find(Index item) {
    while (root_[item] != item) item = root_[item] = root_[root_[item]];
    return item;
  }
  /// The root of `into` becomes the root of both.
  void merge(Index item, Index into) { root_[find(item)] = find(into); }

 private:
  std::vector<Index> root_;
};

}  // namespace gridlens
