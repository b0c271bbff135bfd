#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::parts {

inline constexpr PartTraits kImaginary{.name = "imaginary",
                                       .form = RowForm::linear,
                                       .is_polar = false,
                                       .in_quadrature = true,
                                       .half = kReactive,
                                       .value = [](Complex q) { return q.imag(); },
                                       .gradient = [](Complex) { return Complex{0, 1}; }};

}  // namespace gridlens::parts
