#pragma once

#include "gridlens/network/reduction.hpp"

namespace gridlens {

/// The lines that a Reduction may change, with working copies of their numbers.
///
/// Such a line is an impedance block with no ratio, breaker or meter, which is not stiff, and whose
/// shunts each stay at one end. At one of its ends at least, every node is free to go.
struct PlainLines {
  struct Line {
    Index size;
    Index first_branch;
    std::size_t given_cells;  // where its Z is in the circuit
    std::size_t first;        // among `terminals`, end by end
    std::size_t cells;        // its Z and the shunts at its two ends
  };

  PlainLines(const PerUnitCircuit& circuit, Reduction::Kept kept);

  [[nodiscard]] std::span<Index> terminals_at(const Line& line, Index end) {
    return std::span(terminals).subspan(line.first + std::size_t{1} * end * line.size, line.size);
  }
  [[nodiscard]] Complex* impedance(const Line& line) { return &cells[line.cells]; }
  [[nodiscard]] Complex* shunt(const Line& line, Index end) {
    return &cells[line.cells + std::size_t{1} * (1 + end) * line.size * line.size];
  }

  std::vector<Line> all;
  std::vector<Index> terminals;
  std::vector<Complex> cells;
  std::vector<Complex> admittances;  // the inverse of each Z, at a third of its place in `cells`
  std::vector<Index> of_terminal;    // each terminal's line, or kNone
  std::vector<std::array<Index, 2>> entries;  // of each branch: its entry of N at each end
  std::vector<std::uint8_t> fixed;            // by node: it must stay

 private:
  void find_entries(const PerUnitCircuit& circuit, std::vector<std::uint8_t>& unsuited);
  std::vector<Line> find_lines(const PerUnitCircuit& circuit,
                               const std::vector<std::uint8_t>& unsuited);
  void fix_nodes(const PerUnitCircuit& circuit, const std::vector<Line>& lines);
  void copy_lines(const PerUnitCircuit& circuit, const std::vector<Line>& lines);
  [[nodiscard]] Index terminal_of(const PerUnitCircuit& circuit, Index branch, Index end) const {
    return circuit.entry_terminal[entries[branch][end]];
  }

  std::vector<std::uint8_t> place_;  // of each terminal in its line: twice its conductor, plus end
};

}  // namespace gridlens
