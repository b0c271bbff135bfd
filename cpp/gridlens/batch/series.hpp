#pragma once

#include "gridlens/estimation/estimator.hpp"

namespace gridlens {

/// A table with a row for each snapshot. With a stride of zero, one row serves for all.
struct SnapshotRows {
  const double* data = nullptr;
  std::size_t width = 0;
  std::size_t stride = 0;

  std::span<const double> operator[](Index row) const { return {data + row * stride, width}; }
};

/// Many snapshots of one model, each row as Estimator::solve takes it, and room for the answers.
struct Series {
  SnapshotRows values;
  SnapshotRows sigmas = {};
  SnapshotRows lower = {};
  SnapshotRows upper = {};

  std::span<Summary> summaries;  // one for each snapshot
  /// For each snapshot, those of the first so many nodes. NaN where it has not converged.
  std::span<Complex> voltages;

  [[nodiscard]] Index size() const { return count(summaries); }
  SnapshotInput operator[](Index k) const { return {values[k], sigmas[k], {lower[k], upper[k]}}; }

  void record(Index snapshot, const Summary& summary, const Model& model,
              const State& state) const {
    summaries[snapshot] = summary;
    const std::size_t width = voltages.size() / summaries.size();
    const std::span<Complex> row = voltages.subspan(snapshot * width, width);
    const bool converged = summary.status == Status::converged;
    for (Index node = 0; node < count(row); ++node)
      row[node] = converged ? model.layout.value(state.variables, node) : Complex{kNaN, kNaN};
  }
};

}  // namespace gridlens
