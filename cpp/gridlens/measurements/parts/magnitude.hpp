#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::parts {

inline constexpr PartTraits kMagnitude{
    .name = "magnitude",
    .form = RowForm::magnitude,
    .is_polar = true,
    .in_quadrature = false,
    .half = kReactive,
    .value = [](Complex q) { return std::abs(q); },
    .gradient = [](Complex q) { return has_direction(q) ? q / std::sqrt(squared(q)) : 0; }};

}  // namespace gridlens::parts
