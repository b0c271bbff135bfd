#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::quantities {

inline BilinearTerm power_term(const PerUnitCircuit& circuit, Site site,
                               std::span<const Index> at) {
  return {.u = {.voltage = circuit.nodes_at(site, at[0])},
          .i = LinearForm{.site = site, .current = at[0]}};
}

constexpr QuantityTraits power_at(Site site, std::string_view name) {
  return {.name = name,
          .site = site,
          .dimension = Dimension::power,
          .term = power_term,
          .adds_over_phases = true,
          .turns_with_island = false,
          .has_rectangular_parts = true};
}

/// The complex power V conj(I), summed over the items. Its angle is how far the current lags.
inline constexpr QuantityTraits kTerminalPower = power_at(Site::terminal, "terminal_power");
inline constexpr QuantityTraits kLoadPower = power_at(Site::load, "load_power");
inline constexpr QuantityTraits kNodePower = power_at(Site::node, "node_power");

}  // namespace gridlens::quantities
