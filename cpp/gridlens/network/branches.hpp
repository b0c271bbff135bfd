#pragma once

#include "gridlens/network/circuit.hpp"

namespace gridlens {

/// Above this admittance a flow computed from voltages has fewer than eleven correct digits.
inline constexpr double kStiffAdmittance = 1e5;

/// Writes the inverse y of an n by n matrix Z. Returns its largest entry, or infinity if it has
/// none.
double invert_impedance(const Complex* z, Complex* y, Index n);

/// Consecutive series branches that share an impedance matrix Z, whose inverse is y.
struct ImpedanceBlock {
  Index first;  // series branch
  Index size;
  Index cells;                // where its Z and y start
  double largest_admittance;  // the largest entry of y; infinite where Z has no inverse
};

/// The live series branches of a circuit, with their terminals resolved to nodes.
struct Branches {
  explicit Branches(const PerUnitCircuit& circuit);

  [[nodiscard]] Index branch_count() const { return incidence.size(); }
  [[nodiscard]] const ImpedanceBlock& block(Index branch) const {
    return impedance_blocks[block_of[branch]];
  }
  /// A branch's row of its impedance block's Z, or of its y.
  [[nodiscard]] std::span<const Complex> z_row(Index branch) const {
    return row(impedance, branch);
  }
  [[nodiscard]] std::span<const Complex> y_row(Index branch) const {
    return row(admittance, branch);
  }
  /// Whether the series branch has no impedance at all.
  [[nodiscard]] bool ideal(Index branch) const;
  /// Whether its impedance is too small for a voltmeter to detect its current.
  [[nodiscard]] bool negligible(Index branch) const;

  std::vector<ImpedanceBlock> impedance_blocks;
  std::vector<Complex> impedance;
  std::vector<Complex> admittance;
  Lists<Entry> incidence;  // rows of N, on nodes
  Lists<Index> polarity;   // of each of those entries
  std::vector<Index> block_of;
  std::vector<Index> live_branch;    // of each of the circuit's series branches, or kNone
  std::vector<Index> of_entry;       // the same for each of the circuit's entries of N
  Lists<Index> entries_at_terminal;  // positions in the circuit's entry arrays
  Lists<Index> shunts_at_terminal;   // positions in the circuit's shunt arrays

 private:
  [[nodiscard]] std::span<const Complex> row(const std::vector<Complex>& cells, Index branch) const;
  void add_block(const PerUnitCircuit& circuit, const Lists<Index>& entries,
                 std::span<const Index> members, Index first, const Complex* z, Index width);
};

}  // namespace gridlens
