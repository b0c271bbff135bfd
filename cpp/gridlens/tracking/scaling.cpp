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

}  // namespace

void RatedInput::assign(const TableNumbers& own, std::size_t powers) {
  const auto put = [&](std::vector<double>& into, std::span<const double> first, double rest) {
    into.assign(first.begin(), first.end());
    into.resize(first.size() + powers, rest);
  };
  put(values, own.values, kNaN);
  put(sigmas, own.sigmas, kInfinity);
  put(lower, own.lower, kNaN);
  put(upper, own.upper, kNaN);
}

void RatedInput::set_limits(const std::array<Powers, 2>& limits) {
  std::ranges::copy_backward(limits[0], lower.end());
  std::ranges::copy_backward(limits[1], upper.end());
}

Powers estimated_powers(const Ratings& ratings, const Model& model, const State& state,
                        const ObservabilityResult& observability) {
  const Index end = model.structure.first_limit;
  require_valid(count(ratings.rated) <= end, "ratings");
  return Flows(model, state, observability).some_readings(end - count(ratings.rated), end);
}

ScalingOutcome scale_guess(Guess& guess, Estimator& rough, const TableNumbers& numbers, bool warm,
                           const Guess::Carried& carried) {
  ScalingOutcome outcome;
  if (guess.empty()) return outcome;
  const Ratings& ratings = guess.ratings();
  const Index nodes = rough.model()->structure.circuit.node_count();
  const auto fits = [&](const Ratings::Service& each) { return std::max(each.from, each.to) < nodes; };
  require_valid(std::ranges::all_of(ratings.services, fits), "ratings");
  const std::size_t powers = ratings.rated.size();
  RatedInput input;
  input.assign(numbers, powers);
  SolverSettings settings{.tolerance = 1e-6, .max_iterations = 30};
  for (Index again = 0; again < kMostScalings; ++again) {
    guess.write(std::span(input.values).last(powers), std::span(input.sigmas).last(powers));
    settings.start = warm || again > 0 ? Start::previous : Start::flat;
    const Summary summary = rough.solve(input.values, input.sigmas, settings, input.view().limits);
    outcome.solved = summary.status == Status::converged;
    bool far = outcome.solved && guess.scale_to(estimated_powers(ratings, *rough.model(), rough.state(),
                                                                 *rough.observability()));
    if (!outcome.carried && (!outcome.solved || sags(guess, rough))) outcome.carried = far = true;
    // With no power flow the guess stands, and the solve that follows says what is wrong.
    if ((outcome.carried && !guess.carry(carried)) || !far) break;
  }
  return outcome;
}

// An ammeter with no angle allows two solutions, and the estimate keeps to its own.
void start_from_rough(Estimator& estimator, const Estimator& rough, const ScalingOutcome& outcome,
                      const SolverSettings& settings) {
  const Workspace& work = rough.workspace();
  if (outcome.solved && !outcome.carried && settings.start == Start::previous &&
      settings.loss == Loss::squares && settings.barrier.centred && !work.is_damped() &&
      work.model->devices.parameters.empty() && !work.system.measurements.has_unpaired_ammeters())
    estimator.start_from(rough);
}

}  // namespace gridlens
