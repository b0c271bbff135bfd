#pragma once

#include "gridlens/kkt/step.hpp"
#include "gridlens/solvers/settings.hpp"

namespace gridlens {

/// Decides, from the sizes of the steps, how much of each to take and what matrix the next uses.
///
/// Far from the solution every step has a fresh Gauss-Newton matrix. Near it, the factorization is
/// reused for as long as each step is a small fraction of the last. If a fresh one does no better,
/// the residuals are large enough for second derivatives to matter, and those are added. They are
/// made convex on the way, but not at the end: that can stiffen a direction and hide its error.
class StepControl {
 public:
  /// The settings must outlive this.
  StepControl(const GaussNewtonSettings& settings, bool balanced, bool large = false)
      : settings_(&settings), balanced_(balanced), large_(large) {}

  [[nodiscard]] bool is_far() const { return far_ && !full_hessian_; }
  [[nodiscard]] Matrix matrix() const { return refactor_ ? fresh_matrix() : Matrix::reused; }
  [[nodiscard]] Matrix fresh_matrix() const {
    return full_hessian_ ? Matrix::full_hessian : first_order_matrix();
  }
  [[nodiscard]] Matrix first_order_matrix() const {
    return far_ && balanced_ ? Matrix::power_form : Matrix::gauss_newton;
  }
  [[nodiscard]] bool convexifies() const { return previous_ > settings_->convexify_above; }
  /// Whether the last step was small only because its matrix may have been made convex.
  [[nodiscard]] bool may_hide_error() const { return convexified_ && !convexifies(); }
  [[nodiscard]] bool accepts_reused(double size) const {
    return size < settings_->reuse_ratio * previous_;
  }
  [[nodiscard]] bool grows(double size) const { return size > previous_; }
  [[nodiscard]] bool is_polar(double voltage_step) const {
    return balanced_ && voltage_step > settings_->polar_above;
  }

  /// The share to take of a step that was found with this matrix. `size` counts currents too.
  double length(double size, double voltage_step, Matrix used) {
    const GaussNewtonSettings& s = *settings_;
    const bool slow = size > s.slow_ratio * previous_;
    update_length(size, used);
    if (used != Matrix::reused) {
      convexified_ = used == Matrix::full_hessian && convexifies();
      slow_steps_ = slow ? slow_steps_ + 1 : 0;
      const bool near = previous_ < s.full_hessian_below ||
                        (slow_steps_ >= s.full_hessian_after && voltage_step < s.max_step);
      full_hessian_ = full_hessian_ || (slow && near && --delay_ < 0);
    }
    const bool grew =
        used == Matrix::full_hessian && size > previous_ && size < s.drop_hessian_below;
    growths_ = grew ? growths_ + 1 : 0;
    if (growths_ == 2) drop_full_hessian();
    // A factorization's error is about the size of the steps since, and is the convergence rate.
    far_ = voltage_step >
           (balanced_ ? s.refactor_above : s.refactor_above_unbalanced * (large_ ? 2 : 1));
    previous_ = size;
    refactor_ = far_ || slow || length_ < 1 || may_hide_error();
    return std::min(length_, (balanced_ ? s.max_polar_step : s.max_step) / voltage_step);
  }

  /// Very precise readings have huge multipliers until they are met, and the Hessian then misleads.
  void drop_full_hessian() {
    full_hessian_ = used_full_hessian_ = false;
    delay_ = settings_->hessian_delay;
  }

  /// Starts on the last solve's factorization, which is used if the first step on it is small.
  /// If it was made `at_this_state`, that step is Newton's, whatever its size.
  void resume(bool at_this_state) {
    if (!at_this_state) previous_ = settings_->refactor_above / settings_->reuse_ratio;
    far_ = refactor_ = false;
  }

  /// Forgets the earlier steps, since the equations have changed.
  void restart() { *this = StepControl(*settings_, balanced_, large_); }

 private:
  // Halves the length after a step that grew, and doubles it after one that shrank as it should.
  void update_length(double size, Matrix used) {
    const bool first = used == Matrix::full_hessian && !std::exchange(used_full_hessian_, true);
    if (size > previous_ && !first) {
      length_ = std::max(length_ / 2, settings_->min_length);
    } else if (size < (1 - 0.3 * length_) * previous_) {
      length_ = std::min(length_ * 2, 1.0);
    }
  }

  const GaussNewtonSettings* settings_;
  bool balanced_;
  bool large_;                   // so that a factorization costs more steps
  double previous_ = kInfinity;  // the last step's size
  double length_ = 1;
  Index slow_steps_ = 0;
  Index growths_ = 0;
  Index delay_ = 0;  // slow steps to wait before second derivatives are tried
  bool convexified_ = false;
  bool refactor_ = true;
  bool far_ = true;
  bool full_hessian_ = false;
  bool used_full_hessian_ = false;
};

}  // namespace gridlens
