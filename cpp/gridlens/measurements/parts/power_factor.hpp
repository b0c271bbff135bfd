#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::parts {

/// In per unit. The solver's tolerance does not resolve the direction of any smaller power.
inline constexpr double kLeastPower = 1e-5;

/// |P| / |S| with the sign of P Q, which is the same for q and -q.
inline double power_factor(Complex q) {
  if (std::abs(q) < kLeastPower) return kNaN;
  return (q.real() * q.imag() < 0 ? -1 : 1) * std::abs(q.real()) / std::abs(q);
}

/// On either side of unity, it falls by |sin| of the angle for each radian that the angle grows.
inline Complex power_factor_gradient(Complex q) {
  return has_direction(q) ? -std::abs(q.imag()) / std::abs(q) * times_j(q) / squared(q) : 0;
}

inline constexpr PartTraits kPowerFactor{.name = "power_factor",
                                         .form = RowForm::power_factor,
                                         .is_polar = true,
                                         .in_quadrature = true,
                                         .half = kNeitherHalf,
                                         .value = power_factor,
                                         .gradient = power_factor_gradient};

}  // namespace gridlens::parts
