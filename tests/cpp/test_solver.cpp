#include <algorithm>
#include <array>

#include "check.hpp"
#include "gridlens/estimation/flows.hpp"
#include "sample.hpp"

namespace testing {
namespace {

struct Noisy {
  Noisy() : sample(4, 20) {
    sample.meter_injections();
    sample.meter_everything();
    values = sample.noisy(sample.true_values());
  }

  Sample sample;
  std::vector<double> values;
};

TEST(the_log_has_a_row_for_each_iteration_and_tracing_changes_no_bit) {
  const Noisy noisy;
  for (const Loss loss : {Loss::squares, Loss::huber}) {
    Estimator estimator(noisy.sample.model());
    const Solution untraced = estimator.estimate({noisy.values}, {.loss = loss});
    const Solution traced = estimator.estimate({noisy.values}, {.loss = loss, .trace = true});
    check(traced.status == Status::converged && count(traced.log) == traced.iterations);
    check(untraced.iterations == traced.iterations && untraced.objective == traced.objective);
    check(std::isnan(untraced.log.front().objective) && untraced.log.back().step == untraced.step);
    for (const Iteration& row : traced.log)
      check(row.attempt == Attempt::first && row.objective >= 0 && row.length > 0 &&
            row.length <= 1);
    check(traced.log.front().stage == Stage::rough && traced.log.back().stage == Stage::exact);
    check(traced.log.front().algorithm == Algorithm::gauss_newton);
    check((traced.log.back().algorithm == Algorithm::interior_point) == (loss == Loss::huber));
    check(loss == Loss::huber || traced.log.back().objective == traced.objective);
  }
}

TEST(the_log_shows_each_retry) {
  Noisy noisy;
  Estimator estimator(noisy.sample.model());
  check(estimator.solve(noisy.values, {}, {}).status == Status::converged);
  noisy.values[0] += 0.01;
  std::vector<double> sigmas = noisy.sample.readings.sigma;
  sigmas[0] = 0;
  const Summary summary =
      estimator.solve(noisy.values, sigmas, {.max_iterations = 1, .start = Start::previous});
  check(summary.status == Status::iteration_limit);
  check(std::ranges::equal(
      estimator.log(), std::array{Attempt::first, Attempt::flat_start, Attempt::soft_constraints},
      {}, &Iteration::attempt));
}

TEST(thresholds_change_the_path_and_not_the_optimum) {
  const Noisy noisy;
  Estimator estimator(noisy.sample.model());
  const Summary usual = estimator.solve(noisy.values, {}, {});
  const Summary fresh =
      estimator.solve(noisy.values, {}, {.gauss_newton = {.refactor_above_unbalanced = 0}});
  check(fresh.factorizations >= fresh.iterations && fresh.factorizations > usual.factorizations);
  check_near(fresh.objective, usual.objective, 1e-6);
}

TEST(settings_out_of_range_are_refused) {
  const Noisy noisy;
  Estimator estimator(noisy.sample.model());
  for (const SolverSettings& settings :
       std::vector<SolverSettings>{{.tolerance = kNaN},
                                   {.max_iterations = 0},
                                   {.huber_threshold = 0},
                                   {.barrier = {.held = -1}},
                                   {.stalled_violation = 2},
                                   {.gauss_newton = {.min_length = 0}},
                                   {.interior_point = {.max_step = kNaN}},
                                   {.limits = {.false_alarm_rate = 0}}})
    check(is_refused([&] { estimator.solve(noisy.values, {}, settings); }));
}

TEST(the_moving_barrier_moves_only_the_limit_that_is_wrong) {
  Sample sample(8, 20);
  sample.meter_injections();
  std::vector<double> values = sample.given;
  for (const Index k : {6, 8})
    sample.readings.add(sample.readings.kind[k], std::array{k / 2}, 0.01);
  sample.readings.limit_count = 2;
  const std::array lower{0.3 * values[6], 0.8 * values[8]}, upper{0.6 * values[6], 1.2 * values[8]};
  Estimator estimator(sample.model());
  const Solution fixed = estimator.estimate({values, {}, {lower, upper}}, {});
  const Solution moved =
      estimator.estimate({values, {}, {lower, upper}}, {.limits = {.relax = true}});
  check(fixed.status == Status::converged && fixed.objective > 50 && fixed.upper.empty());
  check(moved.status == Status::converged && moved.objective < 14);
  check(moved.upper[0] > 0.85 * values[6] && moved.upper[1] == upper[1] &&
        std::ranges::equal(moved.lower, lower));
}

}  // namespace
}  // namespace testing
