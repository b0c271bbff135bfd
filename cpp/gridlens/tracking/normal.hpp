#pragma once

#include "gridlens/types.hpp"

namespace gridlens {

/// A value with its variance. Both are NaN if nothing is known.
struct Normal {
  double mean = kNaN;
  double variance = kNaN;
};

}  // namespace gridlens
