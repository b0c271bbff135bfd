#pragma once

#include <functional>

#include "gridlens/estimation/estimator.hpp"

namespace gridlens {

/// A table with a row for each snapshot. With a stride of zero, one row serves for all.
struct SnapshotRows {
  const double* data = nullptr;
  std::size_t width = 0;
  std::size_t stride = 0;

  std::span<const double> operator[](Index row) const { return {data + row * stride, width}; }
};

/// A snapshot and its state, with a system whose equations are loaded for them.
struct SolvedSnapshot {
  const KktSystem& system;
  const Snapshot& readings;
  const State& state;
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
  /// If given, each snapshot that converges is shown to this, on the thread that solved it.
  std::function<void(Index, const SolvedSnapshot&)> observer = nullptr;

  [[nodiscard]] Index size() const { return count(summaries); }
  SnapshotInput operator[](Index k) const { return {values[k], sigmas[k], {lower[k], upper[k]}}; }

  /// Equal for snapshots that lack the same readings, and seldom otherwise.
  [[nodiscard]] std::uint64_t gaps_of(Index snapshot) const {
    std::uint64_t hash = 0;
    for (const std::span<const double> row : {values[snapshot], sigmas[snapshot]}) {
      for (std::size_t k = 0; k < row.size(); ++k) {
        if (!(row[k] < kInfinity)) hash = (hash + k + 1) * 0x9E3779B97F4A7C15U;
      }
    }
    return hash;
  }
  [[nodiscard]] bool have_same_gaps(Index one, std::span<const Index> others) const {
    const std::uint64_t gaps = gaps_of(one);
    return std::ranges::all_of(others, [&](Index k) { return gaps_of(k) == gaps; });
  }

  void record(Index snapshot, const Summary& summary, const SolvedSnapshot& solved) const {
    summaries[snapshot] = summary;
    const std::size_t width = voltages.size() / summaries.size();
    const std::span<Complex> row = voltages.subspan(snapshot * width, width);
    if (summary.status != Status::converged) {
      std::ranges::fill(row, Complex{kNaN, kNaN});
      return;
    }
    solved.system.topology()->model->node_voltages(solved.state.variables, row);
    if (observer) observer(snapshot, solved);
  }
};

}  // namespace gridlens
