#include "gridlens/formulation/injections.hpp"

#include <stdexcept>

namespace gridlens {

Injections::Injections(const PerUnitCircuit& circuit, const MeasurementSet& readings) {
  merge_loads(circuit, readings);
  Lists<Index> nodes;
  for (const Injection& injection : all) nodes.append(std::array{injection.from, injection.to});
  at_node = lists_by_key(nodes, circuit.node_count(), [](Index node) { return node; });
  mark_coupled(readings);
  if (!circuit.load_law.empty() && std::ranges::any_of(all, &Injection::coupled))
    throw std::invalid_argument("voltage laws need every load's power to be read on its own");
}

void Injections::merge_loads(const PerUnitCircuit& circuit, const MeasurementSet& readings) {
  const Index loads = count(circuit.load_from);
  std::vector<bool> metered(loads);
  for (Index k = 0; k < readings.size(); ++k) {
    if (readings.kind[k].site() != Site::load) continue;
    for (const Index load : readings.items[k]) metered[load] = true;
  }
  // A linked list of each node's unmetered injections.
  std::vector<Index> latest(circuit.node_count(), kNone);
  std::vector<Index> earlier;
  of_load.assign(loads, kNone);
  for (Index load = 0; load < loads; ++load) {
    const Index from = std::max(circuit.load_from[load], circuit.load_to[load]);
    const Index to = std::min(circuit.load_from[load], circuit.load_to[load]);
    if (from == to || circuit.live(from) != from || circuit.live(to) != to) continue;
    Index injection = metered[load] ? kNone : latest[from];
    while (injection != kNone && all[injection].to != to) injection = earlier[injection];
    if (injection == kNone) {
      injection = count(all);
      all.push_back({.from = from, .to = to, .first_load = load, .power = 0});
      earlier.push_back(latest[from]);
      if (!metered[load]) latest[from] = injection;
    }
    of_load[load] = injection;
    all[injection].loads += 1;
    all[injection].power += circuit.load_power[load];
  }
}

void Injections::mark_coupled(const MeasurementSet& readings) {
  for (Index k = 0; k < readings.size(); ++k) {
    const Kind kind = readings.kind[k];
    if (!kind.is_injection() || sole_injection(kind, readings.items[k]) != kNone) continue;
    for (const Index item : readings.items[k]) {
      if (kind.site() == Site::node) {
        for (const Index injection : at_node[item]) all[injection].coupled = true;
      } else if (of_load[item] != kNone) {
        all[of_load[item]].coupled = true;
      }
    }
  }
}

Index Injections::sole_injection(Kind kind, std::span<const Index> items) const {
  if (items.size() != 1 || !kind.is_rectangular_power()) return kNone;
  if (kind.site() == Site::load) return of_load[items[0]];
  if (kind.site() != Site::node || at_node[items[0]].size() != 1) return kNone;
  const Index injection = at_node[items[0]][0];
  return all[injection].to == kNone ? injection : kNone;
}

}  // namespace gridlens
