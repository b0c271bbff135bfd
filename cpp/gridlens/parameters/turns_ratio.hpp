#pragma once

#include "gridlens/parameters/parameter_set.hpp"

namespace gridlens::parameters {

/// An entry of N. It scales a node's voltage in the branch, and the branch's current at the node.
inline constexpr ParameterType kTurnsRatio{
    "turns_ratio", [](const PerUnitCircuit& circuit, const Branches& branches, Index entry,
                      std::vector<ScaledTerm>& terms) {
      if (entry >= count(circuit.entry_terminal)) return false;
      const Index terminal = circuit.entry_terminal[entry];
      const Index node = circuit.live_node(terminal);
      if (node == kNone) return true;
      const Index branch = branches.of_entry[entry];
      const Complex weight = circuit.entry_weight[entry];
      terms.push_back({ScaledTerm::branch_voltage, branch, ScaledTerm::node_voltage, node, weight});
      terms.push_back({ScaledTerm::terminal_current, terminal, ScaledTerm::branch_current, branch,
                       std::conj(weight)});
      return true;
    }};

}  // namespace gridlens::parameters
