#pragma once

#include "gridlens/formulation/model.hpp"
#include "gridlens/solvers/settings.hpp"

namespace gridlens {

/// The step lengths of the interior-point method.
struct StepLengths {
  double primal;
  double dual;

  /// The fraction-to-boundary rule, given the largest share of the way to a bound in a full step.
  static StepLengths short_of(double primal_reach, double dual_reach) {
    constexpr double kToBoundary = 0.995;
    return {kToBoundary / std::max(primal_reach, kToBoundary),
            kToBoundary / std::max(dual_reach, kToBoundary)};
  }
};

/// Least absolute value and Huber's loss, as variables of the interior-point method.
///
/// A residual in sigmas is split as q dual + over - under, where over and under are not negative
/// and cost `bound` each, and the dual variable is within +-bound. Huber's loss has q = 1; least
/// absolute value has q = 0 and bound = 1. As with a limit, eliminating these leaves a reading with
/// a shifted target and a new variance.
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
  /// Of those residuals, in sigmas. The loss is scaled so that a small residual's is its square.
  [[nodiscard]] double sum_of_squares() const;
  [[nodiscard]] double total() const;
  /// Iterative reweighting: raises each variance until the reading's gradient is that of the loss.
  void reweight(Snapshot& snapshot) const;
  void start();

  /// These are as in Barrier.
  void set_targets(double mu, double correction, Snapshot& snapshot);
  [[nodiscard]] StepLengths complete_step();
  void advance(StepLengths lengths);
  /// Shortens later steps, which would overshoot an optimum that only curvature determines.
  void damp();
  /// The total complementarity of all rows after a step of these lengths.
  [[nodiscard]] double total_gap(StepLengths lengths) const;

 private:
  struct Row {
    Index reading;
    double sigma;
    double over = 0;
    double under = 0;
    // bound - dual and bound + dual. For a gross error one is too small to get by subtraction.
    double up_slack = 0;
    double low_slack = 0;
    double dual_change = 0;
    double over_change = 0;
    double under_change = 0;
    double over_target = 0;
    double under_target = 0;
    // The new residual is offset + slope * dual_change.
    double offset = 0;
    double slope = 0;
  };

  double max_slope_ = 0;
  std::vector<Row> rows_;
  std::vector<double> residuals_;
  double bound_ = 1;
  double quadratic_ = 0;
};

}  // namespace gridlens
