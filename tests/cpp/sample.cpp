#include "sample.hpp"

#include <array>
#include <numbers>

#include "check.hpp"
#include "gridlens/estimation/flows.hpp"

namespace testing {

Sample::Sample(unsigned seed, Index buses) : random(seed) {
  circuit.island.assign(std::size_t{3} * buses, 0);
  const auto add_load = [&](Index from, Index to, Complex power) {
    circuit.load_from.push_back(from);
    circuit.load_to.push_back(to);
    circuit.load_power.push_back(power);
  };
  for (Index phase = 0; phase < 3; ++phase) {
    add_load(phase, kNone, 0);
    circuit.reference_node.push_back(phase);
    circuit.reference_voltage.push_back(std::polar(1.02, -2 * std::numbers::pi / 3 * phase));
  }
  for (Index bus = 1; bus < buses; ++bus) {
    const double scale = bus % 7 == 3 ? 0 : bus % 7 == 5 ? 1e-7 : 1;
    add_line(below(bus), bus, scale, bus == 2 ? std::polar(1.02, 0.05) : 1.0);
    if (bus % 6 == 0) add_line(below(bus), bus, 2, 1);
    for (Index phase = 0; phase < 3 && bus % 4 != 1; ++phase) {
      const Index to = bus % 3 == 0 ? 3 * bus + (phase + 1) % 3 : kNone;
      add_load(3 * bus + phase, to,
               Complex{uniform(1, 3), uniform(0.3, 1)} / static_cast<double>(buses));
    }
  }
}

void Sample::add_line(Index from, Index to, double scale, Complex ratio) {
  const Index first_branch = 3 * count(circuit.impedance_block_size);
  const Complex own = scale * Complex{uniform(4e-3, 8e-3), uniform(8e-3, 16e-3)};
  circuit.impedance_block_size.push_back(3);
  for (Index i = 0; i < 3; ++i) {
    for (Index j = 0; j < 3; ++j) circuit.impedance.push_back(i == j ? own : 0.3 * own);
    for (const Index side : {1, -1}) {
      const Index terminal = count(circuit.terminal_node);
      circuit.terminal_node.push_back(3 * (side > 0 ? from : to) + i);
      circuit.entry_branch.push_back(first_branch + i);
      circuit.entry_terminal.push_back(terminal);
      circuit.entry_weight.push_back(side > 0 ? ratio : -1.0);
      circuit.entry_polarity.push_back(side);
      circuit.shunt_row.push_back(terminal);
      circuit.shunt_column.push_back(terminal);
      circuit.shunt_value.emplace_back(0, 2e-3);
    }
  }
}

void Sample::meter_injections() {
  for (Index phase = 0; phase < 3; ++phase) {
    readings.add(kVoltage, kMagnitude, std::array{phase}, 2e-3);
    readings.add(kVoltage, kAngle, std::array{phase}, 1e-3);
    given.insert(given.end(), {std::abs(circuit.reference_voltage[phase]),
                               std::arg(circuit.reference_voltage[phase])});
  }
  for (Index load = 3; load < count(circuit.load_from); ++load) {
    const Complex power = circuit.load_power[load];
    readings.add(kLoadPower, kReal, std::array{load}, 0.05 * std::abs(power));
    readings.add(kLoadPower, kImaginary, std::array{load}, 0.05 * std::abs(power));
    given.insert(given.end(), {power.real(), power.imag()});
  }
}

void Sample::meter_everything() {
  const auto both = [&](const QuantityTraits& quantity, std::vector<Index> items, double sigma) {
    const bool power = quantity.dimension == Dimension::power;
    readings.add(quantity, power ? kReal : kMagnitude, items, sigma);
    readings.add(quantity, power ? kImaginary : kAngle, items, sigma);
  };
  const Index loads = count(circuit.load_from);
  const Index delta = 9;  // bus 3's first node
  readings.add(kVoltage, kMeanMagnitude, std::array{6, kNone, 7, kNone, 8}, 3e-3);
  readings.add(kVoltage, kMeanMagnitude, std::array{9, 10, 10, 11, 11, 9}, 3e-3);
  readings.add(kTerminalCurrent, kMeanMagnitude, std::array{6, 8, 10}, 5e-3);
  for (const PartTraits& part : {kMagnitude, kMeanMagnitude})
    readings.add(kTerminalPower, part, std::array{7, 9, 11}, 1e-2);
  both(kVoltage, {below(circuit.node_count())}, 3e-3);
  both(kVoltage, {delta, delta + 1}, 3e-3);
  both(kLoadCurrent, {3 + below(loads - 3)}, 1e-2);
  both(kLoadPower, {loads - 3, loads - 2, loads - 1}, 1e-2);
  both(kNodeCurrent, {delta}, 1e-2);
  both(kNodePower, {delta + 1}, 1e-2);
  both(kNodePower, {0, 1, 2}, 1e-2);
  for (const Index line : {1, 2, 5}) {  // the phase shifter, an ideal branch and an ordinary line
    both(kTerminalPower, {6 * line}, 1e-2);
    both(kTerminalPower, {6 * line + 1, 6 * line + 3, 6 * line + 5}, 1e-2);
    both(kTerminalCurrent, {6 * line + 3}, 5e-3);
  }
  readings.add(kTerminalCurrent, kMagnitude, std::array{Index{6 * 2 + 4}}, 5e-3);
}

void Sample::meter_power_factors() {
  const Index loads = count(circuit.load_from);
  readings.add(kLoadPower, kPowerFactor, std::array{loads - 3, loads - 2, loads - 1}, 2e-3);
  readings.add(kTerminalPower, kPowerFactor, std::array{Index{6 * 5 + 1}}, 2e-3);
}

std::shared_ptr<const Model> Sample::model() const {
  return std::make_shared<const Model>(circuit, readings, estimated);
}

std::vector<double> Sample::true_values() const {
  Estimator estimator(model());
  std::vector<double> values = given;
  values.resize(readings.size(), kNaN);
  check(estimator.solve(values, {}, {.tolerance = 1e-11}).status == Status::converged);
  return Flows(*estimator.model(), estimator.state(), *estimator.observability()).readings();
}

std::vector<double> Sample::noisy(std::vector<double> values) {
  for (std::size_t k = 0; k < values.size(); ++k)
    values[k] += readings.sigma[k] * uniform(-1.7, 1.7);
  return values;
}

std::vector<const Kernels*> all_kernels() {
  if (avx2_kernels() == nullptr) return {&portable_kernels()};
  return {&portable_kernels(), avx2_kernels()};
}

}  // namespace testing
