#pragma once

#include "gridlens/batch/lanes.hpp"
#include "gridlens/batch/series.hpp"

namespace gridlens {

/// Solves snapshots side by side in vector lanes, from the state and on the factors of one that
/// has been solved already: their *reference snapshot*.
///
/// Each lane's right-hand side is exact, so it ends at its own optimum. The factors are read once
/// for all lanes, and that is the saving. They have every reading that any of the snapshots has. A
/// lane's own weight for one, which is zero if it is missing, changes only its right-hand side.
class SimdBatch {
 public:
  explicit SimdBatch(const LaneKernels& kernels) : kernels_(&kernels) {}

  /// Whether this model can be solved in lanes at all, under these settings.
  static bool suits(const Model& model, const SolverSettings& settings);

  /// Takes the estimator's last solve, which is of snapshot `reference` and has converged, for
  /// these others. False if it is unsuitable. The estimator is then scratch, and must solve nothing
  /// until the batch is done.
  bool set_reference_snapshot(Estimator& estimator, const Summary& summary, const Series& series,
                              Index reference, std::span<const Index> others,
                              const SolverSettings& settings);

  /// Solves and records up to `width` snapshots. Those that converge too slowly or fail a check are
  /// added to `fallbacks` instead.
  void solve(const Series& series, std::span<const Index> snapshots, const SolverSettings& settings,
             std::vector<Index>& fallbacks);

  [[nodiscard]] Index width() const { return kernels_->width; }

 private:
  struct Lane {
    Snapshot snapshot;
    State state;
    Summary summary;
    std::shared_ptr<const ObservabilityResult> observability;
    bool in_lane = false;
  };

  bool fill_gaps(const Series& series, Index reference, std::span<const Index> others);
  void drop_limits_of_read_powers();
  void average_variances(const Series& series, std::span<const Index> others);
  bool factor(const SnapshotInput& input, bool reload, const SolverSettings& settings);
  bool hold_limits(const SolverSettings& settings);
  void copy_injections();
  void copy_functions();
  double* bundles(LargeVector<LaneLine>& store, std::size_t size) const;
  void initialize_lanes();
  bool load(Index lane, const SnapshotInput& input, const SolverSettings& settings);
  bool load_rows(Index lane);
  bool load_injections(Index lane);
  void iterate(const SolverSettings& settings);
  void unpack();
  bool finish(Lane& lane, const SolverSettings& settings);

  const LaneKernels* kernels_;
  Estimator* estimator_ = nullptr;
  Workspace* work_ = nullptr;
  LanesView view_{};

  bool barely_determined_ = false;
  bool weights_vary_ = false;
  std::shared_ptr<const ObservabilityResult> observability_;
  std::array<std::vector<double>, 4> filled_;  // the reference snapshot's input, without gaps
  State factored_state_;
  std::vector<Complex> factored_targets_;  // of each injection, or zero if it has none
  std::vector<double> leverages_;          // of each row
  std::vector<MeasurementEquations::Row> factored_rows_;
  std::vector<LaneInjection> injections_;
  std::vector<LaneFunction> functions_;
  std::vector<LaneTerm> terms_;
  std::vector<LaneFactor> forms_;
  std::vector<LaneRow> rows_;
  std::vector<Index> swapped_rows_;
  std::vector<std::uint8_t> is_current_;

  std::vector<Lane> lanes_;
  std::vector<Complex> lane_targets_, lane_variances_,
      lane_steepness_;  // by lane, then by injection
  LargeVector<LaneLine> state_, step_, powers_, targets_, variances_, steepness_, row_data_,
      scratch_;
};

}  // namespace gridlens
