#include "gridlens/solvers/known_state.hpp"

#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

constexpr Complex kUnknown{kNaN, kNaN};

bool is_known(Complex value) { return std::isfinite(squared(value)); }

Complex item(const std::vector<Complex>& values, Index k) {
  return k < count(values) ? values[k] : kUnknown;
}

Complex voltage_at(const KnownState& known, Index node) {
  if (node == kNone) return 0;
  const Complex voltage = item(known.node_voltages, node);
  return voltage == 0.0 ? kUnknown : voltage;
}

void put(Workspace& work, Index unknown, Complex value) {
  const Index variable = work.model->layout.variable(unknown);
  if (variable == kNone || work.topology().variable_island[variable] == kNone) return;
  if (is_known(value)) work.system.state.variables[variable].value = value;
}

// For each island, the rotation that puts the known state's source where the flat start has it.
// An island whose voltage angles are read needs none, since a warm start aligns itself with those.
std::vector<Complex> rotations_to_flat(const Workspace& work, const KnownState& known) {
  std::vector<Complex> rotations(work.topology().island_count, 1.0);
  for (const Structure::Reference& reference : work.topology().references) {
    const Index island = work.topology().island[reference.node];
    if (reference.relative || work.observability->angle_references[island].voltage_angles) continue;
    const Complex voltage = voltage_at(known, reference.node);
    if (is_known(voltage)) rotations[island] = std::polar(1.0, reference.angle - std::arg(voltage));
  }
  return rotations;
}

// A branch's current is that of a terminal which no other branch shares.
void put_branch_currents(Workspace& work, const KnownState& known) {
  const Structure& structure = work.structure();
  const PerUnitCircuit& circuit = structure.circuit;
  for (Index entry = 0; entry < count(circuit.entry_terminal); ++entry) {
    const Index branch = structure.branches.of_entry[entry];
    if (branch == kNone || structure.current_of_branch(branch) == kNone) continue;
    const Index terminal = circuit.entry_terminal[entry];
    if (structure.branches.entries_at_terminal[terminal].size() > 1) continue;
    put(work, structure.current_of_branch(branch),
        item(known.terminal_currents, terminal) / std::conj(circuit.entry_weight[entry]));
  }
}

// An injection's power is its node's if it is alone there, and else the sum of its load phases'.
void put_injections(Workspace& work, const KnownState& known) {
  const Injections& injections = work.structure().injections;
  std::vector<Complex> powers(injections.size());
  for (Index load = 0; load < count(injections.of_load); ++load) {
    if (const Index k = injections.of_load[load]; k != kNone)
      powers[k] += item(known.load_powers, load);
  }
  for (Index k = 0; k < injections.size(); ++k) {
    const Injection& injection = injections[k];
    const Complex across = voltage_at(known, injection.from) - voltage_at(known, injection.to);
    if (injection.to == kNone && injections.at_node[injection.from].size() == 1)
      powers[k] = item(known.node_powers, injection.from);
    if (!is_known(across)) powers[k] = kUnknown;
    if (injection.coupled)
      put(work, work.structure().injection_unknown(k), std::conj(powers[k] / across));
  }
  const auto& origin = work.model->direct.origin;
  for (Index k = 0; k < count(origin); ++k) {
    if (is_known(powers[origin[k]])) work.system.state.power[k] = powers[origin[k]];
  }
}

}  // namespace

void adopt(Workspace& work, const KnownState& known) {
  initialize(work, Start::given, {});
  const std::vector<Complex> to_flat = rotations_to_flat(work, known);
  std::vector<Complex> to_known(to_flat.size());
  std::ranges::transform(to_flat, to_known.begin(), [](Complex by) { return std::conj(by); });
  work.system.rotate(to_known);
  for (Index node = 0; node < work.structure().circuit.node_count(); ++node)
    put(work, node, voltage_at(known, node));
  put_branch_currents(work, known);
  put_injections(work, known);
  work.system.rotate(to_flat);
  if (known.terminal_currents.empty()) work.system.meet_network();
}

}  // namespace gridlens
