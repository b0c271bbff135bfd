#pragma once

#include <vector>

#include "gridlens/network/circuit.hpp"

namespace gridlens {

/// The live part of a circuit's passive elements, with ends resolved to nodes.
struct Branches {
  struct ImpedanceBlock {
    Index first;  // series branch
    Index size;
    Index cells;                // where its Z and y start
    double largest_admittance;  // the largest entry of y; infinite where Z has no inverse
  };

  explicit Branches(const PerUnitCircuit& circuit);

  [[nodiscard]] Index branch_count() const { return incidence.size(); }
  [[nodiscard]] const ImpedanceBlock& block(Index branch) const {
    return impedance_blocks[block_of[branch]];
  }
  /// A series branch's row of its impedance block's Z or y.
  [[nodiscard]] std::span<const Complex> row(const std::vector<Complex>& cells, Index branch) const;
  /// Whether the series branch has no impedance at all.
  [[nodiscard]] bool ideal(Index branch) const;
  /// Whether it has so little that no voltmeter could see its current.
  [[nodiscard]] bool negligible(Index branch) const;

  std::vector<ImpedanceBlock> impedance_blocks;
  std::vector<Complex> impedance;
  std::vector<Complex> admittance;
  Lists<Entry> incidence;       // rows of N, on nodes
  std::vector<Index> polarity;  // of each of those entries
  std::vector<Index> block_of;
  std::vector<Index> live_branch;    // of each of the circuit's series branches, or kNone
  Lists<Index> entries_at_terminal;  // positions in the circuit's entry arrays
  Lists<Index> shunts_at_terminal;   // positions in the circuit's shunt arrays

 private:
  void add_block(const PerUnitCircuit& circuit, const Lists<Index>& entries,
                 std::span<const Index> members, Index first, const Complex* z, Index width);
};

}  // namespace gridlens
