// The topological test of observability, which spares most networks the exact elimination.

#include "gridlens/disjoint_sets.hpp"
#include "gridlens/observability/observability.hpp"

namespace gridlens {
namespace {

constexpr int kMostSweeps = 12;

// Which halves are read at each place.
struct Known {
  Known(const Structure& structure, Presence present)
      : voltage(structure.circuit.node_count()),
        node_power(voltage.size()),
        flow(structure.circuit.terminal_node.size()),
        injection(structure.injections.all.size()) {
    for (Index k = 0; k < structure.given_count; ++k) {
      const auto items = structure.readings.items[k];
      const Kind kind = structure.readings.kind[k];
      const DecoupledHalf half = kind.half();
      if (present[k] == 0 || items.size() != 1 || half == kNeitherHalf) continue;
      if (kind.site() == Site::node) (kind.is_flow() ? node_power : voltage)[items[0]] |= half;
      if (kind.site() == Site::terminal) flow[items[0]] |= half;
      if (const Index sole = structure.injections.sole_injection(kind, items); sole != kNone)
        injection[sole] |= half;
    }
  }

  std::vector<std::uint8_t> voltage, node_power, flow, injection;
};

// Windings across two nodes, and branches of almost no impedance, need the full analysis.
bool is_simple(const Structure& structure) {
  const Branches& branches = structure.branches;
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    if (branches.incidence[branch].size() != 2) return false;
  }
  const auto is_stiff = [](const ImpedanceBlock& b) { return !(b.largest_admittance < 1e7); };
  const auto is_delta = [](const Injection& injection) { return injection.to != kNone; };
  return std::ranges::none_of(branches.impedance_blocks, is_stiff) &&
         std::ranges::none_of(structure.injections.all, is_delta);
}

// A known injection determines the flow out of its node's group, if all goes to one other group.
bool tie_by_injection(Index node, const Lists<Entry>& incidence, std::span<const Index> around,
                      DisjointSets& groups) {
  Index other = kNone;
  for (const Index branch : around) {
    for (const Entry& entry : incidence[branch]) {
      const Index group = groups.find(entry.at);
      if (group == groups.find(node)) continue;
      if (other != kNone && other != group) return false;
      other = group;
    }
  }
  if (other != kNone) groups.merge(node, other);
  return other != kNone;
}

}  // namespace

bool is_spanned(const Structure& structure, const Topology& topology, Presence present,
                std::span<const AngleReference> angle_references) {
  if (!structure.circuit.breaker_branch.empty() || !is_simple(structure)) return false;
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  Known known(structure, present);
  DisjointSets groups(circuit.node_count());
  for (Index terminal = 0; terminal < count(known.flow); ++terminal) {
    const auto entries = branches.entries_at_terminal[terminal];
    if (known.flow[terminal] != kBothHalves || entries.size() != 1) continue;
    const Index branch = branches.of_entry[entries[0]];
    if (branch != kNone)
      groups.merge(branches.incidence[branch][0].at, branches.incidence[branch][1].at);
  }
  for (Index node = 0; node < circuit.node_count(); ++node) {
    const auto unknown = std::ranges::count_if(structure.injections.at_node[node], [&](Index k) {
      return known.injection[k] != kBothHalves;
    });
    if (unknown > 1) return false;
    if (unknown == 0) known.node_power[node] = kBothHalves;
  }
  const Lists<Index> around =
      lists_by_key(branches.incidence, circuit.node_count(), [](Entry e) { return e.at; });
  bool tied = true;
  for (int sweep = 0; tied && sweep < kMostSweeps; ++sweep) {
    tied = false;
    for (Index node = 0; node < circuit.node_count(); ++node) {
      if (known.node_power[node] == kBothHalves)
        tied = tie_by_injection(node, branches.incidence, around[node], groups) || tied;
    }
  }

  for (const Index node : topology.reference_node) {
    if (angle_references[topology.island[node]].fixed_spacing) known.voltage[node] |= kActive;
  }
  for (Index node = 0; node < circuit.node_count(); ++node)
    known.voltage[groups.find(node)] |= known.voltage[node];
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (circuit.is_live(node) && known.voltage[groups.find(node)] != kBothHalves) return false;
  }
  return true;
}

}  // namespace gridlens
