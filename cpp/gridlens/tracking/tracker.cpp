#include "gridlens/tracking/tracker.hpp"

#include <stdexcept>

#include "gridlens/estimation/flows.hpp"
#include "gridlens/estimation/review.hpp"
#include "gridlens/tracking/strain.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

// Copies the start of `figures` into one of a table's rows.
template <class Figures, class Number>
void put_row(const Figures& figures, std::span<Number> table, Index row, Index rows) {
  const std::size_t width = table.size() / rows;
  require_valid(width <= figures.size(), "tables");
  std::copy_n(figures.begin(), width, table.subspan(row * width).begin());
}

}  // namespace

Tracker::Tracker(Estimator& estimator, Estimator& rough, std::shared_ptr<const Ratings> ratings,
                 std::shared_ptr<const Memory> memory, Settings settings)
    : estimator_(&estimator),
      rough_(&rough),
      ratings_(std::move(ratings)),
      memory_(std::move(memory)),
      settings_(settings) {
  settings_.solver.start = Start::previous;
}

std::optional<Tracker::Unusual> Tracker::track(TrackedSeries& series, const Guess::Carried& carried) {
  for (Index k = 0; k < series.size; ++k) {
    const TableNumbers numbers{series.values[k], series.sigmas[k], series.lower[k], series.upper[k]};
    Guess guess(ratings_, numbers, memory_, series.forecasts[k], settings_.spread);
    const ScalingOutcome scaled = scale_guess(guess, *rough_, numbers, true, carried);
    start_from_rough(*estimator_, *rough_, scaled, settings_.solver);
    input_.assign(numbers, ratings_->rated.size());
    input_.set_limits(guess.scaled_limits());
    Solution solution = estimator_->estimate(input_.view(), settings_.solver);
    if (scaled.carried || !is_usual(solution)) return Unusual{std::move(guess), std::move(solution)};

    const auto estimates = Flows(*solution.model, solution.state, *solution.observability).readings();
    if (has_suspect(solution, estimates, count(numbers.values)))
      return Unusual{std::move(guess), std::move(solution)};
    const auto powers = estimates.begin() + count(numbers.values);
    memory_ = std::make_shared<const Memory>(guess.remembered({powers, powers + count(ratings_->rated)}));
    record(solution, estimates, series);
  }
  return {};
}

bool Tracker::is_usual(const Solution& solution) const {
  return solution.status == Status::converged && !solution.barely_determined &&
         !solution.collapsed && !solution.ambiguous && solution.second_root == 0 &&
         solution.ammeters.turns.empty() && solution.lower.empty() &&
         std::ranges::none_of(solution.active_limits, std::identity{}) &&
         !fails_chi_square(solution.misfit, solution.degrees_of_freedom, settings_.solver.limits);
}

bool Tracker::has_suspect(const Solution& solution, std::span<const double> estimates, Index rows) {
  const SnapshotInput input = input_.view();
  if (!is_strained(solution, estimates, input, rows, solution.degrees_of_freedom, settings_.threshold))
    return false;
  try {
    const Linearized statistics = estimator_->linearize(solution.state, input);
    const std::vector<double> factors = normalizing_factors(statistics, input, rows);
    for (Index k = 0; k < rows; ++k) {
      if (std::abs(statistics.scores()[k] * factors[k]) > settings_.threshold) return true;
    }
    return false;
  } catch (const std::runtime_error&) {  // the matrix is singular at this state
    return true;
  }
}

void Tracker::record(const Solution& solution, std::span<const double> estimates,
                     TrackedSeries& series) const {
  const Index row = count(series.summaries), rows = series.size;
  const Flows flows(*solution.model, solution.state, *solution.observability);
  put_row(flows.node_voltages(), series.voltages, row, rows);
  put_row(flows.node_powers(), series.node_powers, row, rows);
  put_row(flows.load_powers(), series.load_powers, row, rows);
  put_row(estimates, series.estimates, row, rows);
  put_row(input_.lower, series.lower_used, row, rows);
  put_row(input_.upper, series.upper_used, row, rows);
  const std::vector<Complex> rest = solution.rest_of_state(count(series.voltages) / rows);
  series.rest_of_state.insert(series.rest_of_state.end(), rest.begin(), rest.end());
  series.summaries.push_back(solution);
}

}  // namespace gridlens
