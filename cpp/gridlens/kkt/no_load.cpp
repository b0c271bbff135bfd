// The linear solves that make a start: the no-load state, and the state under known currents.

#include "gridlens/kkt/system.hpp"

namespace gridlens {
namespace {

constexpr double kPenalty = 1e12;  // the admittance that fixes a source's voltage

struct LinearSystem {
  void add(Index equation, Index variable, Complex value) const {
    layout.jacobian(equation, variable).add(factors.blocks(), Tile::of(value, 0));
  }
  void fix(Index variable, Complex at) {
    add(variable, variable, kPenalty);
    rhs[variable].multiplier += kPenalty * at;
  }
  std::vector<Complex> solve() {
    for (const Index variable : layout.unconstrained) {
      layout.pattern.gain(variable, variable).add(factors.blocks(), Tile::of(1, 0));
      layout.pattern.covariance(variable, variable).add(factors.blocks(), Tile::of(-1, 0));
    }
    std::vector<Complex> values(rhs.size(), kNaN);
    if (!factors.factor()) return values;
    layout.swap_rows(rhs.data());
    factors.solve(rhs);
    std::ranges::transform(rhs, values.begin(), &Quad::value);
    return values;
  }

  const Layout& layout;
  Factors& factors;
  std::vector<Quad> rhs = std::vector<Quad>(layout.size());
};

LinearSystem network_equations(const Model& model, const Topology& topology, Factors& factors) {
  factors.reset(model.network.jacobian());
  LinearSystem system{model.layout, factors};
  DeviceEquations devices(model);
  devices.load(topology, 1e4);
  devices.assemble(system.rhs.data(), system.rhs.data(), factors.blocks());  // all of it zero
  return system;
}

// A balanced grid is solved without its shunts: unloaded, its charging would lift it far from any
// real state.
std::vector<Complex> unloaded(const Model& model, const Topology& topology, Factors& factors) {
  const PerUnitCircuit& circuit = model.structure.circuit;
  const Layout& layout = model.layout;
  LinearSystem system = network_equations(model, topology, factors);
  for (Index k = 0; k < count(topology.reference_node); ++k)
    system.fix(layout.variable(topology.reference_node[k]), topology.reference_voltage[k]);
  for (Index k = 0; circuit.balanced && k < count(circuit.shunt_value); ++k) {
    const Index row = layout.variable(circuit.terminal_node[circuit.shunt_row[k]]);
    const Index column = layout.variable(circuit.shunt_node(k));
    if (row != kNone && row == column) system.add(row, column, -circuit.shunt_value[k]);
  }
  return system.solve();
}

// Unequal taps in a loop drive a circulating current, which can depress every voltage of an
// unloaded grid. Solving for the logarithms of the magnitudes avoids that: they fit each branch's
// ratio, weighted by its admittance, and a small leakage draws them towards 1 pu.
std::vector<Complex> log_magnitudes(const Model& model, const Topology& topology,
                                    Factors& factors) {
  const Branches& branches = model.structure.branches;
  const Layout& layout = model.layout;
  std::vector<double> admittances;
  admittances.reserve(branches.impedance_blocks.size());
  for (const ImpedanceBlock& block : branches.impedance_blocks)
    admittances.push_back(std::min(block.largest_admittance, 1e8));
  std::fill_n(factors.blocks(), layout.pattern.block_count(), Block{});
  LinearSystem system{layout, factors};
  for (const Devices::Row& row : model.devices.rows) system.add(row.variable, row.variable, 1);
  for (const Index parameter : model.devices.parameters) system.add(parameter, parameter, 1);
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    const Index k = model.structure.current_index[branch];
    const bool deferred = k != kNone && model.structure.branch_currents[k].deferred;
    if (deferred && !topology.conducts(branch)) continue;
    const Index current = k == kNone || deferred ? kNone : model.current_variable(k);
    const auto nodes = branches.incidence[branch];
    const double y = admittances[branches.block_of[branch]];
    const Index a = layout.variable(nodes.front().at);
    const Index b = layout.variable(nodes.back().at);
    const double log_ratio =
        0.5 * std::log(squared(nodes.front().weight) / squared(nodes.back().weight));
    for (const auto& [node, sign] : {std::pair{a, 1.0}, std::pair{b, -1.0}}) {
      if (current == kNone) {
        system.add(node, a, sign * y);
        system.add(node, b, -sign * y);
        system.rhs[node].multiplier -= sign * y * log_ratio;
      } else {
        system.add(node, current, sign);
        system.add(current, node, sign);
      }
    }
    if (current == kNone) continue;
    system.add(current, current, -1 / y);
    system.rhs[current].multiplier = -log_ratio;
  }
  std::ranges::nth_element(admittances, admittances.begin() + count(admittances) / 2);
  const double leakage = 1e-3 * std::min(admittances[admittances.size() / 2], 1e3);
  for (Index node = 0; node < model.structure.circuit.node_count(); ++node) {
    if (layout.variable(node) != kNone)
      system.add(layout.variable(node), layout.variable(node), leakage);
  }
  for (const Index node : topology.reference_node) system.fix(layout.variable(node), 0);
  return system.solve();
}

}  // namespace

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

void KktSystem::meet_network() {
  flat_start_ = kNone;
  const Structure& structure = model_->structure;
  const Layout& layout = model_->layout;
  LinearSystem system = network_equations(*model_, *topology_, factors_[active_]);
  injections.subtract_currents(state, system.rhs.data());
  for (const Index variable : layout.unconstrained)
    system.rhs[variable].value = state.variables[variable].value;
  for (const Index node : topology_->reference_node)
    system.fix(layout.variable(node), layout.value(state.variables, node));
  const std::vector<Complex> met = system.solve();
  for (Index unknown = 0; unknown < structure.injection_unknown(0); ++unknown) {
    const Index variable = layout.variable(unknown);
    if (variable == kNone || topology_->variable_island[variable] == kNone) continue;
    if (std::isfinite(squared(met[variable]))) state.variables[variable].value = met[variable];
  }
}

}  // namespace gridlens
