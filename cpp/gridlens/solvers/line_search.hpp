#pragma once

#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// Takes only steps that lower the merit, and sets the Levenberg-Marquardt damping from how each
/// one went. While it exists, the workspace's system is safeguarded. Both arguments must outlive
/// it.
class LineSearch {
 public:
  LineSearch(Workspace& work, const SolverSettings& settings);
  ~LineSearch();
  LineSearch(const LineSearch&) = delete;
  LineSearch& operator=(const LineSearch&) = delete;

  /// Takes at most this share of the system's step, and returns the share: 0 if none was good.
  double take_step(double longest);
  /// Raises the damping after a step that could not be found.
  void refuse();
  /// Raise the least damping, for steps that drift where the merit is flat, and put it back.
  void restrain();
  void release() { least_damping_ = own_.least_damping; }
  /// Gives the system the damping, or none. It must be given again after the readings are loaded.
  void apply(bool damped = true);

  /// The weight on the square of each voltage's step, and on that of each unmetered power's.
  [[nodiscard]] double damping() const { return damping_; }
  [[nodiscard]] double power_damping() const { return damping_ * power_share_; }
  /// The last step's squared length in the state's own sigmas, raised by what damping may hide.
  [[nodiscard]] double decrement() const { return decrement_; }
  /// Whether the last step's corrections came within this, or as near as rounding allows.
  [[nodiscard]] bool is_feasible(double tolerance) const { return at_floor_ || error_ < tolerance; }
  /// Whether the last step was mostly rounding error, and far below the state's sigmas.
  [[nodiscard]] bool is_at_floor() const { return at_floor_ && decrement_ < own_.decrement_floor; }
  /// Whether no damping has made a step good.
  [[nodiscard]] bool is_stuck() const { return damping_ > own_.most_damping; }

 private:
  [[nodiscard]] double raised_damping() const;
  void raise_damping(double length);

  Workspace& work_;
  const DampingSettings& own_;
  double power_share_;
  double damping_;
  double least_damping_ = own_.least_damping;
  double decrement_ = kInfinity;
  double error_ = kInfinity;
  bool at_floor_ = false;
};

}  // namespace gridlens
