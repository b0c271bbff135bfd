#include <algorithm>

#include "check.hpp"
#include "gridlens/estimation/flows.hpp"
#include "sample.hpp"

namespace testing {
namespace {

TEST(the_derivative_of_the_scores_by_the_values_is_their_covariance) {
  Sample sample(11, 16);
  sample.meter_injections();
  sample.meter_everything();
  const std::vector<double> values = sample.true_values();
  const std::vector<double>& sigmas = sample.readings.sigma;
  Estimator estimator(sample.model());
  const auto linearized_at = [&](const std::vector<double>& at) {
    check(estimator.solve(at, {}, {.tolerance = 1e-11}).status == Status::converged);
    return estimator.linearize(State(estimator.state()), {at});
  };
  for (Index k = 0; k < count(values); k += 7) {
    std::vector<double> moved = values;
    moved[k] += 0.01 * sigmas[k];
    const std::vector<double> scores = linearized_at(moved).scores();
    Linearized model = linearized_at(values);
    const std::vector<double> column = model.score_column(k);
    for (std::size_t j = 0; j < column.size(); ++j) {
      check_near(100 * scores[j] * sigmas[j], column[j] * sigmas[j] * sigmas[k], 1e-3);
    }
    check_near(column[k] * squared(sigmas[k]), model.score_variances()[k] * squared(sigmas[k]),
               1e-7);
  }
}

TEST(responses_match_a_second_solve_and_the_covariance) {
  Sample sample(15, 16);
  sample.meter_injections();
  sample.meter_everything();
  std::vector<double> values = sample.true_values();
  values[values.size() - 3] = kNaN;
  const std::vector<double>& sigmas = sample.readings.sigma;
  std::vector<double> changes(values.size());
  std::vector<double> moved = values;
  for (Index k = 0; k < count(values); ++k)
    moved[k] += changes[k] = 1e-3 * sigmas[k] * sample.uniform(-1, 1);
  Estimator estimator(sample.model());
  const auto voltages_at = [&](const std::vector<double>& at) {
    check(estimator.solve(at, {}, {.tolerance = 1e-12}).status == Status::converged);
    return Flows(*estimator.model(), estimator.state(), *estimator.observability()).node_voltages();
  };
  const std::vector<Complex> after = voltages_at(moved);
  const std::vector<Complex> before = voltages_at(values);
  Linearized model = estimator.linearize(State(estimator.state()), {values});
  const std::vector<Complex> shifts = model.respond(changes, {}, {}).voltages;
  std::vector<Complex> weights(shifts.size());
  double weighted = 0;
  for (std::size_t node = 0; node < shifts.size(); ++node) {
    check_near(std::abs(after[node] - before[node] - shifts[node]), 0, 1e-10);
    weights[node] = {sample.uniform(-1, 1), sample.uniform(-1, 1)};
    weighted += dot(weights[node], shifts[node]);
  }
  const std::vector<double> scores = model.respond({}, weights, {}).scores;
  for (Index k = 0; k < count(values); ++k)
    weighted += std::isnan(values[k]) ? 0 : scores[k] * changes[k];
  check_near(weighted, 0, 1e-12);
  for (Index k = 0; k < count(values); ++k) {
    std::vector<double> unit(k + 1);
    unit[k] = 1;
    check_near(model.respond({}, {}, unit).estimates[k] / model.estimate_variances()[k], 1, 1e-5);
  }
}

TEST(redundancies_sum_to_the_degrees_of_freedom_and_flows_have_variances) {
  Sample sample(12, 25);
  sample.meter_injections();
  sample.meter_everything();
  const std::vector<double> values = sample.noisy(sample.true_values());
  Estimator estimator(sample.model());
  const Summary summary = estimator.solve(values, {}, {});
  const Linearized model = estimator.linearize(State(estimator.state()), {values});
  const std::vector<Complex> terminals = model.terminal_power_variances();
  const std::vector<Complex> loads = model.load_power_variances();
  const std::vector<Complex> currents = model.terminal_current_variances();
  const std::vector<Complex> voltages = model.voltage_variances();
  const MeasurementSet& readings = sample.readings;
  double redundancy = 0;
  for (Index k = 0; k < readings.size(); ++k) {
    redundancy += model.score_variances()[k] * squared(readings.sigma[k]);
    const std::string_view quantity = readings.kind[k].quantity().name;
    const std::vector<Complex>* table = quantity == kTerminalPower.name     ? &terminals
                                        : quantity == kLoadPower.name       ? &loads
                                        : quantity == kTerminalCurrent.name ? &currents
                                        : quantity == kVoltage.name         ? &voltages
                                                                            : nullptr;
    if (table == nullptr || readings.items[k].size() != 1) continue;
    const Complex both = (*table)[readings.items[k][0]];
    const bool first = !readings.kind[k].part().in_quadrature;
    check_near((first ? both.real() : both.imag()) / model.estimate_variances()[k], 1, 1e-6);
  }
  check_near(redundancy, summary.degrees_of_freedom, 1e-5);
}

TEST(a_minimal_set_is_all_critical_and_a_gap_gets_a_pseudo_measurement) {
  Sample sample(13, 3);
  sample.meter_injections();
  Estimator estimator(sample.model());
  const Criticality full = estimator.criticality({sample.given});
  check(full.observable() && full.pseudo_nodes.empty());
  check(std::ranges::count(full.critical_set, Criticality::kCritical) == count(sample.given));
  std::vector<double> fewer = sample.given;
  fewer.back() = kNaN;
  const Criticality lacking = estimator.criticality({fewer});
  check(!lacking.observable());
  check(lacking.pseudo_kinds == std::vector<std::uint8_t>{Criticality::kBusQ});
}

TEST(robust_losses_reject_a_gross_error) {
  for (const Loss loss : {Loss::absolute, Loss::huber}) {
    Sample sample(14, 16);
    sample.meter_injections();
    for (int copy = 0; copy < 3; ++copy) sample.meter_everything();
    const std::vector<double> truth = sample.true_values();
    std::vector<double> values = truth;
    const std::size_t bad = values.size() - 7;
    values[bad] += 1e4 * sample.readings.sigma[bad];
    Estimator estimator(sample.model());
    check(estimator.solve(values, {}, {.max_iterations = 100, .loss = loss}).status ==
          Status::converged);
    const auto estimates =
        Flows(*estimator.model(), estimator.state(), *estimator.observability()).readings();
    check_near(estimates[bad], truth[bad], 2 * sample.readings.sigma[bad]);
  }
}

}  // namespace
}  // namespace testing
