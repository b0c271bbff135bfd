#pragma once

#include "gridlens/formulation/structure.hpp"

// The currents that follow from the unknowns. They are linear in them, so the same formulas give
// their changes. A `Phasor` is a Complex or a PhasorLanes.

namespace gridlens {

/// The currents that these series voltages drive through the branches, or zero where the current is
/// a variable.
template <class Phasor>
std::vector<Phasor> currents_driven_by(const Structure& structure,
                                       const std::vector<Phasor>& voltages) {
  const Branches& branches = structure.branches;
  std::vector<Phasor> currents(voltages.size());
  for (Index branch = 0; branch < count(currents); ++branch) {
    if (structure.current_of_branch(branch) != kNone) continue;
    Index other = branches.block(branch).first;
    for (const Complex y : branches.y_row(branch)) currents[branch] += y * voltages[other++];
  }
  return currents;
}

/// Adds what the terminals draw for these currents in the branches.
template <class Phasor>
void add_terminal_currents(const Structure& structure, const std::vector<Phasor>& in_branches,
                           std::vector<Phasor>& drawn) {
  const PerUnitCircuit& circuit = structure.circuit;
  for (std::size_t k = 0; k < circuit.entry_terminal.size(); ++k) {
    const Index branch = structure.branches.of_entry[k];
    if (branch != kNone)
      drawn[circuit.entry_terminal[k]] += std::conj(circuit.entry_weight[k]) * in_branches[branch];
  }
}

/// Of each live branch, from the value of every unknown.
template <class Phasor>
std::vector<Phasor> find_branch_currents(const Structure& structure,
                                         const std::vector<Phasor>& unknowns) {
  std::vector<Phasor> drops(structure.branches.branch_count());
  for (Index branch = 0; branch < count(drops); ++branch) {
    for (const Entry& entry : structure.branches.incidence[branch])
      drops[branch] += entry.weight * unknowns[entry.at];
  }
  std::vector<Phasor> currents = currents_driven_by(structure, drops);
  for (Index k = 0; k < count(structure.branch_currents); ++k)
    currents[structure.branch_currents[k].branch] = unknowns[structure.current_unknown(k)];
  return currents;
}

/// Writes what each terminal draws. The voltages of eliminated nodes must have been recovered.
template <class Phasor>
void find_terminal_currents(const Structure& structure, const std::vector<Phasor>& unknowns,
                            std::vector<Phasor>& drawn) {
  const PerUnitCircuit& circuit = structure.circuit;
  drawn.assign(circuit.terminal_node.size(), {});
  add_terminal_currents(structure, find_branch_currents(structure, unknowns), drawn);
  for (Index k = 0; k < count(circuit.shunt_row); ++k) {
    if (circuit.live_node(circuit.shunt_row[k]) == kNone || circuit.shunt_node(k) == kNone)
      continue;
    drawn[circuit.shunt_row[k]] += circuit.shunt_value[k] * unknowns[circuit.shunt_node(k)];
  }
  for (Index k = 0; k < count(structure.parameters.terminals); ++k)
    drawn[structure.parameters.terminals[k]] += unknowns[structure.extra_unknown(k)];
  structure.reduction.recover_currents(circuit, std::span(unknowns), std::span(drawn));
}

}  // namespace gridlens
