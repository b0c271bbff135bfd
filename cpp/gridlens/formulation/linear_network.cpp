#include "gridlens/formulation/linear_network.hpp"

#include "gridlens/sparse/factors.hpp"

namespace gridlens {

LinearNetwork::LinearNetwork(const Structure& structure, const Layout& layout)
    : jacobian_(layout.pattern.block_count()) {
  add_impedance_blocks(structure, layout);
  add_shunts(structure, layout);
  add_currents(structure, layout);
}

FormsView LinearNetwork::Forms::view() const {
  return {count(start) - 1, start.data(), at.data(), doubles(weight.data())};
}

NetworkView LinearNetwork::view() const {
  const auto lines = [&](Index size) {
    const Lines& own = lines_[size - 1];
    return LinesView{count(own.ends) / (2 * size), own.ends.data(), doubles(own.admittance.data())};
  };
  return {{lines(1), lines(2), lines(3)},
          count(block_size_),
          block_size_.data(),
          doubles(admittance_.data()),
          incidence_.view(),
          shunts_.view(),
          currents_.view(),
          current_variable_.data()};
}

inline void LinearNetwork::stamp(const Layout& layout, Index equation, Index variable,
                                 Complex value) {
  const Index row = layout.row_of[equation];
  Quad& pair = jacobian_[layout.pattern.block(row, variable)];
  (row <= variable ? pair.value : pair.multiplier) += value;
}

void LinearNetwork::add_impedance_blocks(const Structure& structure, const Layout& layout) {
  const Branches& branches = structure.branches;
  std::vector<Index> earliest;
  earliest.reserve(branches.impedance_blocks.size());
  for (const ImpedanceBlock& block : branches.impedance_blocks) {
    Index first = layout.size();
    for (const Entry& entry : branches.incidence[block.first])
      first = std::min(first, layout.variable(entry.at));
    earliest.push_back(structure.current_index[block.first] == kNone ? first : kNone);
  }
  for (Index size = 1; size <= count(lines_); ++size) {
    const auto blocks = std::ranges::count(branches.impedance_blocks, size, &ImpedanceBlock::size);
    lines_[size - 1].ends.reserve(blocks * 2 * size);
    lines_[size - 1].admittance.reserve(blocks * size * (size + 1) / 2);
  }
  const Lists<Index> order = positions_by_key(earliest, layout.size());
  for (const Index c : order.items) {
    const ImpedanceBlock& block = branches.impedance_blocks[c];
    bool plain = block.size <= count(lines_);
    for (Index i = block.first; plain && i < block.first + block.size; ++i) {
      const auto ends = branches.incidence[i];
      plain = ends.size() == 2 && ends[0].weight == 1.0 && ends[1].weight == -1.0;
    }
    plain ? add_line(branches, layout, block) : add_block(branches, layout, block);
  }
}

void LinearNetwork::add_line(const Branches& branches, const Layout& layout,
                             const ImpedanceBlock& block) {
  Lines& lines = lines_[block.size - 1];
  const std::size_t first = lines.ends.size();
  for (Index i = 0; i < block.size; ++i) {
    for (const Entry& end : branches.incidence[block.first + i])
      lines.ends.push_back(layout.variable(end.at));
    for (Index j = 0; j <= i; ++j)
      lines.admittance.push_back(branches.admittance[block.cells + i * block.size + j]);
  }
  const Index* ends = &lines.ends[first];
  for (Index a = 0; a < 2 * block.size; ++a) {
    const Complex* y = &branches.admittance[block.cells + a / 2 * block.size];
    for (Index b = 0; b < 2 * block.size; ++b)
      stamp(layout, ends[a], ends[b], a % 2 == b % 2 ? y[b / 2] : -y[b / 2]);
  }
}

void LinearNetwork::add_block(const Branches& branches, const Layout& layout,
                              const ImpedanceBlock& block) {
  block_size_.push_back(block.size);
  largest_block_ = std::max(largest_block_, block.size);
  for (Index i = block.first; i < block.first + block.size; ++i) {
    for (const Entry& e : branches.incidence[i]) incidence_.push(layout.variable(e.at), e.weight);
    incidence_.close();
    Index j = block.first;
    for (const Complex y : branches.y_row(i)) {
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

// The symmetric entries: the shunts between voltages, and -Z between branch currents.
void LinearNetwork::add_shunts(const Structure& structure, const Layout& layout) {
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  const Index terminals = count(circuit.terminal_node);
  std::vector<Index> rows;  // of each terminal, and then of each branch current
  rows.reserve(terminals + structure.branch_currents.size());
  for (const Index node : circuit.terminal_node) rows.push_back(layout.variable(node));
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    const bool deferred = structure.branch_currents[k].deferred;
    rows.push_back(deferred ? kNone : layout.variable(structure.current_unknown(k)));
  }
  const Lists<Index> by_row = positions_by_key(rows, layout.size());

  std::vector<Index> stored_at(layout.size(), kNone);
  shunts_.reserve(layout.size(), std::min(count(circuit.shunt_value), 3 * layout.size()));
  for (Index row = 0; row < layout.size(); ++row) {
    const Index first = shunts_.start.back();
    const auto add = [&](Index column, Complex value) {
      if (value == 0.0 || column == kNone) return;
      if (stored_at[column] < first) {
        stored_at[column] = count(shunts_.at);
        shunts_.push(column, value);
      } else {
        shunts_.weight[stored_at[column]] += value;
      }
    };
    for (const Index owner : by_row[row]) {
      if (owner < terminals) {
        for (const Index k : branches.shunts_at_terminal[owner])
          add(rows[circuit.shunt_column[k]], circuit.shunt_value[k]);
        continue;
      }
      const Index branch = structure.branch_currents[owner - terminals].branch;
      Index other = branches.block(branch).first;
      for (const Complex z : branches.z_row(branch))
        add(layout.variable(structure.current_of_branch(other++)), -z);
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
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    const BranchCurrent& current = structure.branch_currents[k];
    if (!current.deferred)
      add(structure.current_unknown(k), structure.nodes_of_current(k), !current.in_ideal_loop);
  }
  for (Index k = 0; k < structure.injections.size(); ++k) {
    const Injection& injection = structure.injections[k];
    const Entry nodes[] = {{injection.from, 1.0}, {injection.to, -1.0}};
    if (injection.coupled) add(structure.injection_unknown(k), nodes, false);
  }
}

}  // namespace gridlens
