#pragma once

#include "gridlens/parameters/parameter_set.hpp"

namespace gridlens::parameters {

/// An entry of Y, such as a capacitor bank's or a tapped winding's magnetizing admittance.
inline constexpr ParameterType kShuntAdmittance{
    "shunt_admittance", [](const PerUnitCircuit& circuit, const Branches&, Index entry,
                           std::vector<ScaledTerm>& terms) {
      if (entry >= count(circuit.shunt_row)) return false;
      const Index terminal = circuit.shunt_row[entry];
      if (circuit.live_node(terminal) == kNone) return true;
      terms.push_back({ScaledTerm::terminal_current, terminal, ScaledTerm::node_voltage,
                       circuit.shunt_node(entry), circuit.shunt_value[entry]});
      return true;
    }};

}  // namespace gridlens::parameters
