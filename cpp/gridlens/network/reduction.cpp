// What a Reduction recovers. It is made in elimination.cpp.

#include "gridlens/network/reduction.hpp"

#include <ranges>

#include "gridlens/phasor_lanes.hpp"

namespace gridlens {
namespace {

// Recovers the bus that ends at `end`, whose cells end at `cells`, and steps back over those.
template <std::ptrdiff_t size, class Phasor>
void recover_bus(const Reduction::Conductor* end, const Complex*& cells, Phasor* voltages) {
  const Reduction::Conductor* bus = end - size;
  std::array<Phasor, size> near, change{};
  for (Index j = 0; j < size; ++j) near[j] = voltages[bus[j].near];
  if (bus->far != kNone) {
    cells -= size * size;
    for (Index j = 0; j < size; ++j) {
      const Phasor across = voltages[bus[j].far] - near[j];
      for (Index i = 0; i < size; ++i) change[i] += cells[i * size + j] * across;
    }
  }
  cells -= size * size;
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) change[i] -= cells[i * size + j] * near[j];
    voltages[bus[i].node] = near[i] + change[i];
  }
}

}  // namespace

template <class Phasor>
void Reduction::recover(std::span<Phasor> voltages) const {
  const Conductor* end = conductors_.data() + conductors_.size();
  const Complex* cells = bus_cells_.data() + bus_cells_.size();
  for (const std::ptrdiff_t size : bus_sizes_ | std::views::reverse) {
    if (size == 1) recover_bus<1>(end, cells, voltages.data());
    if (size == 2) recover_bus<2>(end, cells, voltages.data());
    if (size == 3) recover_bus<3>(end, cells, voltages.data());
    if (size == 4) recover_bus<4>(end, cells, voltages.data());
    end -= size;
  }
}

template <class Phasor>
void Reduction::recover_currents(const PerUnitCircuit& circuit, std::span<const Phasor> voltages,
                                 std::span<Phasor> drawn) const {
  for (const Line& line : lines_) {
    const std::size_t size = line.size;
    const Index* terminals = &line_terminals_[line.first];
    const Complex* y = &line_cells_[line.cells];
    for (std::size_t i = 0; i < size; ++i) {
      Phasor series{}, first{}, second{};
      for (std::size_t j = 0; j < size; ++j) {
        const Phasor& a = voltages[circuit.terminal_node[terminals[j]]];
        const Phasor& b = voltages[circuit.terminal_node[terminals[size + j]]];
        series += y[i * size + j] * (a - b);
        first += y[(size + i) * size + j] * a;
        second += y[(2 * size + i) * size + j] * b;
      }
      drawn[terminals[i]] = first + series;
      drawn[terminals[size + i]] = second - series;
    }
  }
}

template void Reduction::recover(std::span<Complex>) const;
template void Reduction::recover(std::span<PhasorLanes>) const;
template void Reduction::recover_currents(const PerUnitCircuit&, std::span<const Complex>,
                                          std::span<Complex>) const;
template void Reduction::recover_currents(const PerUnitCircuit&, std::span<const PhasorLanes>,
                                          std::span<PhasorLanes>) const;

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
