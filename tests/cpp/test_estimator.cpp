#include <algorithm>
#include <functional>

#include "check.hpp"
#include "gridlens/estimation/flows.hpp"
#include "sample.hpp"

namespace testing {
namespace {

Flows flows_of(const Estimator& estimator) {
  return {*estimator.model(), estimator.state(), *estimator.observability()};
}

Sample fully_metered(unsigned seed, Index buses) {
  Sample sample(seed, buses);
  sample.meter_injections();
  sample.meter_everything();
  return sample;
}

TEST(exact_values_are_fitted_and_power_balances_at_every_node) {
  for (unsigned seed = 0; seed < 20; ++seed) {
    const Sample sample = fully_metered(seed, 30);
    Estimator estimator(sample.model());
    const Summary summary = estimator.solve(sample.true_values(), {}, {});
    check(summary.status == Status::converged);
    check_near(summary.objective, 0, 1e-9);
    std::vector<Complex> balance = flows_of(estimator).node_powers();
    const std::vector<Complex> terminals = flows_of(estimator).terminal_powers();
    for (std::size_t terminal = 0; terminal < terminals.size(); ++terminal)
      balance[sample.circuit.terminal_node[terminal]] += terminals[terminal];
    for (const Complex left : balance) check_near(std::abs(left), 0, 1e-7);
  }
}

TEST(all_kernels_reach_the_same_estimate) {
  Sample sample = fully_metered(3, 40);
  const std::vector<double> values = sample.noisy(sample.true_values());
  Estimator portable(sample.model(), portable_kernels());
  check(portable.solve(values, {}, {}).status == Status::converged);
  const std::vector<Complex> expected = flows_of(portable).node_voltages();
  for (const Kernels* kernels : all_kernels()) {
    Estimator other(sample.model(), *kernels);
    check(other.solve(values, {}, {}).status == Status::converged);
    const std::vector<Complex> got = flows_of(other).node_voltages();
    for (std::size_t k = 0; k < got.size(); ++k)
      check_near(std::abs(got[k] - expected[k]), 0, 1e-9);
  }
}

TEST(a_repeated_solve_allocates_nothing) {
  Sample sample = fully_metered(4, 40);
  const std::vector<double> truth = sample.true_values();
  std::vector<double> first = sample.noisy(truth);
  std::vector<double> second = sample.noisy(truth);
  first[8] = first[9] = second[8] = second[9] = kNaN;  // a load to infer
  Estimator estimator(sample.model());
  const long cold = allocations();
  check(estimator.solve(first, {}, {}).status == Status::converged);
  const long before = allocations();
  const Summary flat = estimator.solve(second, {}, {});
  const Summary warm = estimator.solve(first, sample.readings.sigma, {.start = Start::previous});
  const long after = allocations();
  check(flat.status == Status::converged && warm.status == Status::converged);
  check(before > cold, "the counter is not connected");
  check(after == before);
}

TEST(an_unmetered_load_is_unobservable_without_redundancy) {
  Sample sample(5, 12);
  sample.meter_injections();
  Estimator estimator(sample.model());
  std::vector<double> values = sample.given;
  values.back() = kNaN;
  check(estimator.solve(values, {}, {}).status == Status::not_observable);
  check(!estimator.unseen_nodes().empty());
  check(estimator.solve(sample.given, {}, {}).status == Status::converged);
}

TEST(extreme_values_give_a_status_and_no_exception) {
  Sample sample = fully_metered(6, 15);
  const std::vector<double> truth = sample.true_values();
  Estimator estimator(sample.model());
  for (const double extreme : {1e300, -1e300, 1e-300, 1e9, 0.0, kInfinity, kNaN}) {
    for (int trial = 0; trial < 10; ++trial) {
      std::vector<double> values = truth;
      std::vector<double> sigmas = sample.readings.sigma;
      (trial % 2 == 0 ? values : sigmas)[sample.below(count(values))] = extreme;
      const Summary summary = estimator.solve(values, sigmas, {.start = Start::previous});
      if (summary.status != Status::converged) continue;
      for (const Complex v : flows_of(estimator).node_voltages()) check(std::isfinite(std::abs(v)));
    }
  }
  check_near(estimator.solve(truth, {}, {}).objective, 0, 1e-9);
}

TEST(numbers_out_of_range_are_refused) {
  const std::vector<std::function<void(Sample&)>> faults{
      [](Sample& s) { s.circuit.terminal_node[0] = 999; },
      [](Sample& s) { s.circuit.entry_branch[0] = -1; },
      [](Sample& s) { s.circuit.impedance.pop_back(); },
      [](Sample& s) { s.circuit.load_to[4] = 999; },
      [](Sample& s) { s.circuit.island[5] = 2; },
      [](Sample& s) { s.circuit.reference_node[1] = 0; },
      [](Sample& s) { s.readings.items.items[0] = 999; },
      [](Sample& s) { s.readings.items.start[1] = 999; },
      [](Sample& s) { s.readings.kind[0] = Kind::of(kVoltage, kReal); },
      [](Sample& s) { s.readings.scale[0] = 0; },
  };
  for (const auto& fault : faults) {
    Sample sample(0, 8);
    sample.meter_injections();
    fault(sample);
    check(is_refused([&] { check(sample.model() != nullptr); }));
  }
}

// Limits on two thirds of the loads, which keep their readings.
TEST(limits_hold_and_cost_no_allocation) {
  for (const bool centred : {true, false}) {
    Sample sample = fully_metered(8, 20);
    const std::vector<double> values = sample.noisy(sample.true_values());
    std::vector<double> lower;
    std::vector<double> upper;
    for (Index k = 6; k < count(sample.given); k += k % 3 == 0 ? 1 : 2) {
      const std::vector<Index> items(sample.readings.items[k].begin(),
                                     sample.readings.items[k].end());
      sample.readings.add(sample.readings.kind[k], items, 0.01);
      lower.push_back(0.9 * sample.given[k]);
      upper.push_back(k % 5 == 0 ? kNaN : 1.01 * sample.given[k]);
    }
    sample.readings.limit_count = count(lower);
    Estimator estimator(sample.model());
    const SolverSettings settings{.max_iterations = 100, .barrier = {.centred = centred}};
    check(estimator.solve(values, {}, settings, {lower, upper}).status == Status::converged);
    const long before = allocations();
    const Summary summary = estimator.solve(values, {}, settings, {lower, upper});
    const long after = allocations();
    check(summary.status == Status::converged && after == before);
    const std::vector<double> estimates = flows_of(estimator).readings();
    for (std::size_t k = 0; k < lower.size(); ++k) {
      const double power = estimates[values.size() + k];
      check(power > lower[k] - 1e-9 && !(power > upper[k] + 1e-9));
      if (!centred && estimator.active_limits()[k] > 0) check_near(power, upper[k], 1e-6);
    }
    check(centred ||
          std::ranges::any_of(estimator.active_limits(), [](int side) { return side > 0; }));
  }
}

}  // namespace
}  // namespace testing
