#include "gridlens/tracking/tracker.hpp"

#include <chrono>
#include <stdexcept>

#include "gridlens/estimation/flows.hpp"
#include "gridlens/estimation/review.hpp"
#include "gridlens/tracking/strain.hpp"
#include "gridlens/tracking/task_queue.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

// The rough solves keep about three more threads busy.
constexpr Index kMostThreads = 4;

// A snapshot whose guess has been scaled.
struct Scaled {
  Index at;
  std::shared_ptr<const Memory> memory;  // before it
  Guess guess;
  bool carried = false;
  State rough_state = {};  // if the guess is settled
  Solution solution = {};
  // Of that solution, if priors are to follow.
  RatedInput input = {};  // NOLINT(readability-redundant-member-init)
  bool usual = false;
  std::future<void> estimated = {};  // NOLINT(readability-redundant-member-init)
};

bool has_nothing_to_report(const Solution& solution, const LimitSettings& settings) {
  return solution.status == Status::converged && !solution.barely_determined &&
         !solution.collapsed && !solution.ambiguous && solution.second_root == 0 &&
         solution.ammeters.turns.empty() && solution.lower.empty() &&
         std::ranges::none_of(solution.active_limits, std::identity{}) &&
         !fails_chi_square(solution.misfit, solution.degrees_of_freedom, settings);
}

bool has_suspect(Estimator& estimator, const Solution& solution, std::span<const double> estimates,
                 const SnapshotInput& input, Index rows, double threshold) {
  if (!is_strained(solution, estimates, input, rows, solution.degrees_of_freedom, threshold))
    return false;
  try {
    const Linearized statistics = estimator.linearize(solution.state, input);
    const std::vector<double> factors = normalizing_factors(statistics, input, rows);
    for (Index k = 0; k < rows; ++k) {
      if (std::abs(statistics.scores()[k] * factors[k]) > threshold) return true;
    }
    return false;
  } catch (const std::runtime_error&) {  // the matrix is singular at this state
    return true;
  }
}

void record(const TrackedSeries& series, Index at, const Solution& solution,
            std::span<const double> estimates, const RatedInput& input) {
  const auto put = [&](const auto& figures, auto table) {
    const std::size_t width = table.size() / series.size();
    require_valid(width <= figures.size(), "tables");
    std::copy_n(figures.begin(), width, table.subspan(at * width).begin());
  };
  const Flows flows(*solution.model, solution.state, *solution.observability);
  put(flows.node_voltages(), series.voltages);
  put(flows.node_powers(), series.node_powers);
  put(flows.load_powers(), series.load_powers);
  put(solution.rest_of_state(count(series.voltages) / series.size()), series.rest_of_state);
  put(estimates, series.estimates);
  put(input.lower, series.lower_used);
  put(input.upper, series.upper_used);
  series.summaries[at] = solution;
}

void estimate(Scaled& scaled, Estimator& estimator, const TrackedSeries& series,
              const Tracker::Settings& settings) {
  const TableNumbers numbers = series[scaled.at];
  RatedInput input(numbers, *estimator.model());
  input.set_limits(scaled.guess.scaled_limits());
  if (scaled.guess.is_settled()) estimator.start_from(scaled.rough_state);
  const Solution& solution = scaled.solution = estimator.estimate(input.view(), settings.solver);
  if (scaled.carried || !has_nothing_to_report(solution, settings.solver.limits)) return;
  const auto estimates = Flows(*solution.model, solution.state, *solution.observability).readings();
  scaled.usual = !has_suspect(estimator, solution, estimates, input.view(), count(numbers.values),
                              settings.threshold);
  if (scaled.usual) record(series, scaled.at, solution, estimates, input);
  if (!series.times.empty()) scaled.input = std::move(input);
}

// Records a usual snapshot again, with priors. Returns false, and leaves `state` as it was, if that
// estimate has something to report.
bool aid(Scaled& scaled, Filter& filter, FilterState& state, const TrackedSeries& series,
         const SolverSettings& settings) {
  FilterState advanced = state;
  advanced.advance(series.times[scaled.at]);
  AidedEstimate aided = filter.estimate(std::move(advanced), scaled.guess, std::move(scaled.input),
                                        scaled.solution, settings);
  const std::optional<Solution>& found = aided.solution;
  if (aided.sources_stale || aided.level_stale || !found ||
      !has_nothing_to_report(*found, settings.limits))
    return false;
  state = std::move(aided.state);
  record(series, scaled.at, *found,
         Flows(*found->model, found->state, *found->observability).readings(), aided.input);
  const std::size_t width = series.priors.size() / series.size() / 2;
  require_valid(width <= aided.input.values.size(), "tables");
  const auto row = series.priors.subspan(2 * width * scaled.at);
  std::ranges::copy(std::span(aided.input.values).last(width), row.begin());
  std::ranges::copy(std::span(aided.input.sigmas).last(width), row.subspan(width).begin());
  return true;
}

// The snapshots from the last one that is known to be usual.
class Pending {
 public:
  // `conclude` is given each usual snapshot in order, and says whether it still is.
  explicit Pending(std::function<bool(Scaled&)> conclude) : conclude_(std::move(conclude)) {}

  Scaled& add(Scaled scaled) { return all_.emplace_back(std::move(scaled)); }
  [[nodiscard]] const Scaled* last_usual() const { return checked_ ? &all_.front() : nullptr; }

  // Looks at those that have their estimates in turn, and returns the first unusual one. With
  // `wait`, every one that was given to a thread is waited for.
  Scaled* check(bool wait) {
    while (count(all_) > (checked_ ? 1 : 0)) {
      Scaled& next = all_[checked_ ? 1 : 0];
      if (next.estimated.valid()) {
        if (!wait && next.estimated.wait_for(std::chrono::seconds(0)) != std::future_status::ready)
          break;
        next.estimated.get();
      }
      if (!next.usual || !conclude_(next)) return &next;
      if (std::exchange(checked_, true)) all_.pop_front();
    }
    return nullptr;
  }

 private:
  std::function<bool(Scaled&)> conclude_;
  std::deque<Scaled> all_;
  bool checked_ = false;
};

}  // namespace

Tracker::Tracker(Estimator like, std::shared_ptr<const Ratings> ratings,
                 std::optional<Sources> sources)
    : rough_(std::move(like)), ratings_(std::move(ratings)) {
  if (sources) filter_.emplace(rough_, std::move(*sources));
}

Filter& Tracker::filter() {
  if (!filter_) throw std::invalid_argument("this tracker has no sources");
  return *filter_;
}

void Tracker::require_like(const Estimator& estimator) const {
  require_valid(estimator.topology() == rough_.topology(), "estimator");
}

void Tracker::scale(Guess& guess, Estimator& estimator, const TableNumbers& numbers,
                    const SolverSettings& settings, const Guess::Carried& carried) {
  require_like(estimator);
  scale_guess(guess, rough_, numbers, settings, carried);
  if (guess.is_settled() && estimator.has_solution()) estimator.start_from(rough_.state());
}

Tracker::Run Tracker::track(Estimator& estimator, std::shared_ptr<const Memory> memory,
                            const TrackedSeries& series, Settings settings,
                            const Guess::Carried& carried, FilterState* state) {
  require_like(estimator);
  require_valid(estimator.has_solution(), "estimator");
  require_valid(count(series.times) == (state == nullptr ? 0 : series.size()), "times");
  settings.solver.start = Start::previous;
  const Index threads = std::clamp(std::min(settings.threads, series.size()), 1, kMostThreads);
  while (count(others_) + 1 < threads) others_.push_back(estimator);
  Pending pending([&](Scaled& usual) {
    return state == nullptr || aid(usual, filter(), *state, series, settings.solver);
  });
  Scaled* unusual = nullptr;
  {
    TaskQueue queue(threads);
    const auto finish = [&] {
      queue.help(0);
      unusual = pending.check(true);
      if (const Scaled* last = pending.last_usual(); last != nullptr && last->guess.is_settled())
        estimator.start_from(last->solution.state);
    };
    for (Index at = 0; at < series.size() && unusual == nullptr; ++at) {
      Scaled scaled{
          at, memory, {ratings_, series[at], memory, series.forecasts[at], settings.spread}};
      scaled.carried = scale_guess(scaled.guess, rough_, series[at], settings.solver, carried);
      if (scaled.guess.is_settled()) {
        scaled.rough_state = rough_.state();
        Scaled& own = pending.add(std::move(scaled));
        memory = std::make_shared<const Memory>(own.guess.remembered(own.guess.found()));
        TaskQueue::Task task([&](Index thread) {
          estimate(own, thread == 0 ? estimator : others_[thread - 1], series, settings);
        });
        own.estimated = task.get_future();
        queue.add(std::move(task));
        queue.help(2 * (threads - 1));
        unusual = pending.check(false);
        continue;
      }
      finish();
      if (unusual != nullptr) break;
      Scaled& own = pending.add(std::move(scaled));
      estimate(own, estimator, series, settings);
      const Solution& found = own.solution;
      if (own.usual) {
        memory = std::make_shared<const Memory>(own.guess.remembered(
            estimated_powers(*ratings_, *found.model, found.state, *found.observability)));
      }
      unusual = pending.check(true);
    }
    if (unusual == nullptr) finish();
  }
  if (unusual == nullptr) return {series.size(), std::move(memory), {}};

  // The solves may have run ahead of it.
  if (unusual->guess.is_settled()) {
    rough_.start_from(unusual->rough_state);
    estimator.start_from(unusual->solution.state);
  }
  return {unusual->at, unusual->memory,
          Unusual{std::move(unusual->guess), std::move(unusual->solution), unusual->carried}};
}

}  // namespace gridlens
