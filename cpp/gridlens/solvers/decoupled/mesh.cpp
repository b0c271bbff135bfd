#include "gridlens/solvers/decoupled/mesh.hpp"

#include <numbers>
#include <stdexcept>
#include <string>

namespace gridlens {
namespace {

void need(bool holds, const std::string& what) {
  if (!holds) throw std::invalid_argument("the decoupled method needs " + what);
}

// Whether the series branches join one winding to each of the others.
bool is_star(const Branches& branches, const ImpedanceBlock& block) {
  const Entry hub = branches.incidence[block.first][0];
  for (Index branch = block.first; branch < block.first + block.size; ++branch) {
    const auto nodes = branches.incidence[branch];
    if (nodes.size() != 2 || nodes[0].at != hub.at || nodes[0].weight != hub.weight) return false;
  }
  return true;
}

}  // namespace

Mesh::Mesh(const Model& model)
    : terminal_shunt(model.structure.circuit.terminal_node.size()),
      node_shunt(model.layout.size()) {
  const Structure& structure = model.structure;
  const PerUnitCircuit& circuit = structure.circuit;
  const auto grounded = [](const Injection& injection) { return injection.to == kNone; };
  need(circuit.balanced && std::ranges::all_of(structure.injections.all, grounded),
       "a balanced network");
  need(structure.parameters.size() == 0 && circuit.load_law.empty(), "known taps and plain loads");

  for (Index k = 0; k < count(circuit.shunt_value); ++k) {
    const Index row = circuit.live_node(circuit.shunt_row[k]);
    const Index column = circuit.shunt_node(k);
    if (row == kNone || column == kNone || circuit.shunt_value[k] == 0.0) continue;
    need(row == column, "every shunt to be to ground");
    add_shunt(model, circuit.shunt_row[k], circuit.shunt_value[k]);
  }
  std::vector<Index> branch_of(circuit.entry_terminal.size(), kNone);
  for (Index k = 0; k < count(branch_of); ++k) {
    if (circuit.live_node(circuit.entry_terminal[k]) != kNone)
      branch_of[k] = structure.branches.of_entry[k];
  }
  const Lists<Index> entries = positions_by_key(branch_of, structure.branches.branch_count());
  std::vector<Index> earliest;  // so that the branches visit memory in order
  for (const ImpedanceBlock& block : structure.branches.impedance_blocks) {
    const auto nodes = structure.branches.incidence[block.first];
    const bool has_variable = structure.current_index[block.first] != kNone;
    need(!has_variable || (block.size == 1 && nodes.size() == 2),
         "no short to ground, and no exact flow or branch current in a third winding");
    const Index from = model.layout.variable(nodes.front().at);
    const Index to = model.layout.variable(nodes.back().at);
    earliest.push_back(has_variable ? kNone : std::min(from, to));
  }
  for (const Index k : positions_by_key(earliest, model.layout.size()).items)
    add_block(model, structure.branches.impedance_blocks[k], entries);
  sides_at_terminal = positions_by_key(terminal_of_side_, count(circuit.terminal_node));
}

void Mesh::add_shunt(const Model& model, Index terminal, Complex admittance) {
  terminal_shunt[terminal] += admittance;
  node_shunt[model.layout.variable(model.structure.circuit.terminal_node[terminal])] += admittance;
}

void Mesh::add_block(const Model& model, const ImpedanceBlock& block, const Lists<Index>& entries) {
  const Branches& all = model.structure.branches;
  const auto winding = [&](Index branch, Index k) {
    const Entry node = all.incidence[branch][k];
    return Winding{model.structure.circuit.entry_terminal[entries[branch][k]],
                   {model.layout.variable(node.at), k == 0 ? node.weight : -node.weight}};
  };
  const auto join = [&](const Winding& a, const Winding& b, Complex y) {
    if (y == 0.0) return;
    const Complex weight = a.node.weight;
    branches.push_back({a.node.at, b.node.at, b.node.weight / weight, y * squared(weight)});
    terminal_of_side_.insert(terminal_of_side_.end(), {a.terminal, b.terminal});
  };
  const Winding hub = winding(block.first, 0);
  if (block.size == 1 && all.incidence[block.first].size() == 1) {
    add_shunt(model, hub.terminal, all.admittance[block.cells] * squared(hub.node.weight));
    return;
  }
  need(is_star(all, block), "branches with no mutual impedance");
  for (Index i = 0; i < block.size; ++i) {
    const auto y = all.y_row(block.first + i);
    join(hub, winding(block.first + i, 1), std::reduce(y.begin(), y.end()));
    for (Index j = 0; j < i; ++j)
      join(winding(block.first + j, 1), winding(block.first + i, 1), -y[j]);
  }
}

double paper_base_angle(const Branches& branches) {
  constexpr double kRight = std::numbers::pi / 2;
  double sum = 0, least = kRight, most = 0;
  Index counted = 0;
  for (const ImpedanceBlock& block : branches.impedance_blocks) {
    const Complex z = branches.impedance[block.cells];
    if (z == 0.0 || branches.incidence[block.first].size() != 2) continue;
    const double angle = std::atan2(std::abs(z.imag()), std::abs(z.real()));
    sum += angle;
    least = std::min(least, angle);
    most = std::max(most, angle);
    ++counted;
  }
  return counted == 0 ? 0 : kRight - (sum / counted + (least + most) / 2) / 2;
}

}  // namespace gridlens
