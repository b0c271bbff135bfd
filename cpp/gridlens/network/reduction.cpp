// What a Reduction recovers. It is made in elimination.cpp.

#include "gridlens/network/reduction.hpp"

#include <ranges>

namespace gridlens {

void Reduction::recover(std::span<Complex> voltages) const {
  const Conductor* bus = conductors_.data() + conductors_.size();
  const Complex* cells = bus_cells_.data() + bus_cells_.size();
  std::array<Complex, kMostConductors> near, across;
  for (const std::ptrdiff_t size : bus_sizes_ | std::views::reverse) {
    bus -= size;
    const bool in_chain = bus->far != kNone;
    cells -= (in_chain ? 2 : 1) * size * size;
    for (Index j = 0; j < size; ++j) {
      near[j] = voltages[bus[j].near];
      across[j] = in_chain ? voltages[bus[j].far] - near[j] : 0;
    }
    for (Index i = 0; i < size; ++i) {
      Complex change = 0;
      for (Index j = 0; j < size; ++j) change -= cells[i * size + j] * near[j];
      for (Index j = 0; in_chain && j < size; ++j) change += cells[(size + i) * size + j] * across[j];
      voltages[bus[i].node] = near[i] + change;
    }
  }
}

void Reduction::recover_currents(const PerUnitCircuit& circuit, std::span<const Complex> voltages,
                                 std::span<Complex> drawn) const {
  for (const Line& line : lines_) {
    const std::size_t size = line.size;
    const Index* terminals = &line_terminals_[line.first];
    const Complex* y = &line_cells_[line.cells];
    for (std::size_t i = 0; i < size; ++i) {
      Complex series = 0, first = 0, second = 0;
      for (std::size_t j = 0; j < size; ++j) {
        const Complex a = voltages[circuit.terminal_node[terminals[j]]];
        const Complex b = voltages[circuit.terminal_node[terminals[size + j]]];
        series += y[i * size + j] * (a - b);
        first += y[(size + i) * size + j] * a;
        second += y[(2 * size + i) * size + j] * b;
      }
      drawn[terminals[i]] = first + series;
      drawn[terminals[size + i]] = second - series;
    }
  }
}

void Reduction::add_dependent_nodes(Index node_count, std::vector<Index>& nodes) const {
  if (empty() || nodes.empty()) return;
  std::vector<bool> listed(node_count);
  for (const Index node : nodes) listed[node] = true;
  for (const Conductor& each : conductors_ | std::views::reverse) {
    listed[each.node] = listed[each.near] || (each.far != kNone && listed[each.far]);
    if (listed[each.node]) nodes.push_back(each.node);
  }
  std::ranges::sort(nodes);
}

void Reduction::extend_to_terminals(std::span<std::uint8_t> flags) const {
  for (const Conductor& each : conductors_ | std::views::reverse) {
    if (each.far == kNone) flags[each.near_terminal] = 0;
    for (const Index terminal : each.own_terminals) flags[terminal] = flags[each.near_terminal];
  }
}

}  // namespace gridlens
