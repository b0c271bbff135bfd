#include <array>
#include <utility>

#include "check.hpp"
#include "gridlens/estimation/flows.hpp"
#include "sample.hpp"

namespace testing {
namespace {

// One phase of the usual sample, with its ideal and stiff branches, loops and phase shifter.
Sample one_phase(unsigned seed, Index buses) {
  Sample sample(seed, buses);
  const PerUnitCircuit three = std::exchange(sample.circuit, {});
  PerUnitCircuit& one = sample.circuit;
  one.balanced = true;
  one.island.assign(buses, 0);
  one.reference_node = {0};
  one.reference_voltage = {1.02};
  sample.readings.add(kVoltage, kMagnitude, std::array{0}, 2e-3);
  for (Index bus = 0; bus < buses; ++bus) {
    one.load_from.push_back(bus);
    one.load_to.push_back(kNone);
    one.load_power.emplace_back(0);
    for (const PartTraits& part : {kReal, kImaginary})
      sample.readings.add(kLoadPower, part, std::array{bus}, 5e-3);
  }
  for (Index line = 0; line < count(three.impedance_block_size); ++line) {
    one.impedance_block_size.push_back(1);
    one.impedance.push_back(three.impedance[std::size_t{9} * line]);
    for (const Index entry : {6 * line, 6 * line + 1}) {
      const Index terminal = count(one.terminal_node);
      one.terminal_node.push_back(three.terminal_node[entry] / 3);
      one.entry_branch.push_back(line);
      one.entry_terminal.push_back(terminal);
      one.entry_weight.push_back(three.entry_weight[entry]);
      one.entry_polarity.push_back(three.entry_polarity[entry]);
      for (const PartTraits& part : {kReal, kImaginary})
        sample.readings.add(kTerminalPower, part, std::array{terminal}, 1e-2);
    }
  }
  sample.given = {1.02, kNaN, kNaN};
  for (Index k = 2; k < 2 * buses; ++k) sample.given.push_back(sample.uniform(0.01, 0.08));
  return sample;
}

TEST(the_decoupled_method_fits_true_values_and_a_copy_shares_its_factors) {
  for (unsigned seed = 0; seed < 10; ++seed) {
    const Sample sample = one_phase(seed, 30);
    const std::vector<double> values = sample.true_values();
    const SolverSettings settings{.decoupled = true, .base_angle = 0.05 * seed};
    Estimator estimator(sample.model());
    check(estimator.solve(values, {}, settings).factorizations == 1);
    const Summary summary = Estimator(estimator).solve(values, {}, settings);
    check(summary.status == Status::converged && summary.factorizations == 0);
    check_near(summary.objective, 0, 1e-6);
  }
}

TEST(the_decoupled_method_refuses_three_phases) {
  Sample sample(0, 10);
  sample.meter_injections();
  std::string why;
  try {
    Estimator(sample.model()).solve(sample.given, {}, {.decoupled = true});
  } catch (const std::invalid_argument& error) {
    why = error.what();
  }
  check(why.starts_with("the decoupled method"));
}

}  // namespace
}  // namespace testing
