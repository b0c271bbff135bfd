#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::quantities {

/// A node's voltage, less that of a second node if one is given.
inline constexpr QuantityTraits kVoltage{
    .name = "voltage",
    .site = Site::node,
    .dimension = Dimension::voltage,
    .term = [](const PerUnitCircuit&, Site, std::span<const Index> nodes) -> BilinearTerm {
      return {.u = {.voltage = {nodes[0], nodes.size() > 1 ? nodes[1] : kNone}}};
    },
    .items_per_term = 2};

}  // namespace gridlens::quantities
