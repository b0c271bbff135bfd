#pragma once

#include "gridlens/estimation/estimator.hpp"
#include "gridlens/tracking/guess.hpp"

namespace gridlens {

/// A solve's numbers on a model whose last readings, and last limits, are those of Ratings.
struct RatedInput {
  std::vector<double> values, sigmas, lower, upper;

  /// The numbers before those, followed by so many powers with no value and no limit.
  void assign(const TableNumbers& own, std::size_t powers);
  void set_limits(const std::array<Powers, 2>& limits);
  [[nodiscard]] SnapshotInput view() const { return {values, sigmas, {lower, upper}}; }
};

/// The estimate of every power of these ratings, at a state of their model.
Powers estimated_powers(const Ratings& ratings, const Model& model, const State& state,
                        const ObservabilityResult& observability);

struct ScalingOutcome {
  bool solved = false;   // the rough estimator has the state of the last guess
  bool carried = false;  // `carried` was asked, since some load sagged or a solve failed
};

/// Scales a guess to the other readings by rough solves, which are from the last if `warm`.
ScalingOutcome scale_guess(Guess& guess, Estimator& rough, const TableNumbers& numbers, bool warm,
                           const Guess::Carried& carried);

/// Starts a warm estimate from the rough solution, if that differs from it only by the limits.
void start_from_rough(Estimator& estimator, const Estimator& rough, const ScalingOutcome& outcome,
                      const SolverSettings& settings);

}  // namespace gridlens
