#include "gridlens/formulation/layout.hpp"

#include <algorithm>
#include <utility>

#include "gridlens/disjoint_sets.hpp"
#include "gridlens/formulation/node_groups.hpp"
#include "gridlens/sparse/ordering.hpp"

namespace gridlens {
namespace {

bool within_one_block(const Structure& structure, Index terminal) {
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  const auto block_at = [&](Index other) {
    if (branches.entries_at_terminal[other].size() != 1) return kNone;
    const Index branch =
        branches.live_branch[circuit.entry_branch[branches.entries_at_terminal[other][0]]];
    return branch == kNone ? kNone : branches.block_of[branch];
  };
  const Index own = block_at(terminal);
  return own != kNone && structure.parameters.extra_at(terminal) == kNone &&
         std::ranges::all_of(branches.shunts_at_terminal[terminal], [&](Index shunt) {
           return circuit.shunt_value[shunt] == 0.0 || block_at(circuit.shunt_column[shunt]) == own;
         });
}

// Collects the sets of names that share blocks. A branch-current variable and its child swap rows,
// so where one is, both are.
class CliqueWriter {
 public:
  CliqueWriter(const Structure& structure, Lists<Index> supports)
      : cliques(std::move(supports)),
        structure_(structure),
        circuit_(structure.circuit),
        partner_(structure.unknown_count(), kNone) {
    for (Index k = 0; k < count(structure.branch_currents.all); ++k) {
      if (const Index child = structure.branch_currents.all[k].child; child != kNone) {
        partner_[child] = structure.branch_current_unknown(k);
        partner_[structure.branch_current_unknown(k)] = child;
      }
    }
    for (const Branches::ImpedanceBlock& block : structure.branches.impedance_blocks) {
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

  void add_block(const Branches::ImpedanceBlock& block) {
    for (Index branch = block.first; branch < block.first + block.size; ++branch) {
      for (const Entry& entry : structure_.branches.incidence[branch]) add(entry.at);
      add(structure_.current_of_branch(branch));
      add_scaled(structure_.parameters.of_branch(branch));
    }
  }

  [[nodiscard]] Index node_at(Index terminal) const {
    return circuit_.live(circuit_.terminal_node[terminal]);
  }

  // The variance of a flow needs the covariance of everything that its current depends on. That
  // covers the shunts' own blocks too.
  void write_terminals() {
    const Branches& branches = structure_.branches;
    for (Index terminal = 0; terminal < count(circuit_.terminal_node); ++terminal) {
      if (node_at(terminal) == kNone || within_one_block(structure_, terminal)) continue;
      add(node_at(terminal));
      if (const Index extra = structure_.parameters.extra_at(terminal); extra != kNone) {
        add(structure_.extra_unknown(extra));
        add_scaled(structure_.parameters.of_extra[extra]);
      }
      for (const Index entry : branches.entries_at_terminal[terminal]) {
        const Index branch = branches.live_branch[circuit_.entry_branch[entry]];
        add_block(branches.block(branch));
      }
      for (const Index shunt : branches.shunts_at_terminal[terminal]) {
        if (circuit_.shunt_value[shunt] != 0.0) add(node_at(circuit_.shunt_column[shunt]));
      }
      cliques.close();
    }
  }

  void write_injections() {
    for (Index k = 0; k < count(structure_.injections.all); ++k) {
      const Injections::Injection& injection = structure_.injections.all[k];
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

// The nodes in order, with those of the references last: every other pivot then has a path to a
// node that is still held. Coupled injections are ordered as nodes are.
std::vector<Index> order_vertices(const Structure& structure, const Lists<Index>& cliques) {
  const PerUnitCircuit& circuit = structure.circuit;
  std::vector<Index> vertex(structure.unknown_count(), kNone);
  std::vector<Index> unknowns;
  std::vector<bool> last(circuit.node_count());
  for (const Index node : circuit.reference_node) last[node] = true;
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (circuit.live(node) != kNone && !last[node]) unknowns.push_back(node);
  }
  for (Index k = 0; k < count(structure.injections.all); ++k) {
    if (structure.injections.all[k].coupled) unknowns.push_back(structure.injection_unknown(k));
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
  if (!circuit.breaker_branch.empty())
    gather_node_groups(structure, vertex, count(unknowns), graph, order);
  for (Index& k : order) k = unknowns[k];
  order.insert(order.end(), circuit.reference_node.begin(), circuit.reference_node.end());
  return order;
}

// The node after which each branch-current variable or parameter is eliminated. A *cluster* is
// nodes that branch-current variables other than deferred ones join. It acts as one node, which is
// not gone until the last of them is.
class Hosts {
 public:
  Hosts(const Structure& structure, std::span<const Index> order)
      : structure_(structure),
        order_(order),
        rank_(structure.unknown_count()),
        clusters_(structure.circuit.node_count()) {
    for (Index k = 0; k < count(order); ++k) rank_[order[k]] = k;
    for (const BranchCurrents::Variable& branch_current : structure.branch_currents.all) {
      if (branch_current.deferred) continue;
      const auto nodes = structure.branches.incidence[branch_current.branch];
      for (const Entry& entry : nodes) {
        const Index last = later(nodes[0].at, entry.at);
        clusters_.merge(nodes[0].at, last);
        clusters_.merge(entry.at, last);
      }
    }
  }

  // A branch-current variable that closes a loop waits for its cluster, so that its pivot is the
  // impedance of the whole loop. A deferred one, unless a breaker, waits for all that it joins.
  Lists<Index> branch_currents() {
    std::vector<Index> hosts(structure_.branch_currents.all.size(), kNone);
    const auto place = [&](bool deferred) {
      for (Index k = 0; k < count(hosts); ++k) {
        const BranchCurrents::Variable& branch_current = structure_.branch_currents.all[k];
        if (branch_current.deferred != deferred || hosts[k] != kNone) continue;
        const auto nodes = structure_.branches.incidence[branch_current.branch];
        Index host = nodes[0].at;
        for (const Entry& entry : nodes)
          host = branch_current.in_ideal_loop ? host : later(host, entry.at);
        hosts[k] = branch_current.child != kNone ? branch_current.child : host;
      }
    };
    place(false);
    if (!structure_.circuit.breaker_branch.empty())
      host_breakers(structure_, order_, rank_, clusters_, hosts);
    place(true);
    return positions_by_key(hosts, structure_.circuit.node_count());
  }

  Lists<Index> parameters() {
    const PerUnitCircuit& circuit = structure_.circuit;
    std::vector<Index> hosts = structure_.parameters.node;
    for (const ScaledTerm& term : structure_.parameters.terms) {
      Index& host = hosts[term.parameter];
      if (term.equation == ScaledTerm::Equation::terminal_current) {
        host = later(host, circuit.terminal_node[term.row]);
        continue;
      }
      for (const Entry& entry : structure_.branches.incidence[term.row])
        host = later(host, entry.at);
    }
    return positions_by_key(hosts, circuit.node_count());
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

void Layout::append_branch_currents(const Structure& structure, Index voltage,
                                    std::span<const Index> branch_currents) {
  for (const Index branch_current : branch_currents) {
    if (structure.branch_currents.all[branch_current].child == kNone) continue;
    const Index current = append(structure.branch_current_unknown(branch_current), kBranchCurrent);
    std::swap(row_of[voltage], row_of[current]);
    swapped_rows.emplace_back(voltage, current);
  }
  for (const bool deferred : {false, true}) {
    for (const Index branch_current : branch_currents) {
      if (structure.branch_currents.all[branch_current].child != kNone ||
          structure.branch_currents.all[branch_current].deferred != deferred)
        continue;
      const Index current =
          append(structure.branch_current_unknown(branch_current), kBranchCurrent);
      if (structure.branch_currents.all[branch_current].in_ideal_loop)
        unconstrained.push_back(current);
    }
  }
}

Layout::Layout(const Structure& structure, const Lists<Index>& supports)
    : variable_of(structure.unknown_count(), kNone) {
  Lists<Index> cliques = CliqueWriter(structure, supports).cliques;
  const std::vector<Index> order = order_vertices(structure, cliques);
  Hosts hosts(structure, order);
  const Lists<Index> branch_currents = hosts.branch_currents();
  const Lists<Index> parameters = hosts.parameters();
  for (Index k = 0; k < count(structure.parameters.terminals); ++k)
    append(structure.extra_unknown(k), kOther);
  for (const Index unknown : order) {
    if (unknown >= structure.circuit.node_count()) {
      unconstrained.push_back(append(unknown, kOther));
      continue;
    }
    append_branch_currents(structure, append(unknown, kVoltage), branch_currents[unknown]);
    for (const Index parameter : parameters[unknown])
      append(structure.parameter_unknown(parameter), kOther);
  }
  for (Index& unknown : cliques.items) unknown = variable_of[unknown];
  pattern = Pattern(count(row_of), cliques);
}

}  // namespace gridlens
