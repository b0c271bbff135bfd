#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::parts {

inline constexpr PartTraits kReal{.name = "real",
                                  .form = RowForm::linear,
                                  .is_polar = false,
                                  .in_quadrature = false,
                                  .half = kActive,
                                  .value = [](Complex q) { return q.real(); },
                                  .gradient = [](Complex) { return Complex{1, 0}; }};

}  // namespace gridlens::parts
