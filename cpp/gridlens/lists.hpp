#pragma once

#include <numeric>

#include "gridlens/types.hpp"

namespace gridlens {

/// A list of lists, stored flat.
template <class Item>
struct Lists {
  std::vector<Index> start{0};
  std::vector<Item> items;

  [[nodiscard]] Index size() const { return count(start) - 1; }

  std::span<const Item> operator[](Index k) const {
    return {items.data() + start[k], items.data() + start[k + 1]};
  }

  /// Ends the list that holds the items pushed since the last call.
  void close() { start.push_back(count(items)); }

  /// Appends a whole list.
  void append(std::span<const Item> list) {
    items.insert(items.end(), list.begin(), list.end());
    close();
  }

  /// Takes `start[k + 1]` as the length of list k, and returns where each list is to be filled.
  std::vector<Index> make_room() {
    std::partial_sum(start.begin(), start.end(), start.begin());
    items.resize(start.back());
    return start;
  }
};

/// For each key, the positions at which it occurs. Negative keys are left out.
inline Lists<Index> positions_by_key(std::span<const Index> keys, Index key_count) {
  Lists<Index> found;
  found.start.assign(key_count + 1, 0);
  for (const Index key : keys) {
    if (key >= 0) ++found.start[key + 1];
  }
  std::vector<Index> next = found.make_room();
  for (Index k = 0; k < count(keys); ++k) {
    if (keys[k] >= 0) found.items[next[keys[k]]++] = k;
  }
  return found;
}

/// For each key, the lists that hold it. `key_of` gives an item's key.
template <class Item, class KeyOf>
Lists<Index> lists_by_key(const Lists<Item>& lists, Index key_count, KeyOf key_of) {
  Lists<Index> found;
  found.start.assign(key_count + 1, 0);
  for (const Item& item : lists.items) {
    if (const Index key = key_of(item); key >= 0) ++found.start[key + 1];
  }
  std::vector<Index> next = found.make_room();
  for (Index list = 0; list < lists.size(); ++list) {
    for (const Item& item : lists[list]) {
      if (const Index key = key_of(item); key >= 0) found.items[next[key]++] = list;
    }
  }
  return found;
}

}  // namespace gridlens
