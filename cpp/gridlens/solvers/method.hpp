#pragma once

#include <optional>

#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// The iteration that every method shares. A method fills in its steps.
class Method {
 public:
  /// The workspace must have been initialized. All three must outlive this.
  Method(Algorithm algorithm, Workspace& work, const SolverSettings& settings, Summary& summary)
      : work_(work), settings_(settings), summary_(summary), algorithm_(algorithm) {}
  virtual ~Method() = default;

  /// Iterates until the method stops, logs each iteration, and sets the summary's status.
  void minimize();

 protected:
  /// Sets the summary's step size, and the log's matrix and fit. False if the step is not finite.
  virtual bool compute_step(Iteration& log) = 0;
  /// Returns the share of the step that was taken.
  virtual double take_step() = 0;
  /// Changes what the next step solves, or returns the status with which to give up.
  virtual std::optional<Status> adapt() { return {}; }
  virtual bool has_settled() = 0;
  virtual Fit evaluate_fit() { return work_.fit(); }
  /// Completes the state, whatever the outcome, and returns the final status.
  virtual Status finish(Status status) = 0;

  /// Whether enough iterations are left for damped steps to take over.
  [[nodiscard]] bool can_give_way() const;

  Workspace& work_;
  const SolverSettings& settings_;
  Summary& summary_;
  Index max_stalls_ = 1;  // of the exact readings' violation

 private:
  std::optional<Status> iterate(Iteration& log);
  std::optional<Status> check_exact_readings(Iteration& log);

  Algorithm algorithm_;
  double least_violation_ = kInfinity;
  Index stalls_ = 0;
};

class Barrier;
struct DecoupledGain;

// The methods, each in its own folder. They start from an initialized workspace, and set the
// summary's status and counts.

/// Least squares by Gauss-Newton, through the stages. Under a robust loss it reweights the readings
/// at each step. After not_observable, the system's step is a change that no reading detects.
void gauss_newton(Workspace& work, const SolverSettings& settings, Summary& summary);

/// The same by damped Newton steps, each of which must lower a merit function. In that attempt, a
/// fading prior leads the way. It ends on the Newton decrement, or `roughly` as a stage does.
void damped_newton(Workspace& work, const SolverSettings& settings, Summary& summary,
                   bool roughly = false);

/// Least squares within limits, or a robust loss, by a primal-dual interior-point method. The
/// barrier must be loaded. Its steps are damped if the attempt's are.
void interior_point(Workspace& work, Barrier& barrier, const SolverSettings& settings,
                    Summary& summary);

/// Least squares with centred limits by plain Newton steps, from a warm start. That suits limits
/// that are two-sided, and each on a power with no reading. False if they are not, or if it does
/// not converge quickly. The workspace is then as it was, for the interior-point method.
bool centred_newton(Workspace& work, Barrier& barrier, const SolverSettings& settings,
                    Summary& summary);

/// The fast decoupled method: angles from the active readings and magnitudes from the reactive
/// ones, alternately, on two constant matrices.
///
/// `gain` is rebuilt only if the variances, statuses or base angle have changed. After
/// Status::unsuited, the summary names a P or Q whose partner is missing, or else `unseen_nodes`
/// are those that one half leaves undetermined.
/// Throws std::invalid_argument for a circuit or a kind of reading that cannot be decoupled.
void decoupled(Workspace& work, const SolverSettings& settings,
               std::shared_ptr<const DecoupledGain>& gain, Summary& summary,
               std::vector<Index>& unseen_nodes);

}  // namespace gridlens
