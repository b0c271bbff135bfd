#pragma once

#include <atomic>
#include <functional>
#include <memory>

#include "gridlens/batch/simd_batch.hpp"

namespace gridlens {

/// Solves the snapshots of a series across threads and vector lanes.
///
/// The series is cut into runs by position alone, and each run is solved from a flat start by one
/// thread. So no answer depends on how many threads there are. The threads' memory is kept for
/// the next series. One solver serves one caller at a time.
class BatchSolver {
 public:
  explicit BatchSolver(const LaneKernels& kernels = default_lane_kernels()) : kernels_(&kernels) {}

  /// Solves on the model and topology of `like`, which is left as it is. A snapshot that fails has
  /// that in its summary. The calling thread asks `interrupted` several times a second, and if it
  /// says so the work is abandoned and this returns false.
  /// Throws what Estimator::solve does.
  bool solve(const Estimator& like, const Series& series, const SolverSettings& settings,
             Index threads, const std::function<bool()>& interrupted = {});

 private:
  struct Worker {
    Estimator estimator;
    SimdBatch simd_batch;
  };
  struct Job {
    const Series& series;
    SolverSettings settings;
    Index run_length;
    std::atomic<Index> next_run{0};
    std::atomic<bool> stopped{false};
  };

  void work(std::unique_ptr<Worker>& worker, const Estimator& like, Job& job) const;
  static void solve_run(Worker& worker, std::vector<Index> run, const Job& job);
  static std::vector<Index> solve_in_lanes(Worker& worker, std::vector<Index> pending,
                                           Index poor_attempts, const Job& job);

  const LaneKernels* kernels_;
  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace gridlens
