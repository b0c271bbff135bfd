#include "gridlens/network/plain_lines.hpp"

#include "gridlens/network/branches.hpp"

namespace gridlens {
namespace {

constexpr Index kIrregular = -2;  // in place of an entry

}  // namespace

PlainLines::PlainLines(const PerUnitCircuit& circuit, Reduction::Kept kept)
    : of_terminal(circuit.terminal_node.size(), kNone),
      fixed(std::move(kept.nodes)),
      place_(of_terminal.size()) {
  for (const Index terminal : circuit.relay_terminal) kept.terminals[terminal] = 1;
  for (const Index terminal : circuit.changing_terminals) kept.terminals[terminal] = 1;
  find_entries(circuit, kept.terminals);
  const std::vector<Line> lines = find_lines(circuit, kept.terminals);
  fix_nodes(circuit, lines);
  copy_lines(circuit, lines);
}

// A plain branch has a weight of 1 at one terminal and -1 at another, and has those to itself.
void PlainLines::find_entries(const PerUnitCircuit& circuit, std::vector<std::uint8_t>& unsuited) {
  const std::vector<Index>& sizes = circuit.impedance_block_size;
  entries.assign(std::reduce(sizes.begin(), sizes.end()), {kNone, kNone});
  std::vector<std::uint8_t> taken(unsuited.size());
  for (Index e = 0; e < count(circuit.entry_branch); ++e) {
    const Index polarity = circuit.entry_polarity[e], terminal = circuit.entry_terminal[e];
    Index& entry = entries[circuit.entry_branch[e]][polarity > 0 ? 0 : 1];
    const bool plain = entry == kNone && circuit.entry_weight[e] == (polarity > 0 ? 1.0 : -1.0);
    entry = plain ? e : kIrregular;
    unsuited[terminal] |= std::exchange(taken[terminal], 1);
  }
  for (const Index branch : circuit.breaker_branch) entries[branch][0] = kIrregular;
}

std::vector<PlainLines::Line> PlainLines::find_lines(const PerUnitCircuit& circuit,
                                                     const std::vector<std::uint8_t>& unsuited) {
  const auto is_plain = [&](const Line& line) {
    if (line.size > Reduction::kMostConductors) return false;
    std::array<Index, std::size_t{2} * Reduction::kMostConductors> nodes{};
    for (Index k = 0; k < 2 * line.size; ++k) {
      const Index branch = line.first_branch + k / 2;
      if (entries[branch][k % 2] < 0) return false;
      const Index terminal = terminal_of(circuit, branch, k % 2);
      nodes[k] = circuit.live_node(terminal);
      if (unsuited[terminal] != 0 || nodes[k] == kNone) return false;
      if (std::find(nodes.begin(), nodes.begin() + k, nodes[k]) != nodes.begin() + k) return false;
    }
    return true;
  };
  std::vector<Line> lines;
  lines.reserve(circuit.impedance_block_size.size());
  Line line{};
  for (const Index size : circuit.impedance_block_size) {
    line.size = size;
    if (is_plain(line)) {
      for (Index k = 0; k < 2 * size; ++k) {
        const Index terminal = terminal_of(circuit, line.first_branch + k / 2, k % 2);
        of_terminal[terminal] = count(lines);
        place_[terminal] = static_cast<std::uint8_t>(k);
      }
      lines.push_back(line);
    }
    line.first_branch += size;
    line.given_cells += std::size_t{1} * size * size;
  }
  return lines;
}

// A node stays if it has anything but plain lines.
void PlainLines::fix_nodes(const PerUnitCircuit& circuit, const std::vector<Line>& lines) {
  std::vector<std::uint8_t> coupled(lines.size());
  for (std::size_t k = 0; k < circuit.shunt_row.size(); ++k) {
    const Index row = circuit.shunt_row[k], column = circuit.shunt_column[k];
    if (of_terminal[row] == of_terminal[column] && place_[row] % 2 == place_[column] % 2) continue;
    for (const Index line : {of_terminal[row], of_terminal[column]}) {
      if (line != kNone) coupled[line] = 1;
    }
  }
  for (Index terminal = 0; terminal < count(of_terminal); ++terminal) {
    const Index line = of_terminal[terminal], node = circuit.terminal_node[terminal];
    if (node != kNone && (line == kNone || coupled[line] != 0)) fixed[node] = 1;
  }
  for (const auto* nodes : {&circuit.load_from, &circuit.load_to, &circuit.reference_node,
                            &circuit.relay_from, &circuit.relay_to}) {
    for (const Index node : *nodes) {
      if (node != kNone) fixed[node] = 1;
    }
  }
}

void PlainLines::copy_lines(const PerUnitCircuit& circuit, const std::vector<Line>& lines) {
  std::ranges::fill(of_terminal, kNone);
  std::vector<Index> own;
  std::array<Complex, std::size_t{1} * Reduction::kMostConductors * Reduction::kMostConductors> y;
  for (Line line : lines) {
    own.clear();
    bool has_free_end = false;
    for (const Index end : {0, 1}) {
      bool free = true;
      for (Index i = 0; i < line.size; ++i) {
        own.push_back(terminal_of(circuit, line.first_branch + i, end));
        free = free && fixed[circuit.terminal_node[own.back()]] == 0;
      }
      has_free_end = has_free_end || free;
    }
    const Complex* z = &circuit.impedance[line.given_cells];
    if (!has_free_end || !(invert_impedance(z, y.data(), line.size) < kStiffAdmittance)) {
      for (const Index terminal : own) fixed[circuit.terminal_node[terminal]] = 1;
      continue;
    }
    line.first = terminals.size();
    line.cells = 3 * admittances.size();
    for (const Index terminal : own) of_terminal[terminal] = count(all);
    terminals.insert(terminals.end(), own.begin(), own.end());
    admittances.insert(admittances.end(), y.begin(),
                       y.begin() + std::ptrdiff_t{line.size} * line.size);
    all.push_back(line);
  }
  cells.resize(3 * admittances.size());
  for (const Line& line : all)
    std::copy_n(&circuit.impedance[line.given_cells], line.size * line.size, impedance(line));
  for (std::size_t k = 0; k < circuit.shunt_row.size(); ++k) {
    const Index row = circuit.shunt_row[k];
    if (of_terminal[row] == kNone) continue;
    const Line& line = all[of_terminal[row]];
    const Index cell = place_[row] / 2 * line.size + place_[circuit.shunt_column[k]] / 2;
    shunt(line, place_[row] % 2)[cell] += circuit.shunt_value[k];
  }
}

}  // namespace gridlens
