#pragma once

#include <algorithm>
#include <vector>

#include "gridlens/formulation/model.hpp"
#include "gridlens/solvers/settings.hpp"

namespace gridlens {

/// How far a step of the interior-point method may be followed.
struct StepLengths {
  double primal;
  double dual;

  /// The fraction-to-boundary rule, from the largest share of the way to a bound that a step
  /// covers.
  static StepLengths short_of(double primal_reach, double dual_reach) {
    constexpr double kToBoundary = 0.995;
    return {kToBoundary / std::max(primal_reach, kToBoundary),
            kToBoundary / std::max(dual_reach, kToBoundary)};
  }
};

/// Least absolute value and Huber's loss, as variables of the interior-point method.
///
/// A residual in sigmas is split as q force + over - under, with over and under not negative and
/// costing `bound` each, and the force within +-bound. Huber's loss has q = 1; least absolute value
/// has q = 0 and bound = 1. As with a limit, eliminating these leaves a reading with a shifted
/// target and a new variance.
class RobustLoss {
 public:
  /// Notes the variances of the readings that are neither exact nor missing. With least squares
  /// there are none, and nothing below does anything.
  void load(const Structure& structure, const SolverSettings& settings, const Snapshot& snapshot);
  /// Puts the readings back as they were loaded.
  void restore(Snapshot& snapshot) const;
  [[nodiscard]] bool is_robust() const { return !rows_.empty(); }
  [[nodiscard]] Index bound_count() const { return 2 * count(rows_); }

  /// Where the system should write every reading's residual, before each step below.
  [[nodiscard]] std::span<double> residuals() { return residuals_; }
  /// Widens each variance so that a reading pulls no harder than the loss allows at its residual.
  void reweight(Snapshot& snapshot) const;
  void start();

  /// These are as in Barrier.
  void aim(double weight, double correction, Snapshot& snapshot);
  [[nodiscard]] StepLengths direct();
  void advance(StepLengths lengths);
  /// Shortens later steps, which would overshoot an optimum that only curvature fixes.
  void damp();
  /// The sum, over both ends of every row, of distance times multiplier after such a step.
  [[nodiscard]] double total_gap(StepLengths lengths) const;

 private:
  struct Row {
    Index reading;
    double sigma;
    double over = 0;
    double under = 0;
    // bound - force and bound + force. For a wild reading one is too small to get by subtraction.
    double headroom = 0;
    double footroom = 0;
    double force_change = 0;
    double over_change = 0;
    double under_change = 0;
    double over_aim = 0;
    double under_aim = 0;
    // The new residual is rest + give * force_change.
    double rest = 0;
    double give = 0;
  };

  double most_give_ = 0;
  std::vector<Row> rows_;
  std::vector<double> residuals_;
  double bound_ = 1;
  double quadratic_ = 0;
};

}  // namespace gridlens
