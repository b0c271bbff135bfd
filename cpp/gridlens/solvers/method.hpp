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
  /// Sets the summary's step size and the log's matrix. False if the step is not finite.
  virtual bool compute_step(Iteration& log) = 0;
  /// Returns the share of the step that was taken.
  virtual double take_step() = 0;
  /// Changes what the next step solves, or returns the status with which to give up.
  virtual std::optional<Status> adapt() { return {}; }
  virtual bool has_settled() = 0;
  virtual Fit evaluate_fit() { return work_.fit(); }
  /// Completes the state, whatever the outcome, and returns the final status.
  virtual Status finish(Status status) = 0;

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

}  // namespace gridlens
