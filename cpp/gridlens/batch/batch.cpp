#include "gridlens/batch/batch.hpp"

#include <chrono>
#include <future>
#include <stdexcept>

namespace gridlens {
namespace {

// One reference snapshot, and enough others to fill the lanes of every width. A longer run would
// spread the reference snapshot's cost further, but the others would differ more from it.
constexpr Index kRunLength = 1 + 3 * kMostLanes;
constexpr Index kFewestInLanes = 3;
constexpr auto kPollInterval = std::chrono::milliseconds(50);

// Equal for snapshots that lack the same readings, and seldom otherwise.
std::uint64_t gaps_of(const Series& series, Index snapshot) {
  std::uint64_t hash = 0;
  for (const std::span<const double> row : {series.values[snapshot], series.sigmas[snapshot]}) {
    for (std::size_t k = 0; k < row.size(); ++k) {
      if (!(row[k] < kInfinity)) hash = (hash + k + 1) * 0x9E3779B97F4A7C15U;
    }
  }
  return hash;
}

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

// Solves snapshots that lack the same readings. The middle one is the reference snapshot, and the
// fallbacks then choose another. If few converge in lanes, they are too unlike each other, and the
// rest are solved singly.
void BatchSolver::solve_run(Worker& worker, std::vector<Index> pending, const Job& job) {
  const bool sigmas_vary = job.series.sigmas.stride != 0;
  Index poor_attempts = 0;
  while (!pending.empty() && !job.stopped) {
    const auto middle = pending.begin() + count(pending) / 2;
    const Summary summary = solve_alone(worker.estimator, job.series, *middle, job.settings);
    pending.erase(middle);
    if (count(pending) < kFewestInLanes || poor_attempts == 2) continue;
    if (summary.status != Status::converged) continue;
    if (!worker.simd_batch.set_reference_snapshot(worker.estimator, summary, sigmas_vary)) {
      ++poor_attempts;
      continue;
    }
    std::vector<Index> fallbacks;
    const Index width = worker.simd_batch.width();
    for (Index first = 0; first < count(pending) && !job.stopped; first += width) {
      const auto group = std::span(pending).subspan(first, std::min(width, count(pending) - first));
      worker.simd_batch.solve(job.series, group, job.settings, fallbacks);
    }
    poor_attempts += count(pending) - count(fallbacks) < kFewestInLanes ? 1 : 0;
    pending = std::move(fallbacks);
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
    std::vector<std::pair<std::uint64_t, Index>> run;
    for (auto k = static_cast<Index>(first); k < end; ++k)
      run.emplace_back(job.run_length > 1 ? gaps_of(job.series, k) : 0, k);
    std::ranges::sort(run);
    for (auto next = run.begin(); next != run.end();) {
      std::vector<Index> alike;
      for (const auto gaps = next->first; next != run.end() && next->first == gaps; ++next)
        alike.push_back(next->second);
      solve_run(*worker, std::move(alike), job);
    }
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
