#include "gridlens/formulation/layout.hpp"

#include "gridlens/formulation/node_groups.hpp"

namespace gridlens {
namespace {

bool within_one_block(const Structure& structure, Index terminal) {
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  const auto block_at = [&](Index other) {
    const auto entries = branches.entries_at_terminal[other];
    const Index branch = entries.size() == 1 ? branches.of_entry[entries[0]] : kNone;
    return branch == kNone ? kNone : branches.block_of[branch];
  };
  const Index own = block_at(terminal);
  return own != kNone && structure.parameters.extra_at(terminal) == kNone &&
         std::ranges::all_of(branches.shunts_at_terminal[terminal], [&](Index shunt) {
           return circuit.shunt_value[shunt] == 0.0 || block_at(circuit.shunt_column[shunt]) == own;
         });
}

// Collects the sets of unknowns that share blocks of the matrix. A branch current and its child
// swap rows, so a set that has one has both.
class CliqueWriter {
 public:
  CliqueWriter(const Structure& structure, Lists<Index> supports)
      : cliques(std::move(supports)),
        structure_(structure),
        circuit_(structure.circuit),
        partner_(structure.unknown_count(), kNone) {
    for (Index k = 0; k < count(structure.branch_currents); ++k) {
      if (const Index child = structure.branch_currents[k].child; child != kNone) {
        partner_[child] = structure.current_unknown(k);
        partner_[structure.current_unknown(k)] = child;
      }
    }
    for (const ImpedanceBlock& block : structure.branches.impedance_blocks) {
      add_block(block);
      cliques.close();
    }
    write_terminals();
    write_injections();
  }

  Lists<Index> cliques;

 private:
  void add(Index unknown) {
    if (unknown == kNone) return;
    cliques.items.push_back(unknown);
    if (partner_[unknown] != kNone) cliques.items.push_back(partner_[unknown]);
  }

  void add_scaled(std::span<const Index> terms) {
    for (const Index k : terms) {
      add(structure_.operand_of(structure_.parameters.terms[k]));
      add(structure_.parameter_unknown(structure_.parameters.terms[k].parameter));
    }
  }

  void add_block(const ImpedanceBlock& block) {
    for (Index branch = block.first; branch < block.first + block.size; ++branch) {
      for (const Entry& entry : structure_.branches.incidence[branch]) add(entry.at);
      add(structure_.current_of_branch(branch));
      add_scaled(structure_.parameters.of_branch(branch));
    }
  }

  // The variance of a flow needs the covariance of everything that its current depends on. That
  // also covers the matrix blocks of the shunts.
  void write_terminals() {
    const Branches& branches = structure_.branches;
    for (Index terminal = 0; terminal < count(circuit_.terminal_node); ++terminal) {
      if (circuit_.live_node(terminal) == kNone || within_one_block(structure_, terminal)) continue;
      add(circuit_.live_node(terminal));
      if (const Index extra = structure_.parameters.extra_at(terminal); extra != kNone) {
        add(structure_.extra_unknown(extra));
        add_scaled(structure_.parameters.of_extra[extra]);
      }
      for (const Index entry : branches.entries_at_terminal[terminal])
        add_block(branches.block(branches.of_entry[entry]));
      const bool may_switch = branches.entries_at_terminal[terminal].empty() &&
                              std::ranges::count(circuit_.changing_terminals, terminal) > 0;
      for (const Index shunt : branches.shunts_at_terminal[terminal]) {
        if (may_switch || circuit_.shunt_value[shunt] != 0.0) add(circuit_.shunt_node(shunt));
      }
      cliques.close();
    }
  }

  void write_injections() {
    for (Index k = 0; k < structure_.injections.size(); ++k) {
      const Injection& injection = structure_.injections[k];
      if (injection.to == kNone && !injection.coupled) continue;
      add(injection.from);
      add(injection.to);
      if (injection.coupled) add(structure_.injection_unknown(k));
      cliques.close();
    }
  }

  const Structure& structure_;
  const PerUnitCircuit& circuit_;
  std::vector<Index> partner_;
};

// Moves the root of each ungrounded section after the children of the section's branch currents.
// Eliminated before them, the section would for a while have nothing to hold its common voltage.
void delay_floating_roots(const Structure& structure, std::span<const Index> vertex,
                          std::vector<Index>& order) {
  const auto floats = [](const BranchCurrent& current) { return current.floating_root != kNone; };
  if (std::ranges::none_of(structure.branch_currents, floats)) return;
  std::vector<Index> place(order.size());
  for (Index k = 0; k < count(order); ++k) place[order[k]] = 2 * k;
  for (const BranchCurrent& current : structure.branch_currents) {
    if (!floats(current)) continue;
    Index& root = place[vertex[current.floating_root]];
    root = std::max(root, place[vertex[current.child]] + 1);
  }
  std::ranges::sort(order, {}, [&](Index k) { return std::pair(place[k], k); });
}

// Orders the nodes, with the reference nodes last, so that every other pivot has a path to a node
// that is not yet eliminated. Coupled injections are ordered like nodes.
std::vector<Index> order_vertices(const Structure& structure, const Lists<Index>& cliques) {
  const PerUnitCircuit& circuit = structure.circuit;
  std::vector<Index> vertex(structure.unknown_count(), kNone);
  std::vector<Index> unknowns;
  std::vector<bool> last(circuit.node_count());
  for (const Index node : circuit.reference_node) last[node] = true;
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (circuit.is_live(node) && !last[node]) unknowns.push_back(node);
  }
  for (Index k = 0; k < structure.injections.size(); ++k) {
    if (structure.injections[k].coupled) unknowns.push_back(structure.injection_unknown(k));
  }
  const Index free_count = count(unknowns);
  unknowns.insert(unknowns.end(), circuit.reference_node.begin(), circuit.reference_node.end());
  for (Index k = 0; k < count(unknowns); ++k) vertex[unknowns[k]] = k;

  Lists<Index> graph;
  graph.items.reserve(cliques.items.size());
  for (Index k = 0; k < cliques.size(); ++k) {
    for (const Index unknown : cliques[k]) {
      if (vertex[unknown] != kNone) graph.items.push_back(vertex[unknown]);
    }
    graph.close();
  }
  std::vector<Index> order = elimination_order(count(unknowns), free_count, graph);
  delay_floating_roots(structure, vertex, order);
  if (!circuit.breaker_branch.empty())
    gather_node_groups(structure, vertex, count(unknowns), graph, order);
  for (Index& k : order) k = unknowns[k];
  order.insert(order.end(), circuit.reference_node.begin(), circuit.reference_node.end());
  return order;
}

// Finds the node after which each branch current or parameter is eliminated. A *cluster* is a set
// of nodes joined by branch currents that are not deferred. It acts as one node, which counts as
// eliminated only when its last member is.
class Placement {
 public:
  Placement(const Structure& structure, std::span<const Index> order)
      : structure_(structure),
        order_(order),
        rank_(structure.unknown_count()),
        clusters_(structure.circuit.node_count()) {
    for (Index k = 0; k < count(order); ++k) rank_[order[k]] = k;
    for (const BranchCurrent& current : structure.branch_currents) {
      if (current.deferred) continue;
      const auto nodes = structure.branches.incidence[current.branch];
      for (const Entry& entry : nodes) {
        const Index last = later(nodes[0].at, entry.at);
        clusters_.merge(nodes[0].at, last);
        clusters_.merge(entry.at, last);
      }
    }
  }

  // A current that closes a loop comes after its cluster, so that its pivot is the impedance of the
  // whole loop. A deferred one, unless it is a breaker's, comes after all the nodes that it joins.
  Lists<Index> branch_currents() {
    std::vector<Index> after(structure_.branch_currents.size(), kNone);
    const auto place = [&](bool deferred) {
      for (Index k = 0; k < count(after); ++k) {
        const BranchCurrent& current = structure_.branch_currents[k];
        if (current.deferred != deferred || after[k] != kNone) continue;
        const auto nodes = structure_.branches.incidence[current.branch];
        Index node = nodes[0].at;
        for (const Entry& e : nodes) node = current.in_ideal_loop ? node : later(node, e.at);
        after[k] = current.child != kNone ? current.child : node;
      }
    };
    place(false);
    if (!structure_.circuit.breaker_branch.empty())
      place_breakers(structure_, order_, rank_, clusters_, after);
    place(true);
    return positions_by_key(after, structure_.circuit.node_count());
  }

  Lists<Index> parameters() {
    const PerUnitCircuit& circuit = structure_.circuit;
    std::vector<Index> after = structure_.parameters.node;
    for (const ScaledTerm& term : structure_.parameters.terms) {
      Index& node = after[term.parameter];
      if (term.equation == ScaledTerm::terminal_current) {
        node = later(node, circuit.terminal_node[term.row]);
        continue;
      }
      for (const Entry& e : structure_.branches.incidence[term.row]) node = later(node, e.at);
    }
    return positions_by_key(after, circuit.node_count());
  }

 private:
  Index later(Index one, Index other) {
    const Index a = clusters_.find(one);
    const Index b = clusters_.find(other);
    return rank_[a] < rank_[b] ? b : a;
  }

  const Structure& structure_;
  std::span<const Index> order_;
  std::vector<Index> rank_;
  DisjointSets clusters_;
};

}  // namespace

Index Layout::append(Index unknown, Kind of_kind) {
  variable_of[unknown] = count(row_of);
  if (of_kind != kVoltage) currents.push_back(count(row_of));
  row_of.push_back(count(row_of));
  kind.push_back(of_kind);
  return variable_of[unknown];
}

void Layout::append_currents(const Structure& structure, Index voltage,
                             std::span<const Index> chosen) {
  for (const Index k : chosen) {
    if (structure.branch_currents[k].child == kNone) continue;
    const Index variable = append(structure.current_unknown(k), kBranchCurrent);
    std::swap(row_of[voltage], row_of[variable]);
    swapped_rows.emplace_back(voltage, variable);
  }
  for (const bool deferred : {false, true}) {
    for (const Index k : chosen) {
      const BranchCurrent& current = structure.branch_currents[k];
      if (current.child != kNone || current.deferred != deferred) continue;
      const Index variable = append(structure.current_unknown(k), kBranchCurrent);
      if (current.in_ideal_loop) unconstrained.push_back(variable);
    }
  }
}

Layout::Layout(const Structure& structure, const Lists<Index>& supports)
    : variable_of(structure.unknown_count(), kNone) {
  Lists<Index> cliques = CliqueWriter(structure, supports).cliques;
  const std::vector<Index> order = order_vertices(structure, cliques);
  Placement placement(structure, order);
  const Lists<Index> branch_currents = placement.branch_currents();
  const Lists<Index> parameters = placement.parameters();
  for (Index k = 0; k < count(structure.parameters.terminals); ++k)
    append(structure.extra_unknown(k), kOther);
  for (const Index unknown : order) {
    if (unknown >= structure.circuit.node_count()) {
      unconstrained.push_back(append(unknown, kOther));
      continue;
    }
    append_currents(structure, append(unknown, kVoltage), branch_currents[unknown]);
    for (const Index k : parameters[unknown]) append(structure.parameter_unknown(k), kOther);
  }
  for (Index& unknown : cliques.items) unknown = variable_of[unknown];
  pattern = Pattern(count(row_of), cliques);
}

}  // namespace gridlens
