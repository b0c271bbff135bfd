#include "gridlens/formulation/structure.hpp"

#include <map>

#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

constexpr double kNoSigma = 1e6;  // in per unit: a way of writing "unknown"

PerUnitCircuit validated(PerUnitCircuit circuit, const MeasurementSet& readings,
                         const ParameterSet& estimated) {
  circuit.validate();
  readings.validate(circuit, estimated.size);
  return circuit;
}

Structure::Typical typical_sigmas(const MeasurementSet& readings) {
  std::vector<double> voltages;
  std::vector<double> powers;
  for (Index k = 0; k < readings.size(); ++k) {
    const double sigma = readings.sigma[k] * readings.scale[k];
    const double least = k < readings.size() - readings.limit_count ? kExactSigma : 1e-9;
    const Kind kind = readings.kind[k];
    if (!(sigma > least && sigma <= kNoSigma) || kind.is_angle() || kind.is_of(Dimension::other))
      continue;
    (kind.is_flow() ? powers : voltages).push_back(sigma);
  }
  const auto quantile = [](std::vector<double>& sigmas, double share, double otherwise) {
    if (sigmas.empty()) return otherwise;
    const auto place = sigmas.begin() + static_cast<Index>(share * count(sigmas));
    std::ranges::nth_element(sigmas, place);
    return *place;
  };
  return {quantile(voltages, 0.49, 1e-3), quantile(powers, 0.8, 0), quantile(powers, 0, 0)};
}

// Whatever a reading or a parameter involves stays as it is.
Reduction reduce(PerUnitCircuit& circuit, const MeasurementSet& readings,
                 const ParameterSet& estimated) {
  if (!circuit.reduce || circuit.branch_currents) return {};
  Reduction::Kept kept{std::vector<std::uint8_t>(circuit.node_count()),
                       std::vector<std::uint8_t>(circuit.terminal_node.size())};
  for (Index k = 0; k < readings.size(); ++k) {
    const Site site = readings.kind[k].site();
    if (site != Site::node && site != Site::terminal) continue;
    for (const Index item : readings.items[k]) {
      if (item != kNone) (site == Site::node ? kept.nodes : kept.terminals)[item] = 1;
    }
  }
  if (!estimated.effects.empty()) {
    const Branches branches(circuit);
    for (const ScaledTerm& term : estimated.terms(circuit, branches)) {
      if (term.equation == ScaledTerm::terminal_current) kept.terminals[term.row] = 1;
      if (term.equation != ScaledTerm::branch_voltage) continue;
      for (const Entry& entry : branches.incidence[term.row]) kept.nodes[entry.at] = 1;
    }
  }
  return {circuit, std::move(kept)};
}

}  // namespace

Structure::Structure(PerUnitCircuit circuit_in, MeasurementSet readings_in,
                     const ParameterSet& estimated)
    : circuit(validated(std::move(circuit_in), readings_in, estimated)),
      readings(std::move(readings_in)),
      given_count(readings.size()),
      first_limit(given_count - readings.limit_count),
      typical(typical_sigmas(readings)),
      reduction(reduce(circuit, readings, estimated)),
      branches(circuit),
      parameters(estimated, circuit, branches),
      branch_currents(
          choose_branch_currents(circuit, branches, parameters, readings, typical.voltage)),
      current_index(branches.branch_count(), kNone),
      injections(circuit, readings) {
  circuit.impedance = std::vector<Complex>();
  for (Index k = 0; k < count(branch_currents); ++k) current_index[branch_currents[k].branch] = k;
  std::map<Index, Index> first_of_group;
  for (Index k = 0; k < count(circuit.reference_node); ++k) {
    const Index node = circuit.reference_node[k];
    const Index group =
        circuit.reference_group.empty() ? circuit.island[node] : circuit.reference_group[k];
    const Index first = first_of_group.try_emplace(group, k).first->second;
    const Complex voltage = circuit.reference_voltage[k];
    references.push_back({readings.size(), node, std::arg(voltage), false});
    readings.add(quantities::kVoltage, parts::kAngle, std::array{node}, 0);
    if (first != k) {
      const double offset = std::arg(voltage * std::conj(circuit.reference_voltage[first]));
      references.push_back({readings.size(), node, offset, true});
      readings.add(quantities::kVoltageProduct, parts::kAngle,
                   std::array{node, circuit.reference_node[first]}, 0);
    }
  }
}

Structure::Structure(Structure like, const CircuitChange& change) : Structure(std::move(like)) {
  require_valid(same_size(change.entries, change.weights) &&
                    all_within(change.entries, 0, count(circuit.entry_weight)) &&
                    same_size(change.shunts, change.shunt_values) &&
                    all_within(change.shunts, 0, count(circuit.shunt_value)) &&
                    parameters.terms.empty(),
                "change");
  const auto replace = [&](Complex& value, Complex with, Index terminal) {
    require_valid(std::ranges::count(circuit.changing_terminals, terminal) > 0, "change");
    return std::exchange(value, with);
  };
  for (Index k = 0; k < count(change.shunts); ++k) {
    const Index entry = change.shunts[k];
    const Index terminal = circuit.shunt_row[entry];
    const Complex before = replace(circuit.shunt_value[entry], change.shunt_values[k], terminal);
    require_valid((before == 0.0) == (change.shunt_values[k] == 0.0) ||
                      branches.entries_at_terminal[terminal].empty(),
                  "change");
  }
  for (Index k = 0; k < count(change.entries); ++k) {
    const Index entry = change.entries[k], terminal = circuit.entry_terminal[entry];
    const Complex before = replace(circuit.entry_weight[entry], change.weights[k], terminal);
    require_valid((before == 0.0) == (change.weights[k] == 0.0), "change");
    const Index node = circuit.live_node(terminal), branch = branches.of_entry[entry];
    if (node == kNone) continue;
    const auto first = branches.incidence.items.begin() + branches.incidence.start[branch];
    const auto is_it = [&](const Entry& e) { return e.at == node && e.weight == before; };
    std::find_if(first, branches.incidence.items.end(), is_it)->weight = change.weights[k];
  }
}

Index Structure::node_of(Kind kind, std::span<const Index> items) const {
  const Site site = kind.site();
  for (const Index item : items) {
    Index node = site == Site::none ? parameters.node[item] : circuit.nodes_at(site, item).first;
    if (site == Site::load) {
      const Index injection = injections.of_load[item];
      node = injection == kNone ? kNone : injections[injection].from;
    }
    if (circuit.is_live(node)) return node;
  }
  return kNone;
}

}  // namespace gridlens
