#pragma once

#include "gridlens/network/circuit.hpp"

namespace gridlens {

/// A Kron reduction of the buses that have no load and no meter, and only one or two lines.
///
/// A stub becomes a shunt, and a chain becomes one line. Both are exact. The circuit keeps its
/// numbering: the eliminated nodes count as dead, and this recovers their voltages and flows.
class Reduction {
 public:
  static constexpr Index kMostConductors = 4;

  /// A flag for each node that must stay, and for each terminal whose current must.
  struct Kept {
    std::vector<std::uint8_t> nodes;
    std::vector<std::uint8_t> terminals;
  };

  /// One conductor of an eliminated bus. `far` is kNone at the end of a stub.
  struct Conductor {
    Index node;
    Index near;
    Index far;
    Index near_terminal;                 // of the line from the near node
    std::array<Index, 2> own_terminals;  // those at the node, twice the same for a stub
  };
  /// A line as it was given. Its cells are its series admittance and the shunts at its two ends.
  struct Line {
    Index size;
    std::size_t first;  // among `line_terminals_`: those of one end, and then of the other
    std::size_t cells;
  };

  Reduction() = default;
  /// Reduces a valid circuit in place, unless too few of its nodes would go.
  Reduction(PerUnitCircuit& circuit, Kept kept);

  [[nodiscard]] bool empty() const { return conductors_.empty(); }
  [[nodiscard]] std::span<const Conductor> conductors() const { return conductors_; }

  /// Fills in the eliminated nodes' voltages, or their changes, from those of the others. A
  /// `Phasor` is a Complex or a PhasorLanes.
  template <class Phasor>
  void recover(std::span<Phasor> voltages) const;
  /// Overwrites what the terminals of the changed lines draw. The voltages must be recovered.
  template <class Phasor>
  void recover_currents(const PerUnitCircuit& circuit, std::span<const Phasor> voltages,
                        std::span<Phasor> drawn) const;
  /// Adds to these nodes, which are in order, the eliminated ones whose voltages depend on them.
  void add_dependent_nodes(Index node_count, std::vector<Index>& nodes) const;
  /// Gives each eliminated terminal the flag of the line that its current flows through.
  void extend_to_terminals(std::span<std::uint8_t> flags) const;

 private:
  friend class Elimination;

  // The voltage of an eliminated bus is near - drop near + share (far - near). The buses are in
  // their order of elimination, each with its matrix `drop`, and in a chain then its `share`.
  std::vector<std::uint8_t> bus_sizes_;
  std::vector<Conductor> conductors_;
  std::vector<Complex> bus_cells_;

  std::vector<Line> lines_;
  std::vector<Index> line_terminals_;
  std::vector<Complex> line_cells_;
};

}  // namespace gridlens
