#include "gridlens/formulation/linear_network.hpp"

#include <algorithm>

#include "gridlens/sparse/factors.hpp"

namespace gridlens {

LinearNetwork::LinearNetwork(const Structure& structure, const Layout& layout)
    : jacobian_(layout.pattern.block_count()) {
  add_blocks(structure, layout);
  add_shunts(structure, layout);
  add_currents(structure, layout);
}

FormsView LinearNetwork::Forms::view() const {
  return {count(start) - 1, start.data(), at.data(), doubles(weight.data())};
}

NetworkView LinearNetwork::view() const {
  return {count(block_size_), block_size_.data(), doubles(admittance_.data()), incidence_.view(),
          shunts_.view(),     currents_.view(),   current_variable_.data()};
}

void LinearNetwork::stamp(const Layout& layout, Index equation, Index variable, Complex value) {
  const Index row = layout.row_of[equation];
  Quad& pair = jacobian_[layout.pattern.block(row, variable)];
  (row <= variable ? pair.value : pair.multiplier) += value;
}

void LinearNetwork::add_blocks(const Structure& structure, const Layout& layout) {
  const Branches& branches = structure.branches;
  incidence_.reserve(branches.branch_count(), count(branches.incidence.items));
  admittance_.reserve(branches.admittance.size());
  std::vector<Index> earliest;
  earliest.reserve(branches.impedance_blocks.size());
  for (const Branches::ImpedanceBlock& block : branches.impedance_blocks) {
    Index first = layout.size();
    for (const Entry& entry : branches.incidence[block.first]) {
      first = std::min(first, layout.variable(entry.at));
    }
    earliest.push_back(structure.branch_currents.of_branch[block.first] == kNone ? first : kNone);
  }
  for (const Index c : positions_by_key(earliest, layout.size()).items) {
    const Branches::ImpedanceBlock& block = branches.impedance_blocks[c];
    block_size_.push_back(block.size);
    largest_block_ = std::max(largest_block_, block.size);
    for (Index i = block.first; i < block.first + block.size; ++i) {
      for (const Entry& entry : branches.incidence[i])
        incidence_.push(layout.variable(entry.at), entry.weight);
      incidence_.close();
      Index j = block.first;
      for (const Complex y : branches.row(branches.admittance, i)) {
        admittance_.push_back(y);
        for (const Entry& into : branches.incidence[i]) {
          for (const Entry& from : branches.incidence[j]) {
            stamp(layout, layout.variable(into.at), layout.variable(from.at),
                  std::conj(into.weight) * y * from.weight);
          }
        }
        ++j;
      }
    }
  }
}

// Between voltages these are the shunts; between the currents of branch-current variables, -Z.
void LinearNetwork::add_shunts(const Structure& structure, const Layout& layout) {
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  const Index terminals = count(circuit.terminal_node);
  std::vector<Index> rows;  // of each end, and then of each branch-current variable
  rows.reserve(terminals + structure.branch_currents.all.size());
  for (const Index node : circuit.terminal_node) rows.push_back(layout.variable(node));
  for (Index branch_current = 0; branch_current < count(structure.branch_currents.all);
       ++branch_current)
    rows.push_back(structure.branch_currents.all[branch_current].deferred
                       ? kNone
                       : layout.variable(structure.branch_current_unknown(branch_current)));
  const Lists<Index> by_row = positions_by_key(rows, layout.size());

  std::vector<Index> stored_at(layout.size(), kNone);
  shunts_.reserve(layout.size(), count(circuit.shunt_value));
  for (Index row = 0; row < layout.size(); ++row) {
    const Index first = shunts_.start.back();
    const auto add = [&](Index unknown, Complex value) {
      const Index column = layout.variable(unknown);
      if (value == 0.0 || column == kNone) return;
      if (stored_at[column] < first) {
        stored_at[column] = count(shunts_.at);
        shunts_.push(column, 0);
      }
      shunts_.weight[stored_at[column]] += value;
    };
    for (const Index owner : by_row[row]) {
      if (owner < terminals) {
        for (const Index k : branches.shunts_at_terminal[owner])
          add(circuit.terminal_node[circuit.shunt_column[k]], circuit.shunt_value[k]);
        continue;
      }
      const Index branch = structure.branch_currents.all[owner - terminals].branch;
      Index other = branches.block(branch).first;
      for (const Complex z : branches.row(branches.impedance, branch))
        add(structure.branch_current_unknown(structure.branch_currents.of_branch[other++]), -z);
    }
    shunts_.close();
    for (Index k = first; k < count(shunts_.at); ++k)
      stamp(layout, row, shunts_.at[k], shunts_.weight[k]);
  }
}

void LinearNetwork::add_currents(const Structure& structure, const Layout& layout) {
  const auto add = [&](Index unknown, std::span<const Entry> nodes, bool has_equation) {
    const Index current = layout.variable(unknown);
    for (const Entry& entry : nodes) {
      const Index node = layout.variable(entry.at);
      if (node == kNone) continue;
      currents_.push(node, entry.weight);
      stamp(layout, node, current, std::conj(entry.weight));
      if (has_equation) stamp(layout, current, node, entry.weight);
    }
    currents_.close();
    current_variable_.push_back(current);
  };
  for (Index k = 0; k < count(structure.branch_currents.all); ++k) {
    const BranchCurrents::Variable& branch_current = structure.branch_currents.all[k];
    if (!branch_current.deferred)
      add(structure.branch_current_unknown(k), structure.branches.incidence[branch_current.branch],
          !branch_current.in_ideal_loop);
  }
  for (Index k = 0; k < count(structure.injections.all); ++k) {
    const Injections::Injection& injection = structure.injections.all[k];
    const Entry terminals[] = {{injection.from, 1.0}, {injection.to, -1.0}};
    if (injection.coupled) add(structure.injection_unknown(k), terminals, false);
  }
}

}  // namespace gridlens
