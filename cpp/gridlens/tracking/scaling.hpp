#pragma once

#include "gridlens/estimation/estimator.hpp"
#include "gridlens/tracking/guess.hpp"

namespace gridlens {

/// A solve's numbers on a model whose last readings, and last limits, are those of Ratings.
struct RatedInput {
  RatedInput() = default;
  /// The first numbers. The model's other readings and limits are missing.
  RatedInput(const TableNumbers& own, const Model& model);
  void set_limits(const std::array<Powers, 2>& limits);
  [[nodiscard]] SnapshotInput view() const { return {values, sigmas, {lower, upper}}; }

  std::vector<double> values, sigmas, lower, upper;
};

/// The estimate of every power of these ratings, at a state of their model.
Powers estimated_powers(const Ratings& ratings, const Model& model, const State& state,
                        const ObservabilityResult& observability);

/// Scales a guess to the other readings by rough solves, for an estimate with these settings. The
/// guess is settled if that estimate can start from the rough solution. Returns whether `carried`
/// was asked, since some load sagged or a solve failed.
bool scale_guess(Guess& guess, Estimator& rough, const TableNumbers& numbers,
                 const SolverSettings& estimate, const Guess::Carried& carried);

}  // namespace gridlens
