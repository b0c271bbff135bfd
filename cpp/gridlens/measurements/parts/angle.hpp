#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::parts {

inline constexpr PartTraits kAngle{
    .name = "angle",
    .form = RowForm::angle,
    .is_polar = true,
    .in_quadrature = true,
    .half = kActive,
    .value = [](Complex q) { return has_direction(q) ? std::arg(q) : kNaN; },
    .gradient = [](Complex q) { return has_direction(q) ? times_j(q) / squared(q) : 0; }};

}  // namespace gridlens::parts
