// Estimates a three-bus line inside a simulation's loop, with no Python.
// See docs/guides/control.md.

#include <cstdio>
#include <gridlens/estimation/estimator.hpp>
#include <gridlens/estimation/flows.hpp>

using namespace gridlens;

namespace {

// A line is one series branch, driven by the difference of the voltages at its two ends.
void add_line(PerUnitCircuit& circuit, Index from, Index to, Complex impedance) {
  const Index branch = count(circuit.impedance_block_size);
  circuit.impedance_block_size.push_back(1);
  circuit.impedance.push_back(impedance);
  for (const auto& [node, sign] : {std::pair{from, 1}, std::pair{to, -1}}) {
    circuit.entry_branch.push_back(branch);
    circuit.entry_terminal.push_back(count(circuit.terminal_node));
    circuit.entry_weight.emplace_back(sign);
    circuit.entry_polarity.push_back(sign);
    circuit.terminal_node.push_back(node);
  }
}

constexpr Complex kImpedance{0.01, 0.03};

std::shared_ptr<const Model> make_model() {
  PerUnitCircuit circuit;
  circuit.balanced = true;
  circuit.island = {0, 0, 0};
  add_line(circuit, 0, 1, kImpedance);
  add_line(circuit, 1, 2, kImpedance);
  circuit.load_from = {0, 2};  // the source and the load
  circuit.load_to = {kNone, kNone};
  circuit.load_power = {0, 0};
  circuit.reference_node = {0};
  circuit.reference_voltage = {1};

  MeasurementSet readings;
  const Index head[] = {0}, tail[] = {2}, load[] = {1};
  readings.add(quantities::kVoltage, parts::kMagnitude, head, 0.002);
  readings.add(quantities::kVoltage, parts::kMagnitude, tail, 0.002);
  readings.add(quantities::kLoadPower, parts::kReal, load, 0.01);
  readings.add(quantities::kLoadPower, parts::kImaginary, load, 0.01);
  return std::make_shared<const Model>(std::move(circuit), std::move(readings));
}

}  // namespace

int main() {
  Estimator estimator(make_model());
  for (int step = 1; step <= 5; ++step) {
    // The simulation: a load that draws this current from a source at 1 pu.
    const Complex current = Complex{0.2, -0.05} * static_cast<double>(step);
    const Complex tail = 1.0 - 2.0 * kImpedance * current;
    const Complex power = tail * std::conj(current);

    const double values[] = {1, std::abs(tail), power.real(), power.imag()};
    const Summary summary = estimator.solve(values, {}, {.start = Start::previous});
    if (summary.status != Status::converged) return 1;
    const Flows flows(*estimator.model(), estimator.state(), *estimator.observability());
    const Complex middle = flows.node_voltages()[1];
    std::printf("load %.3f pu: the unmetered bus is at %.5f pu\n", power.real(), std::abs(middle));
    if (std::abs(middle - (1.0 - kImpedance * current)) > 1e-8) return 1;
  }
}
