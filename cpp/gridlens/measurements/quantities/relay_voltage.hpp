#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::quantities {

inline BilinearTerm relay_term(const PerUnitCircuit& circuit, Site site,
                               std::span<const Index> relay) {
  return {.u = {.voltage = circuit.nodes_at(site, relay[0]),
                .site = Site::terminal,
                .current = circuit.relay_terminal[relay[0]],
                .current_weight = circuit.relay_impedance[relay[0]]}};
}

/// The voltage that a regulator's relay sees, with its line-drop compensation. A set point is
/// evidence for the tap, but is not relied on to determine a voltage.
inline constexpr QuantityTraits kRelayVoltage{.name = "relay",
                                              .site = Site::relay,
                                              .dimension = Dimension::other,
                                              .term = relay_term,
                                              .fewest_items = 1,
                                              .counts_for_observability = false};

}  // namespace gridlens::quantities
