#pragma once

#include "gridlens/measurements/traits.hpp"

namespace gridlens::parts {

/// Rotates a term onto the real axis, and divides it by the number of terms. Its magnitude has
/// curvature only perpendicular to that axis.
inline TermWeight weight_in_mean(Complex term, Index term_count) {
  if (!has_direction(term)) return {};
  const double size = std::sqrt(squared(term));
  return {std::conj(term) / (size * term_count), {0, Complex{0, term_count / size}}};
}

/// The mean of the terms' magnitudes, with a term for each phase.
inline constexpr PartTraits kMeanMagnitude{.name = "mean_magnitude",
                                           .form = RowForm::linear,
                                           .is_polar = true,
                                           .in_quadrature = false,
                                           .half = kNeitherHalf,
                                           .value = [](Complex q) { return q.real(); },
                                           .gradient = [](Complex) { return Complex{1, 0}; },
                                           .weigh_term = weight_in_mean};

}  // namespace gridlens::parts
