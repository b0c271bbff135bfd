#include "gridlens/network/circuit.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

void validate_branches(const PerUnitCircuit& c) {
  const Index terminals = count(c.terminal_node);
  require_valid(all_within(c.terminal_node, kNone, c.node_count()), "terminal nodes");
  require_valid(all_within(c.changing_terminals, 0, terminals), "changing terminals");
  require_valid(all_within(c.impedance_block_size, 1, 1 << 12), "impedance block sizes");
  Index branches = 0;
  std::size_t cells = 0;
  for (const Index size : c.impedance_block_size) {
    branches += size;
    cells += std::size_t{1} * size * size;
  }
  require_valid(c.impedance.size() == cells, "impedances");
  require_valid(same_size(c.entry_branch, c.entry_terminal, c.entry_weight, c.entry_polarity) &&
                    all_within(c.entry_branch, 0, branches) &&
                    all_within(c.entry_terminal, 0, terminals),
                "branch entries");
  require_valid(same_size(c.shunt_row, c.shunt_column, c.shunt_value) &&
                    all_within(c.shunt_row, 0, terminals) &&
                    all_within(c.shunt_column, 0, terminals),
                "shunts");
  require_valid(
      all_within(c.breaker_branch, 0, branches) && c.status_sigma >= 0 && c.status_sigma <= 1,
      "breakers");
}

void validate_references(const PerUnitCircuit& c) {
  const Index nodes = c.node_count();
  require_valid(same_size(c.reference_node, c.reference_voltage) &&
                    (c.reference_group.empty() || same_size(c.reference_node, c.reference_group)) &&
                    all_within(c.reference_node, 0, nodes) &&
                    all_within(c.reference_group, 0, nodes),
                "references");
  std::vector<bool> taken(nodes);
  std::vector<bool> supplied(nodes);
  for (const Index node : c.reference_node) {
    require_valid(c.is_live(node) && !taken[node], "references");
    taken[node] = true;
    supplied[c.island[node]] = true;
  }
  for (const Index island : c.island) require_valid(island == kNone || supplied[island], "islands");
}

}  // namespace

Index PerUnitCircuit::site_count(Site site) const {
  if (site == Site::terminal) return count(terminal_node);
  if (site == Site::load) return count(load_from);
  if (site == Site::relay) return count(relay_from);
  return site == Site::node ? node_count() : 0;
}

void PerUnitCircuit::validate() const {
  const Index nodes = node_count();
  require_valid(all_within(island, kNone, nodes), "islands");
  validate_branches(*this);
  require_valid(same_size(load_from, load_to, load_power) && all_within(load_from, kNone, nodes) &&
                    all_within(load_to, kNone, nodes),
                "loads");
  require_valid(load_law.empty() || (same_size(load_from, load_law, load_rated_voltage) &&
                                     all_within(load_law, 0, count(laws))),
                "voltage laws");
  validate_references(*this);
  require_valid(same_size(relay_from, relay_to, relay_terminal, relay_impedance) &&
                    all_within(relay_from, 0, nodes) && all_within(relay_to, kNone, nodes) &&
                    all_within(relay_terminal, 0, count(terminal_node)),
                "relays");
}

}  // namespace gridlens
