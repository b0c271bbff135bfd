#include "gridlens/tracking/strain.hpp"

#include <numbers>

#include "gridlens/estimation/review.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

// Of the threshold: a plain residual, in its sigmas, that is worth normalizing.
constexpr double kLargeResidual = 0.7;
constexpr double kUnusual = 0.05;  // the chance of an objective that is worth it too
// A residual that keeps less of its reading's variance is rounding.
constexpr double kCritical = 1e-8;

}  // namespace

bool is_strained(const Solution& solution, std::span<const double> estimates,
                 const SnapshotInput& input, Index rows, Index degrees_of_freedom,
                 double threshold) {
  const Structure& structure = solution.model->structure;
  const auto [lower, upper] = input.limits;
  require_valid(count(estimates) == structure.given_count && rows <= structure.first_limit &&
                    rows <= std::min(count(input.values), count(input.sigmas)) &&
                    count(lower) == structure.readings.limit_count && same_size(lower, upper),
                "numbers");
  for (Index k = 0; k < rows; ++k) {
    double residual = input.values[k] - estimates[k];
    if (const Kind kind = structure.readings.kind[k]; kind.is_angle()) {
      const double period = kind.is_power_factor() ? 2 : 2 * std::numbers::pi;
      residual = std::remainder(residual, period / structure.readings.scale[k]);
    }
    if (input.sigmas[k] > 0 && std::abs(residual) > kLargeResidual * threshold * input.sigmas[k])
      return true;
  }
  double misfit = solution.objective;
  for (Index k = 0; k < count(lower); ++k) {
    if (!(upper[k] > lower[k])) continue;
    const double offset = estimates[structure.first_limit + k] - (lower[k] + upper[k]) / 2;
    misfit += 8 * or_else(squared(offset / (upper[k] - lower[k])), 0);
  }
  return fails_chi_square(misfit, degrees_of_freedom, {.false_alarm_rate = kUnusual});
}

std::vector<double> normalizing_factors(const Linearized& statistics, const SnapshotInput& input,
                                        Index rows) {
  const std::vector<double>& variances = statistics.score_variances();
  require_valid(
      rows >= 0 && rows <= std::min({count(variances), count(input.values), count(input.sigmas)}),
      "numbers");
  std::vector<double> factors(rows);
  for (Index k = 0; k < rows; ++k) {
    const double sigma = input.sigmas[k];
    if (!std::isfinite(input.values[k] + sigma) || !(variances[k] > 0)) continue;
    if (sigma == 0 || variances[k] * squared(sigma) > kCritical)
      factors[k] = 1 / std::sqrt(variances[k]);
  }
  return factors;
}

}  // namespace gridlens
