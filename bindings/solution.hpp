#pragma once

#include "arrays.hpp"
#include "gridlens/batch/series.hpp"

namespace gridlens::bindings {

using Optional = std::optional<Array<double>>;

struct TimedSolution : Solution {
  double seconds;  // in the core
};

/// An array of one dimension is the row of every snapshot.
inline SnapshotRows rows_of(const Optional& array, py::ssize_t snapshots) {
  if (!array) return {};
  if (array->ndim() == 1) return {array->data(), static_cast<std::size_t>(array->size()), 0};
  if (array->ndim() != 2 || array->shape(0) != snapshots)
    throw std::invalid_argument("there must be one row, or one for each snapshot");
  const auto width = static_cast<std::size_t>(array->shape(1));
  return {array->data(), width, width};
}

}  // namespace gridlens::bindings
