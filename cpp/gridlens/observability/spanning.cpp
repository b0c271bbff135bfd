#include "gridlens/observability/spanning.hpp"

#include <algorithm>

#include "gridlens/disjoint_sets.hpp"

namespace gridlens {
namespace {

constexpr int kMostSweeps = 12;

// Which halves are read at each place.
struct Known {
  Known(const Structure& structure, std::span<const std::uint8_t> present)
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

// Windings across two nodes, and branch-current variables that hide their current, need the full
// analysis.
bool is_simple(const Structure& structure) {
  const Branches& branches = structure.branches;
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    if (branches.incidence[branch].size() != 2) return false;
  }
  return std::ranges::all_of(branches.impedance_blocks,
                             [](const auto& c) { return c.largest_admittance < 1e7; }) &&
         std::ranges::all_of(structure.injections.all,
                             [](const auto& injection) { return injection.to == kNone; });
}

// A known injection gives the one flow that leaves its node's group, if there is just one group.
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

bool is_spanned(const Structure& structure, const Topology& topology,
                std::span<const std::uint8_t> present,
                std::span<const ObservabilityResult::AngleReference> anchors) {
  if (!structure.circuit.breaker_branch.empty() || !is_simple(structure)) return false;
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  Known known(structure, present);
  DisjointSets groups(circuit.node_count());
  for (Index terminal = 0; terminal < count(known.flow); ++terminal) {
    if (known.flow[terminal] != kBothHalves || branches.entries_at_terminal[terminal].size() != 1)
      continue;
    const Index branch =
        branches.live_branch[circuit.entry_branch[branches.entries_at_terminal[terminal][0]]];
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
    if (anchors[topology.island[node]].spaced) known.voltage[node] |= kActive;
  }
  for (Index node = 0; node < circuit.node_count(); ++node)
    known.voltage[groups.find(node)] |= known.voltage[node];
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (circuit.live(node) != kNone && known.voltage[groups.find(node)] != kBothHalves)
      return false;
  }
  return true;
}

}  // namespace gridlens
