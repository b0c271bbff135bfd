#include "gridlens/estimation/flows.hpp"

#include "gridlens/network/voltage_law.hpp"

namespace gridlens {

std::vector<Complex> currents_driven_by(const Structure& structure,
                                        std::span<const Complex> voltages) {
  const Branches& branches = structure.branches;
  std::vector<Complex> currents(voltages.size());
  for (Index branch = 0; branch < count(currents); ++branch) {
    if (structure.current_of_branch(branch) != kNone) continue;
    Index other = branches.block(branch).first;
    for (const Complex y : branches.row(branches.admittance, branch))
      currents[branch] += y * voltages[other++];
  }
  return currents;
}

void add_terminal_currents(const Structure& structure, std::span<const Complex> in_branches,
                           std::span<Complex> drawn) {
  const PerUnitCircuit& circuit = structure.circuit;
  for (std::size_t k = 0; k < circuit.entry_terminal.size(); ++k) {
    const Index branch = structure.branches.live_branch[circuit.entry_branch[k]];
    if (branch != kNone)
      drawn[circuit.entry_terminal[k]] += std::conj(circuit.entry_weight[k]) * in_branches[branch];
  }
}

std::vector<Complex> masked(std::vector<Complex> powers, const std::vector<std::uint8_t>& open) {
  for (std::size_t k = 0; k < open.size(); ++k) {
    if ((open[k] & kActive) != 0) powers[k].real(kNaN);
    if ((open[k] & kReactive) != 0) powers[k].imag(kNaN);
  }
  return powers;
}

Complex Flows::value(Index unknown) const {
  const Index variable = model_->layout.variable(unknown);
  return variable == kNone ? 0.0 : state_->variables[variable].value;
}

std::vector<Complex> Flows::node_voltages() const {
  std::vector<Complex> voltages(model_->structure.circuit.node_count());
  for (Index node = 0; node < count(voltages); ++node) voltages[node] = value(node);
  return voltages;
}

std::vector<Complex> Flows::injection_currents() const {
  const Structure& structure = model_->structure;
  std::vector<Complex> currents(structure.injections.all.size());
  for (Index k = 0; k < count(currents); ++k) currents[k] = value(structure.injection_unknown(k));
  for (Index k = 0; k < count(model_->direct.origin); ++k) {
    const Injections::Injection& injection = structure.injections.all[model_->direct.origin[k]];
    const Complex u = value(injection.from) - value(injection.to);
    Complex power = state_->power[k];
    if (!structure.circuit.load_law.empty())
      power = load_power_at(structure.circuit, injection.first_load, power, u).power;
    currents[model_->direct.origin[k]] = u == 0.0 ? 0.0 : std::conj(power) * u / squared(u);
  }
  return currents;
}

std::vector<Complex> Flows::node_powers() const {
  const std::vector<Complex> currents = injection_currents();
  std::vector<Complex> powers(model_->structure.circuit.node_count());
  for (Index k = 0; k < count(currents); ++k) {
    const Injections::Injection& injection = model_->structure.injections.all[k];
    powers[injection.from] += value(injection.from) * std::conj(currents[k]);
    if (injection.to != kNone) powers[injection.to] -= value(injection.to) * std::conj(currents[k]);
  }
  return masked(std::move(powers), observability_->undetermined_nodes);
}

std::vector<Complex> Flows::load_powers() const {
  const Injections& injections = model_->structure.injections;
  const std::vector<Complex> currents = injection_currents();
  std::vector<Complex> powers(injections.of_load.size());
  for (Index load = 0; load < count(powers); ++load) {
    if (injections.of_load[load] == kNone) continue;
    const Injections::Injection& injection = injections.all[injections.of_load[load]];
    const Complex power = (value(injection.from) - value(injection.to)) *
                          std::conj(currents[injections.of_load[load]]);
    powers[load] =
        injection.loads == 1 || value(injection.from) == 0.0 ? power : Complex{kNaN, kNaN};
  }
  return masked(std::move(powers), observability_->undetermined_loads);
}

std::vector<Complex> Flows::branch_currents() const {
  const Structure& structure = model_->structure;
  std::vector<Complex> drops(structure.branches.branch_count());
  for (Index branch = 0; branch < count(drops); ++branch) {
    for (const Entry& entry : structure.branches.incidence[branch])
      drops[branch] += entry.weight * value(entry.at);
  }
  std::vector<Complex> currents = currents_driven_by(structure, drops);
  for (Index k = 0; k < count(structure.branch_currents.all); ++k)
    currents[structure.branch_currents.all[k].branch] = value(structure.branch_current_unknown(k));
  return currents;
}

std::vector<Complex> Flows::all_terminal_currents() const {
  const Structure& structure = model_->structure;
  const PerUnitCircuit& circuit = structure.circuit;
  std::vector<Complex> currents(circuit.terminal_node.size());
  add_terminal_currents(structure, branch_currents(), currents);
  for (std::size_t k = 0; k < circuit.shunt_row.size(); ++k) {
    if (circuit.live(circuit.terminal_node[circuit.shunt_row[k]]) == kNone) continue;
    currents[circuit.shunt_row[k]] +=
        circuit.shunt_value[k] * value(circuit.terminal_node[circuit.shunt_column[k]]);
  }
  for (Index k = 0; k < count(structure.parameters.terminals); ++k)
    currents[structure.parameters.terminals[k]] += value(structure.extra_unknown(k));
  return currents;
}

std::vector<Complex> Flows::terminal_currents() const {
  return masked(all_terminal_currents(), observability_->undetermined_terminals);
}

std::vector<Complex> Flows::terminal_powers() const {
  std::vector<Complex> powers = all_terminal_currents();
  for (std::size_t terminal = 0; terminal < powers.size(); ++terminal) {
    powers[terminal] =
        value(model_->structure.circuit.terminal_node[terminal]) * std::conj(powers[terminal]);
  }
  return masked(std::move(powers), observability_->undetermined_terminals);
}

std::vector<double> Flows::readings() const {
  const MeasurementSet& readings = model_->structure.readings;
  const MeasurementFunctions& functions = model_->functions;
  std::vector<double> values(readings.size());
  for (const auto& [reading, part] : model_->direct.rows) {
    values[reading] = readings.kind[reading].part().value(state_->power[part / 2]);
  }
  for (const MeasurementFunctions::Function& function : functions.all) {
    const Complex q = functions.value(function, state_->variables.data());
    for (Index row = function.first_row; row < function.end_row; ++row) {
      const Index reading = functions.row_reading[row];
      values[reading] = readings.kind[reading].part().value(q);
    }
  }
  values.resize(model_->structure.given_count);
  for (Index k = 0; k < count(values); ++k) {
    const bool open = !observability_->undetermined_readings.empty() &&
                      observability_->undetermined_readings[k] != 0;
    values[k] = open ? kNaN : (values[k] - readings.offset[k]) / readings.scale[k];
  }
  return values;
}

}  // namespace gridlens
