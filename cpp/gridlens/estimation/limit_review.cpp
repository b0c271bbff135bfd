#include "gridlens/estimation/review.hpp"

#include <cmath>
#include <optional>
#include <unsupported/Eigen/SpecialFunctions>

#include "gridlens/estimation/flows.hpp"

namespace gridlens {
namespace {

using Numbers = std::vector<double>;

constexpr double kMove = 0.5;  // of a range

// A gross misfit that outlasts a few moves is tried once with the pressed limits as far as all the
// rest would take them. If nearly all is left, a reading or a record is wrong, and further moves
// would only chase that.
constexpr Index kMovesBeforeLeap = 2;
constexpr double kMostLeft = 0.97;

// Whether it would fail the test even with every sigma three times as large.
bool is_gross(const Solution& at, const LimitSettings& settings) {
  return fails_chi_square(at.misfit / 9, at.degrees_of_freedom, settings);
}

Numbers limited_powers(const Solution& solution) {
  const Structure& structure = solution.model->structure;
  return Flows(*solution.model, solution.state, *solution.observability)
      .some_readings(structure.first_limit, structure.given_count);
}

// The side of each active limit. A centred barrier may keep all inactive, and the nearest then
// count.
std::vector<std::int8_t> sides_to_move(const Solution& at, const LimitSettings& settings) {
  std::vector<std::int8_t> sides = at.active_limits;
  if (std::ranges::any_of(sides, std::identity{})) return sides;
  Numbers clearance = limited_powers(at);
  for (std::size_t k = 0; k < sides.size(); ++k) {
    const double place = (clearance[k] - at.lower[k]) / (at.upper[k] - at.lower[k]);
    sides[k] = place < 0.5 ? -1 : 1;
    clearance[k] = std::isfinite(place) ? std::min(place, 1 - place) : 1;
  }
  const double near = std::min(1.5 * std::ranges::min(clearance), settings.clearance);
  for (std::size_t k = 0; k < sides.size(); ++k) {
    if (clearance[k] > near) sides[k] = 0;
  }
  return sides;
}

// For each limit, the value of a reading of the same power, or else NaN.
Numbers values_beside_limits(const Structure& structure, std::span<const double> values) {
  Numbers beside(structure.readings.limit_count, kNaN);
  for (Index k = 0; k < count(structure.readings.limit_reading); ++k)
    beside[k] = values[structure.readings.limit_reading[k]];
  return beside;
}

// The lower and the upper limits, with these sides moved out by so many ranges. A limit with one
// bound has no range, so the bound's size or its distance from the reading's value is used.
std::pair<Numbers, Numbers> moved_limits(const Solution& at, const std::vector<std::int8_t>& sides,
                                         const Numbers& values, double ranges) {
  Numbers lower = at.lower, upper = at.upper;
  for (std::size_t k = 0; k < sides.size(); ++k) {
    const double bound = std::isfinite(lower[k]) ? lower[k] : upper[k];
    double range = upper[k] - lower[k];
    if (!std::isfinite(range)) range = std::fmax(std::abs(bound), std::abs(values[k] - bound));
    if (sides[k] < 0) lower[k] -= ranges * range;
    if (sides[k] > 0) upper[k] += ranges * range;
  }
  return {std::move(lower), std::move(upper)};
}

}  // namespace

bool fails_chi_square(double objective, Index degrees_of_freedom, const LimitSettings& settings) {
  return Eigen::numext::igammac(0.5 * std::max(degrees_of_freedom, 1), 0.5 * objective) <
         settings.false_alarm_rate;
}

void check_limit_conflicts(const Estimator& estimator, const SnapshotInput& input,
                           const LimitSettings& settings, Solution& solution) {
  const auto blamed = [](std::int8_t side) { return std::abs(side) == 2; };
  if (std::ranges::none_of(solution.active_limits, blamed)) return;
  const double reduced = solution.objective / settings.gross_misfit;
  if (!fails_chi_square(reduced, solution.degrees_of_freedom, settings)) return;

  // The exact powers are the cause if the misfit goes when they are given wide sigmas.
  const MeasurementSet& readings = solution.model->structure.readings;
  const auto given =
      input.sigmas.empty() ? std::span(readings.sigma).first(input.values.size()) : input.sigmas;
  Numbers sigmas(given.begin(), given.end());
  bool any_exact = false;
  for (std::size_t k = 0; k < sigmas.size(); ++k) {
    if (sigmas[k] != 0 || std::isnan(input.values[k]) || !readings.kind[k].is_power()) continue;
    sigmas[k] = 1 + std::abs(input.values[k]);
    any_exact = true;
  }
  if (!any_exact) return;
  Estimator spare = estimator;
  const SolverSettings roughly{.tolerance = 1e-6};
  const Summary lenient = spare.solve(input.values, sigmas, roughly, input.limits);
  if (!(lenient.objective < reduced)) return;
  solution.status = Status::conflict;

  // With every limit far wider, the exact readings show which ones they must exceed.
  const auto [lower, upper] = input.limits;
  Numbers low(lower.size()), high(lower.size());
  for (std::size_t k = 0; k < lower.size(); ++k) {
    low[k] = lower[k] - 100 * (upper[k] - lower[k]);
    high[k] = upper[k] + 100 * (upper[k] - lower[k]);
  }
  const Solution wide = spare.estimate({input.values, input.sigmas, {low, high}}, roughly);
  if (wide.status != Status::converged) return;
  const Numbers needed = limited_powers(wide);
  std::vector<std::int8_t> passed(needed.size());
  for (std::size_t k = 0; k < needed.size(); ++k)
    passed[k] = static_cast<std::int8_t>(needed[k] < lower[k] ? -2 : needed[k] > upper[k] ? 2 : 0);
  if (std::ranges::any_of(passed, blamed)) solution.active_limits = std::move(passed);
}

Solution relax_limits(Estimator& estimator, const SnapshotInput& input, SolverSettings settings,
                      Solution solution) {
  const LimitSettings own = std::exchange(settings.limits, {});
  const auto misfits = [&](const Solution& at) {
    return fails_chi_square(at.misfit, at.degrees_of_freedom, own);
  };
  if (!misfits(solution)) return solution;
  settings.start = Start::previous;
  const auto solve_within = [&](Numbers lower, Numbers upper) -> std::optional<Solution> {
    Solution found = estimator.estimate({input.values, input.sigmas, {lower, upper}}, settings);
    if (found.status != Status::converged) return {};
    found.lower = std::move(lower);
    found.upper = std::move(upper);
    return found;
  };

  const auto [given_lower, given_upper] = input.limits;
  const Numbers values = values_beside_limits(solution.model->structure, input.values);
  std::optional<Solution> trial = solution;
  trial->lower.assign(given_lower.begin(), given_lower.end());
  trial->upper.assign(given_upper.begin(), given_upper.end());
  for (Index move = 0; move < own.max_moves && trial && misfits(*trial); ++move) {
    const std::vector<std::int8_t> sides = sides_to_move(*trial, own);
    if (std::ranges::none_of(sides, std::identity{})) break;
    const auto moved = [&](double ranges) {
      auto [lower, upper] = moved_limits(*trial, sides, values, ranges);
      return solve_within(std::move(lower), std::move(upper));
    };
    if (move == kMovesBeforeLeap && is_gross(*trial, own)) {
      const std::optional<Solution> leap = moved(std::pow(1 + kMove, own.max_moves - move));
      if (leap && is_gross(*leap, own) && leap->misfit > kMostLeft * trial->misfit) break;
    }
    trial = moved(kMove);
    if (trial && (trial->objective < solution.objective - own.min_gain || !misfits(*trial)))
      solution = *trial;
  }
  if (solution.lower.empty()) return solution;

  // Some loads reached a limit only to make up for others, and are now within the given ones.
  const Numbers powers = limited_powers(solution);
  Numbers lower = solution.lower, upper = solution.upper;
  for (std::size_t k = 0; k < powers.size(); ++k) {
    if (!(powers[k] < given_lower[k])) lower[k] = given_lower[k];
    if (!(powers[k] > given_upper[k])) upper[k] = given_upper[k];
  }
  trial = solve_within(std::move(lower), std::move(upper));
  return trial && trial->objective < solution.objective + own.min_gain ? *trial : solution;
}

}  // namespace gridlens
