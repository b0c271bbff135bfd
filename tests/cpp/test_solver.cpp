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

TEST(the_log_has_a_row_for_each_iteration) {
  const Noisy noisy;
  for (const Loss loss : {Loss::squares, Loss::huber}) {
    Estimator estimator(noisy.sample.model());
    const Solution solved = estimator.estimate({noisy.values}, {.loss = loss});
    check(solved.status == Status::converged && count(solved.log) == solved.iterations);
    for (const Iteration& row : solved.log)
      check(row.attempt == Attempt::first && row.objective >= 0 && row.violation >= 0 &&
            row.length > 0 && row.length <= 1 && row.damping == 0);
    check(solved.log.front().stage == Stage::rough && solved.log.back().stage == Stage::exact);
    check(solved.log.front().algorithm == Algorithm::gauss_newton);
    check((solved.log.back().algorithm == Algorithm::interior_point) == (loss == Loss::huber));
    check(solved.log.back().objective == solved.objective && solved.log.back().step == solved.step);
  }
}

TEST(damped_steps_and_the_fading_prior_reach_the_optimum_of_plain_ones) {
  const Noisy noisy;
  for (const Loss loss : {Loss::squares, Loss::huber}) {
    Estimator estimator(noisy.sample.model());
    const Solution plain = estimator.estimate({noisy.values}, {.loss = loss});
    for (const double near : {0.0, 1.0}) {
      const Solution damped =
          estimator.estimate({noisy.values}, {.loss = loss,
                                              .gauss_newton = {.patience = 3},
                                              .interior_point = {.patience = 1},
                                              .damping = {.continue_below = near}});
      check(damped.status == Status::converged && damped.second_root == 0);
      check(damped.log.back().attempt == Attempt::fading_prior && damped.log.back().damping > 0);
      check_near(damped.objective, plain.objective, loss == Loss::squares ? 1e-6 : 1e-2);
    }
  }
}

// Along a step, the merit must fall at the rate that the Newton decrement gives.
TEST(the_decrement_is_the_slope_of_the_merit) {
  const Noisy noisy;
  const auto model = noisy.sample.model();
  Workspace work(*model, default_kernels());
  for (Index k = 0; k < count(work.snapshot.value); ++k) {
    const bool given = k < count(noisy.values);
    work.snapshot.value[k] = given ? noisy.values[k] : 0;
    work.snapshot.variance[k] = given ? squared(noisy.sample.readings.sigma[k]) : kInfinity;
  }
  KktSystem& system = work.system;
  system.load_injections(work.snapshot, 100);
  system.start_flat(0);
  system.measurements.load(work.snapshot, Stage::rough, system.state);
  system.prior.weight = 1e3;
  system.set_safeguards({.on = true, .voltage_damping = 10, .power_damping = 1}, work.snapshot);
  for (const Matrix matrix : {Matrix::gauss_newton, Matrix::full_hessian}) {
    system.find_step(matrix);
    work.trial.begin(system);
    check(work.trial.decrement() > 1e-3);
    check_near(work.trial.take(system, 1e-3).gain / work.trial.expected_gain(1e-3), 1, 2e-3);
    work.trial.take(system, 0.7);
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
                                   {.limits = {.false_alarm_rate = 0}},
                                   {.damping = {.factor = 1}},
                                   {.roots = {.band = -1}}})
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
