#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::quantities {

/// One node's voltage times the conjugate of another's. Its angle is the difference of theirs.
inline constexpr QuantityTraits kVoltageProduct{
    .name = "voltage_product",
    .site = Site::node,
    .dimension = Dimension::other,
    .term = [](const PerUnitCircuit&, Site, std::span<const Index> nodes) -> BilinearTerm {
      return {.u = {.voltage = {nodes[0], kNone}}, .i = LinearForm{.voltage = {nodes[1], kNone}}};
    },
    .items_per_term = 2,
    .fewest_items = 2,
    .turns_with_island = false};

}  // namespace gridlens::quantities
