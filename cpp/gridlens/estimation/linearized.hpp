#pragma once

#include "gridlens/estimation/parameter_derivatives.hpp"
#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// The statistics of least squares, linearized at a state, from the selected inverse.
///
/// A reading's *score* is its residual over its variance, or for an exact reading its multiplier.
/// The scores have covariance W Omega W, with Omega that of the residuals. Figures by reading are
/// in the reading's own unit; the rest are in per unit, with two real figures in a complex one.
///
/// After the readings' scores come two for each breaker: the real and imaginary part of its status,
/// as a reading of zero. Both are zero, with no variance, where there is no equation to check.
class Linearized {
 public:
  /// Takes over a workspace that has its snapshot and state, which nothing else may use while this
  /// lives. Throws std::runtime_error if the matrix there is singular.
  Linearized(Workspace& work, LargeVector<Block>& inverse);

  [[nodiscard]] const std::vector<double>& scores() const { return scores_; }
  [[nodiscard]] const std::vector<double>& score_variances() const { return score_variances_; }
  [[nodiscard]] const std::vector<double>& estimate_variances() const {
    return estimate_variances_;
  }
  /// The covariance of each breaker's two scores.
  [[nodiscard]] const std::vector<double>& status_covariances() const {
    return status_covariances_;
  }
  /// How every score changes with one reading's value: a column of their covariance.
  std::vector<double> score_column(Index reading);

  struct Response {
    std::vector<Complex> voltages;  // by node
    std::vector<double> estimates;  // by reading, missing ones too
    std::vector<double> scores;
  };
  /// How the estimate moves if the readings' values change by `changes`, and half the objective
  /// loses f, the sum of each node's voltage and each reading's estimate dotted with its weight. A
  /// short array is padded with zeros. Under weights alone the estimate moves by its covariance
  /// with f, and each score by minus the derivative of f by that reading's value.
  Response respond(std::span<const double> changes, std::span<const Complex> voltage_weights,
                   std::span<const double> reading_weights);
  /// How the estimate moves if parameters that are not its variables do.
  Response respond(const ParameterDerivatives::Change& change);
  /// The same for the scores alone.
  std::vector<double> score_changes(const ParameterDerivatives::Change& change);
  /// Its step is the last response.
  [[nodiscard]] const KktSystem& system() const { return work_->system; }

  /// Of each node's magnitude and angle.
  [[nodiscard]] std::vector<Complex> voltage_variances() const;
  /// Of P and Q, or of a current's magnitude and angle.
  [[nodiscard]] std::vector<Complex> terminal_power_variances() const;
  [[nodiscard]] std::vector<Complex> terminal_current_variances() const;
  [[nodiscard]] std::vector<Complex> load_power_variances() const;
  /// The multipliers of each zero injection's P and Q, in sigmas. Not a number where a load phase
  /// is connected, or where nothing could contradict the zero.
  [[nodiscard]] std::vector<Complex> constraint_scores() const;

 private:
  [[nodiscard]] std::vector<Complex> metered_variances(const QuantityTraits& quantity) const;
  void find_status_variances();
  /// Appends the statuses' scores after the step from `state`, or with none their change.
  void add_status_scores(const State* state, std::vector<double>& scores) const;
  /// Solves for a perturbation in the readings' own units, and returns the change of the scores.
  std::vector<double> solve_perturbed(const Perturbation& by);
  /// Adds the last step's voltages and estimates to its scores.
  [[nodiscard]] Response response_with(std::vector<double> scores) const;
  /// Multiplies by each reading's scale to this power, and drops the references.
  void to_own_units(std::vector<double>& figures, int power) const;

  Workspace* work_;
  const Model* model_;
  const Structure* structure_;
  const Block* inverse_ = nullptr;
  std::vector<double> scores_;
  std::vector<double> score_variances_;
  std::vector<double> estimate_variances_;
  std::vector<double> status_covariances_;
  std::vector<Complex> multipliers_;  // by variable, after the step
};

}  // namespace gridlens
