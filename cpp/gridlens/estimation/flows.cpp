#include "gridlens/estimation/flows.hpp"

#include "gridlens/estimation/currents.hpp"
#include "gridlens/network/voltage_law.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {

std::vector<Complex> masked(std::vector<Complex> powers,
                            std::span<const std::uint8_t> undetermined) {
  for (std::size_t k = 0; k < undetermined.size(); ++k) {
    if ((undetermined[k] & kActive) != 0) powers[k].real(kNaN);
    if ((undetermined[k] & kReactive) != 0) powers[k].imag(kNaN);
  }
  return powers;
}

State transferred(const Model& from, const State& state, const Model& to) {
  const Structure &old = from.structure, &now = to.structure;
  require_valid(old.circuit.node_count() == now.circuit.node_count() &&
                    old.injections.of_load == now.injections.of_load &&
                    old.branches.live_branch.size() == now.branches.live_branch.size() &&
                    old.parameters.size() == now.parameters.size() &&
                    old.parameters.terminals == now.parameters.terminals &&
                    from.direct.all.size() == to.direct.all.size(),
                "state");
  State made{std::vector<Quad>(to.layout.size()), std::vector<Complex>(state.power.size())};
  const auto put = [&](Index unknown, const Quad& quad) {
    if (to.layout.variable(unknown) != kNone) made.variables[to.layout.variable(unknown)] = quad;
  };
  const auto take = [&](Index unknown) {
    const Index variable = from.layout.variable(unknown);
    return variable == kNone ? Quad{} : state.variables[variable];
  };
  // The lines' matrices are symmetric, so the multipliers' conjugates follow as voltages do.
  std::vector<Complex> voltages(old.circuit.node_count()), multipliers(voltages.size());
  from.node_voltages(state.variables, voltages);
  for (Index node = 0; node < count(voltages); ++node)
    multipliers[node] = std::conj(take(node).multiplier);
  old.reduction.recover(std::span(multipliers));
  for (Index node = 0; node < count(voltages); ++node)
    put(node, {voltages[node], std::conj(multipliers[node])});

  const ObservabilityResult all_determined;
  const std::vector<Complex> currents = Flows(from, state, all_determined).branch_currents();
  for (Index given = 0; given < count(now.branches.live_branch); ++given) {
    const Index before = old.branches.live_branch[given], branch = now.branches.live_branch[given];
    if (before == kNone || branch == kNone) continue;
    put(now.current_of_branch(branch),
        {currents[before], take(old.current_of_branch(before)).multiplier});
  }
  for (Index k = 0; now.injection_unknown(k) < now.unknown_count(); ++k)
    put(now.injection_unknown(k), take(old.injection_unknown(k)));
  std::vector<Complex> powers(old.injections.size());
  for (Index k = 0; k < count(state.power); ++k) powers[from.direct.origin[k]] = state.power[k];
  for (Index k = 0; k < count(state.power); ++k) made.power[k] = powers[to.direct.origin[k]];
  return made;
}

std::vector<Complex> Flows::node_voltages() const {
  std::vector<Complex> voltages(model_->structure.circuit.node_count());
  model_->node_voltages(state_->variables, voltages);
  return voltages;
}

std::vector<Complex> Flows::injection_currents() const {
  const Structure& structure = model_->structure;
  std::vector<Complex> currents(structure.injections.all.size());
  for (Index k = 0; k < count(currents); ++k) currents[k] = value(structure.injection_unknown(k));
  for (Index k = 0; k < count(model_->direct.origin); ++k) {
    const Injection& injection = structure.injections[model_->direct.origin[k]];
    const Complex u = across(injection);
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
    const Injection& injection = model_->structure.injections[k];
    powers[injection.from] += value(injection.from) * std::conj(currents[k]);
    if (injection.to != kNone) powers[injection.to] -= value(injection.to) * std::conj(currents[k]);
  }
  return masked(std::move(powers), observability_->undetermined_nodes);
}

std::vector<Complex> Flows::filled_load_powers() const {
  const Injections& injections = model_->structure.injections;
  const std::vector<Complex>& rated = model_->structure.circuit.load_power;
  const std::vector<Complex> currents = injection_currents();
  std::vector<Complex> powers(injections.of_load.size());
  std::vector<bool> seen(currents.size());
  for (Index load = count(powers) - 1; load >= 0; --load) {
    const Index k = injections.of_load[load];
    const Complex u = k == kNone ? 0.0 : across(injections[k]);
    if (u == 0.0) continue;
    powers[load] =
        seen[k] ? rated[load] : u * std::conj(currents[k]) - (injections[k].power - rated[load]);
    seen[k] = true;
  }
  return powers;
}

std::vector<Complex> Flows::load_powers() const {
  const Injections& injections = model_->structure.injections;
  std::vector<Complex> powers = filled_load_powers();
  for (Index load = 0; load < count(powers); ++load) {
    const Index k = injections.of_load[load];
    if (k != kNone && injections[k].loads > 1 && across(injections[k]) != 0.0)
      powers[load] = {kNaN, kNaN};
  }
  return masked(std::move(powers), observability_->undetermined_loads);
}

std::vector<Complex> Flows::unknowns() const {
  std::vector<Complex> values(model_->structure.unknown_count());
  for (Index unknown = 0; unknown < count(values); ++unknown) values[unknown] = value(unknown);
  model_->structure.reduction.recover(std::span(values));
  return values;
}

std::vector<Complex> Flows::branch_currents() const {
  return find_branch_currents(model_->structure, unknowns());
}

std::vector<Complex> Flows::all_terminal_currents() const {
  std::vector<Complex> currents;
  find_terminal_currents(model_->structure, unknowns(), currents);
  return currents;
}

std::vector<Complex> Flows::terminal_currents() const {
  return masked(all_terminal_currents(), observability_->undetermined_terminals);
}

std::vector<Complex> Flows::terminal_powers() const {
  std::vector<Complex> powers = all_terminal_currents();
  const std::vector<Index>& nodes = model_->structure.circuit.terminal_node;
  const std::vector<Complex> voltages = node_voltages();
  for (Index k = 0; k < count(powers); ++k)
    powers[k] = (nodes[k] == kNone ? 0.0 : voltages[nodes[k]]) * std::conj(powers[k]);
  return masked(std::move(powers), observability_->undetermined_terminals);
}

std::vector<double> Flows::some_readings(Index first, Index end) const {
  const MeasurementSet& readings = model_->structure.readings;
  const MeasurementFunctions& functions = model_->functions;
  const auto is_wanted = [&](Index k) { return k >= first && k < end; };
  std::vector<double> values(end - first);
  for (const auto& [reading, slot] : model_->direct.rows) {
    if (is_wanted(reading)) values[reading - first] = component(state_->power[slot / 2], slot);
  }
  for (const MeasurementFunctions::Function& function : functions.all) {
    if (std::ranges::none_of(functions.readings_of(function), is_wanted)) continue;
    const Complex q = functions.value(function, state_->variables.data());
    for (const Index k : functions.readings_of(function)) {
      if (is_wanted(k)) values[k - first] = readings.kind[k].part().value(q);
    }
  }
  for (Index k = first; k < end; ++k)
    values[k - first] = (values[k - first] - readings.offset[k]) / readings.scale[k];
  const std::span<const std::uint8_t> undetermined = observability_->undetermined_readings;
  if (!undetermined.empty()) mask(values, undetermined.subspan(first, end - first));
  return values;
}

}  // namespace gridlens
