#pragma once

#include <stdexcept>
#include <string>

#include "gridlens/types.hpp"

namespace gridlens {

inline void require_valid(bool valid, const char* what) {
  if (!valid) throw std::invalid_argument(std::string("invalid ") + what);
}

inline bool all_within(std::span<const Index> numbers, Index lowest, Index limit) {
  return std::ranges::all_of(numbers, [=](Index k) { return lowest <= k && k < limit; });
}

template <class First, class... Others>
bool same_size(const First& first, const Others&... others) {
  return ((first.size() == others.size()) && ...);
}

}  // namespace gridlens
