#include "gridlens/tracking/scaling.hpp"

#include "gridlens/estimation/flows.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

constexpr Index kMostScalings = 4;

// Whether any guessed load is too low to draw its power.
bool sags(const Guess& guess, const Estimator& rough) {
  const Flags guessed = guess.guessed_loads();
  const Layout& layout = rough.model()->layout;
  const std::span<const Quad> state = rough.state().variables;
  return std::ranges::any_of(guess.ratings().services, [&](const Ratings::Service& each) {
    return guessed[each.injection] != 0 &&
           squared(layout.value(state, each.from) - layout.value(state, each.to)) <
               squared(each.lowest_voltage);
  });
}

// Whether a warm estimate differs from the rough solve only by limits in place of guesses. An
// ammeter with no angle allows two solutions, and the estimate must keep to its own.
bool differs_by_limits(const Workspace& rough, const SolverSettings& estimate) {
  return estimate.start == Start::previous && estimate.loss == Loss::squares &&
         estimate.barrier.centred && !rough.is_damped() &&
         rough.model->devices.parameters.empty() &&
         !rough.system.measurements.has_unpaired_ammeters();
}

}  // namespace

RatedInput::RatedInput(const TableNumbers& own, const Model& model)
    : values(model.structure.first_limit, kNaN),
      sigmas(values.size(), kInfinity),
      lower(model.structure.readings.limit_count, kNaN),
      upper(lower) {
  const auto put = [](std::vector<double>& into, std::span<const double> first) {
    require_valid(first.size() <= into.size(), "numbers");
    std::ranges::copy(first, into.begin());
  };
  put(values, own.values);
  put(sigmas, own.sigmas);
  put(lower, own.lower);
  put(upper, own.upper);
}

void RatedInput::set_limits(const std::array<Powers, 2>& limits) {
  require_valid(limits[0].size() <= lower.size(), "limits");
  std::ranges::copy_backward(limits[0], lower.end());
  std::ranges::copy_backward(limits[1], upper.end());
}

Powers estimated_powers(const Ratings& ratings, const Model& model, const State& state,
                        const ObservabilityResult& observability) {
  const Index end = model.structure.first_limit;
  require_valid(count(ratings.rated) <= end, "ratings");
  return Flows(model, state, observability).some_readings(end - count(ratings.rated), end);
}

bool scale_guess(Guess& guess, Estimator& rough, const TableNumbers& numbers,
                 const SolverSettings& estimate, const Guess::Carried& carried) {
  if (guess.empty()) return false;
  const Ratings& ratings = guess.ratings();
  const Index nodes = rough.model()->structure.circuit.node_count();
  const auto fits = [&](const Ratings::Service& each) {
    return std::max(each.from, each.to) < nodes;
  };
  require_valid(std::ranges::all_of(ratings.services, fits), "ratings");
  const std::size_t powers = ratings.rated.size();
  RatedInput input(numbers, *rough.model());
  require_valid(powers <= std::min(input.values.size(), input.lower.size()), "ratings");
  SolverSettings settings{.tolerance = 1e-6, .max_iterations = 30, .start = estimate.start};
  bool carrying = false;
  for (Index again = 0; again < kMostScalings; ++again) {
    guess.write(std::span(input.values).last(powers), std::span(input.sigmas).last(powers));
    const Summary summary = rough.solve(input.values, input.sigmas, settings, input.view().limits);
    settings.start = Start::previous;
    const bool solved = summary.status == Status::converged;
    bool far = solved && guess.scale_to(estimated_powers(ratings, *rough.model(), rough.state(),
                                                         *rough.observability()));
    if (!carrying && (!solved || sags(guess, rough))) carrying = far = true;
    // With no power flow the guess stands, and the solve that follows says what is wrong.
    if ((carrying && !guess.carry(carried)) || !far) break;
  }
  if (!carrying && differs_by_limits(rough.workspace(), estimate)) guess.settle();
  return carrying;
}

}  // namespace gridlens
