#include "gridlens/batch/batch.hpp"

#include <chrono>
#include <future>
#include <map>
#include <stdexcept>

namespace gridlens {
namespace {

// One reference snapshot, and enough others to fill the lanes of every width. A longer run would
// spread the reference snapshot's cost further, but the others would differ more from it.
constexpr Index kRunLength = 1 + 3 * kMostLanes;
constexpr Index kFewestInLanes = 3;
constexpr auto kPollInterval = std::chrono::milliseconds(50);

Summary solve_alone(Estimator& estimator, const Series& series, Index snapshot,
                    const SolverSettings& settings) {
  const SnapshotInput input = series[snapshot];
  const Workspace& work = estimator.workspace();
  if (!input.limits.lower.empty()) {
    const Solution solution = estimator.estimate(input, settings);
    series.record(snapshot, solution, {work.system, work.snapshot, solution.state});
    return static_cast<const Summary&>(solution);
  }
  const Summary summary = estimator.solve(input.values, input.sigmas, settings);
  series.record(snapshot, summary, {work.system, work.snapshot, estimator.state()});
  return summary;
}

}  // namespace

// The middle snapshot is the reference, and the fallbacks then choose another. If few converge in
// lanes, they are too unlike each other. After so many such attempts, the rest are returned.
std::vector<Index> BatchSolver::solve_in_lanes(Worker& worker, std::vector<Index> pending,
                                               Index poor_attempts, const Job& job) {
  while (count(pending) > kFewestInLanes && poor_attempts > 0 && !job.stopped) {
    const auto middle = pending.begin() + count(pending) / 2;
    const Index reference = *middle;
    const Summary summary = solve_alone(worker.estimator, job.series, reference, job.settings);
    pending.erase(middle);
    if (summary.status != Status::converged) continue;
    if (!worker.simd_batch.set_reference_snapshot(worker.estimator, summary, job.series, reference,
                                                  pending, job.settings)) {
      --poor_attempts;
      continue;
    }
    std::vector<Index> fallbacks;
    const Index width = worker.simd_batch.width();
    for (Index first = 0; first < count(pending) && !job.stopped; first += width) {
      const auto group = std::span(pending).subspan(first, std::min(width, count(pending) - first));
      worker.simd_batch.solve(job.series, group, job.settings, fallbacks);
    }
    poor_attempts -= count(pending) - count(fallbacks) < kFewestInLanes ? 1 : 0;
    pending = std::move(fallbacks);
  }
  return pending;
}

// Tries all the snapshots together, then those that lack the same readings, and then each alone.
void BatchSolver::solve_run(Worker& worker, std::vector<Index> run, const Job& job) {
  if (count(run) > kFewestInLanes && !job.series.have_same_gaps(run[0], run))
    run = solve_in_lanes(worker, std::move(run), 1, job);
  std::map<std::uint64_t, std::vector<Index>> by_gaps;
  for (const Index k : run)
    by_gaps[count(run) > kFewestInLanes ? job.series.gaps_of(k) : 0].push_back(k);
  for (auto& [gaps, alike] : by_gaps) {
    for (const Index k : solve_in_lanes(worker, std::move(alike), 2, job)) {
      if (!job.stopped) solve_alone(worker.estimator, job.series, k, job.settings);
    }
  }
}

void BatchSolver::work(std::unique_ptr<Worker>& worker, const Estimator& like, Job& job) const {
  if (worker == nullptr || worker->estimator.model() != like.model())
    worker =
        std::make_unique<Worker>(Estimator(like.model(), like.kernels()), SimdBatch(*kernels_));
  worker->estimator.set_topology(like.topology());
  while (!job.stopped) {
    const std::int64_t first = std::int64_t{job.next_run++} * job.run_length;
    const std::int64_t end = std::min<std::int64_t>(first + job.run_length, job.series.size());
    if (first >= end) return;
    std::vector<Index> run(end - first);
    std::iota(run.begin(), run.end(), static_cast<Index>(first));
    solve_run(*worker, std::move(run), job);
  }
}

bool BatchSolver::solve(const Estimator& like, const Series& series, const SolverSettings& settings,
                        Index threads, const std::function<bool()>& interrupted) {
  if (series.size() == 0) return true;
  const std::size_t nodes = like.model()->structure.circuit.node_count();
  if (threads < 1 || series.voltages.size() / series.size() > nodes)
    throw std::invalid_argument("there must be a thread, and no more voltages than nodes");
  Job job{series, settings, SimdBatch::suits(*like.model(), settings) ? kRunLength : 1};
  job.settings.start = Start::flat;
  threads = std::min(threads, (series.size() - 1) / job.run_length + 1);
  workers_.resize(std::max(count(workers_), threads));

  // A future waits for its thread in its destructor, and by then the others must have been stopped.
  std::vector<std::future<void>> tasks;
  try {
    for (Index k = 0; k < threads; ++k)
      tasks.push_back(std::async(std::launch::async, [&, k] { work(workers_[k], like, job); }));
    for (std::future<void>& task : tasks) {
      while (task.wait_for(kPollInterval) != std::future_status::ready) {
        if (!job.stopped && interrupted && interrupted()) job.stopped = true;
      }
      task.get();
    }
  } catch (...) {
    job.stopped = true;
    throw;
  }
  return !job.stopped;
}

}  // namespace gridlens
