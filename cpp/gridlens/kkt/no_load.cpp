#include "gridlens/kkt/no_load.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "gridlens/kkt/device_equations.hpp"

namespace gridlens {
namespace {

constexpr double kHolding = 1e12;  // the admittance that holds a source's voltage

struct LinearSystem {
  void add(Index equation, Index variable, Complex value) const {
    layout.pattern.jacobian(layout.row_of[equation], variable)
        .add(factors.blocks(), Tile::of(value, 0));
  }
  void hold(Index variable, Complex at) {
    add(variable, variable, kHolding);
    rhs[variable].multiplier += kHolding * at;
  }
  std::vector<Complex> solve() {
    for (const Index variable : layout.unconstrained) {
      layout.pattern.gain(variable, variable).add(factors.blocks(), Tile::of(1, 0));
      layout.pattern.covariance(variable, variable).add(factors.blocks(), Tile::of(-1, 0));
    }
    std::vector<Complex> values(rhs.size(), kNaN);
    if (!factors.factor()) return values;
    solve_with_swapped_rows(layout, factors, rhs);
    std::ranges::transform(rhs, values.begin(), &Quad::value);
    return values;
  }

  const Layout& layout;
  Factors& factors;
  std::vector<Quad> rhs = std::vector<Quad>(layout.size());
};

// A balanced grid is solved without its shunts: unloaded, its charging would lift it far from any
// real state.
std::vector<Complex> unloaded(const Model& model, const Topology& topology, Factors& factors) {
  const PerUnitCircuit& circuit = model.structure.circuit;
  const Layout& layout = model.layout;
  factors.reset(model.network.jacobian());
  LinearSystem system{layout, factors};
  DeviceEquations devices(model);
  devices.load(topology, 1e4);
  devices.assemble(system.rhs.data(), system.rhs.data(), factors.blocks());  // all of it zero
  for (Index k = 0; k < count(topology.reference_node); ++k) {
    system.hold(layout.variable(topology.reference_node[k]), topology.reference_voltage[k]);
  }
  for (std::size_t k = 0; circuit.balanced && k < circuit.shunt_value.size(); ++k) {
    const Index row = layout.variable(circuit.terminal_node[circuit.shunt_row[k]]);
    const Index column = layout.variable(circuit.terminal_node[circuit.shunt_column[k]]);
    if (row != kNone && row == column) system.add(row, column, -circuit.shunt_value[k]);
  }
  return system.solve();
}

// Unequal taps in a loop draw current, and can drag a whole unloaded grid down. Logarithms of
// voltages have no such loss: these meet each series branch's ratio as firmly as its admittance
// asks, and otherwise fall back towards 1 pu.
std::vector<Complex> log_magnitudes(const Model& model, const Topology& topology,
                                    Factors& factors) {
  const Branches& branches = model.structure.branches;
  const Layout& layout = model.layout;
  std::vector<double> largest_admittance;
  largest_admittance.reserve(branches.impedance_blocks.size());
  for (const Branches::ImpedanceBlock& block : branches.impedance_blocks)
    largest_admittance.push_back(std::min(block.largest_admittance, 1e8));
  std::fill_n(factors.blocks(), layout.pattern.block_count(), Block{});
  LinearSystem system{layout, factors};
  for (const Devices::Row& row : model.devices.rows) system.add(row.variable, row.variable, 1);
  for (const Index parameter : model.devices.parameters) system.add(parameter, parameter, 1);
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    Index branch_current = model.structure.branch_currents.of_branch[branch];
    if (branch_current != kNone && model.structure.branch_currents.all[branch_current].deferred) {
      if (!topology.conducts(branch)) continue;
      branch_current = kNone;
    }
    const auto nodes = branches.incidence[branch];
    const double y = largest_admittance[branches.block_of[branch]];
    const Index a = layout.variable(nodes.front().at);
    const Index b = layout.variable(nodes.back().at);
    const double rise =
        0.5 * std::log(squared(nodes.front().weight) / squared(nodes.back().weight));
    for (const auto& [node, sign] : {std::pair{a, 1.0}, std::pair{b, -1.0}}) {
      if (branch_current == kNone) {
        system.add(node, a, sign * y);
        system.add(node, b, -sign * y);
        system.rhs[node].multiplier -= sign * y * rise;
      } else {
        system.add(node, layout.variable(model.structure.branch_current_unknown(branch_current)),
                   sign);
        system.add(layout.variable(model.structure.branch_current_unknown(branch_current)), node,
                   sign);
      }
    }
    if (branch_current == kNone) continue;
    const Index current = layout.variable(model.structure.branch_current_unknown(branch_current));
    system.add(current, current, -1 / y);
    system.rhs[current].multiplier = -rise;
  }
  std::ranges::nth_element(largest_admittance,
                           largest_admittance.begin() + count(largest_admittance) / 2);
  const double pull = 1e-3 * std::min(largest_admittance[largest_admittance.size() / 2], 1e3);
  for (Index node = 0; node < model.structure.circuit.node_count(); ++node) {
    if (layout.variable(node) != kNone)
      system.add(layout.variable(node), layout.variable(node), pull);
  }
  for (const Index node : topology.reference_node) system.hold(layout.variable(node), 0);
  return system.solve();
}

}  // namespace

void solve_with_swapped_rows(const Layout& layout, const Factors& factors,
                             std::span<Quad> in_place) {
  const auto swap_rows = [&] {
    for (const auto& [a, b] : layout.swapped_rows)
      std::swap(in_place[a].multiplier, in_place[b].multiplier);
  };
  swap_rows();
  factors.solve(in_place);
  swap_rows();
}

std::vector<Complex> no_load_state(const Model& model, const Topology& topology, Factors& factors) {
  std::vector<Complex> state = unloaded(model, topology, factors);
  if (model.structure.circuit.balanced && !model.structure.branches.impedance_blocks.empty()) {
    const std::vector<Complex> logs = log_magnitudes(model, topology, factors);
    for (std::size_t k = 0; k < state.size(); ++k)
      state[k] *= std::exp(logs[k].real()) / std::sqrt(squared(state[k]));
    for (const Index current : model.layout.currents) state[current] = 0;
  }
  for (const Index dead : topology.dead_variables) state[dead] = 0;
  for (const Index parameter : model.devices.parameters) state[parameter] = 0;
  return state;
}

}  // namespace gridlens
