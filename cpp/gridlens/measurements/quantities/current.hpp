#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::quantities {

constexpr QuantityTraits current_at(Site where, std::string_view name) {
  return {.name = name,
          .site = where,
          .dimension = Dimension::current,
          .term = [](const PerUnitCircuit&, Site site, std::span<const Index> at) -> BilinearTerm {
            return {.u = {.site = site, .current = at[0]}};
          }};
}

/// The current into a terminal, through a load, or into all the loads of a node.
inline constexpr QuantityTraits kTerminalCurrent = current_at(Site::terminal, "terminal_current");
inline constexpr QuantityTraits kLoadCurrent = current_at(Site::load, "load_current");
inline constexpr QuantityTraits kNodeCurrent = current_at(Site::node, "node_current");

}  // namespace gridlens::quantities
