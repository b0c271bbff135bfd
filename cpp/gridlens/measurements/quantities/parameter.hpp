#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::quantities {

/// The value of an estimated parameter. Observability is judged with every parameter fixed.
inline constexpr QuantityTraits kParameter{
    .name = "parameter",
    .site = Site::none,
    .dimension = Dimension::other,
    .term = [](const PerUnitCircuit&, Site, std::span<const Index> which) -> BilinearTerm {
      return {.u = {.parameter = which[0]}};
    },
    .fewest_items = 1,
    .turns_with_island = false,
    .has_rectangular_parts = true,
    .has_polar_parts = false,
    .counts_for_observability = false};

}  // namespace gridlens::quantities
