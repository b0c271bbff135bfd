#include <algorithm>
#include <thread>

#include "check.hpp"
#include "gridlens/batch/batch.hpp"
#include "gridlens/estimation/flows.hpp"
#include "sample.hpp"

namespace testing {
namespace {

// Noisy snapshots of a network whose every load is metered twice, and one with nothing read.
struct Day {
  static constexpr Index kSnapshots = 60;
  static constexpr Index kBlank = 37;

  Day() : sample(2, 12) {
    sample.meter_injections();
    for (Index terminal = 0; terminal < 9; ++terminal) {
      const Index at[] = {terminal};
      sample.readings.add(kTerminalPower, terminal % 2 == 0 ? kReal : kImaginary, at, 0.01);
    }
    sample.readings.add(kVoltage, kMeanMagnitude, std::array{30, kNone, 31, kNone, 32}, 1e-3);
    const std::vector<double> truth = sample.true_values();
    for (Index k = 0; k < kSnapshots; ++k) {
      for (const double x : sample.noisy(truth)) values.push_back(k == kBlank ? kNaN : x);
    }
    rows = {values.data(), truth.size(), truth.size()};
  }

  std::vector<Complex> solve(BatchSolver& solver, const Estimator& like, Index threads) {
    std::vector<Complex> voltages(kSnapshots * sample.circuit.island.size());
    check(solver.solve(like, {.values = rows, .summaries = summaries, .voltages = voltages}, {},
                       threads));
    return voltages;
  }

  Sample sample;
  std::vector<double> values;
  SnapshotRows rows;
  std::vector<Summary> summaries = std::vector<Summary>(kSnapshots);
};

TEST(threads_and_lanes_of_every_width_match_single_solves) {
  Day day;
  Estimator alone(day.sample.model());
  for (const char* name : {"portable", "avx2", "avx512"}) {
    if (lane_kernels(name) == nullptr) continue;
    BatchSolver solver(*lane_kernels(name));
    const std::vector<Complex> voltages = day.solve(solver, alone, 3);
    check(std::ranges::count(day.summaries, 0, &Summary::factorizations) > Day::kSnapshots / 2,
          "few snapshots went by lanes");
    check(day.summaries[Day::kBlank].status == Status::not_observable);
    for (Index k = 0; k < Day::kSnapshots; ++k) {
      if (alone.solve(day.rows[k], {}, {}).status != Status::converged) continue;
      const auto expected =
          Flows(*alone.model(), alone.state(), *alone.observability()).node_voltages();
      for (std::size_t node = 0; node < expected.size(); ++node)
        check_near(std::abs(voltages[k * expected.size() + node] - expected[node]), 0, 1e-7);
    }
    check(day.solve(solver, alone, 1).back() == voltages.back());
  }
}

#if defined(__x86_64__) && defined(__linux__)
TEST(kernels_are_offered_where_the_compiler_finds_their_instructions) {
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = __builtin_cpu_supports("avx512f");
  check((avx2_kernels() != nullptr) == avx2);
  check((lane_kernels("avx2") != nullptr) == avx2);
  check((lane_kernels("avx512") != nullptr) == avx512);
}
#endif

TEST(threads_solve_on_copies_of_one_estimator) {
  Day day;
  Estimator first(day.sample.model());
  std::vector<double> values(day.rows[0].begin(), day.rows[0].end());
  values[8] = kNaN;  // so that the copies share an analysis of observability too
  const double expected = first.solve(values, {}, {}).objective;
  std::vector<Estimator> copies(3, first);
  std::vector<double> found(copies.size());
  std::vector<std::thread> threads;
  for (std::size_t k = 0; k < copies.size(); ++k) {
    threads.emplace_back([&, k] {
      copies[k].solve(day.rows[1], {}, {});
      found[k] = copies[k].solve(values, {}, {}).objective;
    });
  }
  for (std::thread& thread : threads) thread.join();
  for (const double objective : found) check(objective == expected);
}

TEST(threads_hand_an_exception_to_the_caller) {
  Day day;
  day.rows.width -= 1;
  BatchSolver solver;
  check(is_refused([&] { day.solve(solver, Estimator(day.sample.model()), 2); }));
}

}  // namespace
}  // namespace testing
