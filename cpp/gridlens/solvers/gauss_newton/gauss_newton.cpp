#include "gridlens/solvers/gauss_newton/step_control.hpp"
#include "gridlens/solvers/method.hpp"
#include "gridlens/solvers/regularization.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

class GaussNewton final : public Method {
 public:
  GaussNewton(Workspace& work, const SolverSettings& settings, Summary& summary)
      : Method(Algorithm::gauss_newton, work, settings, summary),
        control_(settings.gauss_newton, work.structure().circuit.balanced,
                 work.system.factors().is_large()),
        regularization_tested_(!needs_regularization_test(work)) {
    if (work.reuse.first == FirstStep::resumed) control_.resume(settings.given_is_near);
  }

 private:
  bool compute_step(Iteration& log) override {
    if (control_.is_far()) work_.system.forget_multipliers();
    if (work_.loss.is_robust()) work_.reweight();
    solve_with(work_.loss.is_robust() ? control_.first_order_matrix() : control_.matrix());
    if (matrix_ == Matrix::reused && !control_.accepts_reused(summary_.step))
      solve_with(control_.fresh_matrix());
    if (matrix_ == Matrix::full_hessian && !std::isfinite(voltage_step_)) {
      control_.drop_full_hessian();
      solve_with(control_.fresh_matrix());
    }
    log.matrix = matrix_;
    count_setback(work_.assembled_fit());
    log.record(fit_);
    return std::isfinite(voltage_step_);
  }

  double take_step() override {
    const double length = control_.length(summary_.step, voltage_step_, matrix_);
    work_.system.advance(length, control_.is_polar(voltage_step_), control_.is_far());
    return length;
  }

  // Once the steps are small, enters the next stage, or after the last tests the regularization.
  std::optional<Status> adapt() override {
    const GaussNewtonSettings& own = settings_.gauss_newton;
    const bool failing = setbacks_ >= own.max_setbacks || summary_.iterations >= own.patience;
    if (failing && can_give_way()) return Status::iteration_limit;
    on_final_problem_ = work_.stage == Stage::exact;
    if (!on_final_problem_) {
      const bool directing = work_.system.measurements.power_factors_wait();
      const double tolerance = directing ? own.direction_tolerance : own.stage_tolerance;
      if (voltage_step_ > tolerance && ++stage_steps_ < own.max_stage_iterations) return {};
      enter_next_stage(work_);
      regularization_tested_ = !needs_regularization_test(work_);
      stage_steps_ = 0;
      control_.restart();
    } else if (!regularization_tested_ && voltage_step_ < own.stage_tolerance) {
      regularization_tested_ = true;
      const RegularizationOutcome outcome = raise_regularization(work_);
      summary_.barely_determined |= outcome.barely_determined;
      if (outcome.unobservable) return Status::not_observable;
      if (outcome.raised) control_.restart();
      on_final_problem_ = !outcome.raised;
    }
    return {};
  }

  bool has_settled() override {
    return on_final_problem_ && summary_.step < settings_.tolerance && !control_.may_hide_error();
  }

  Status finish(Status status) override {
    if (status == Status::iteration_limit) summary_.objective = work_.fit().objective;
    return status;
  }

  // A step is a setback if it raised the objective or the violation, and the next is larger still.
  void count_setback(const Fit& now) {
    const bool worse = now.objective > fit_.objective || now.violation > fit_.violation;
    if (worse && control_.grows(summary_.step)) ++setbacks_;
    fit_ = now;
  }

  void solve_with(Matrix matrix) {
    Reuse& reuse = work_.reuse;
    const bool flat = std::exchange(reuse.first, FirstStep::fresh) == FirstStep::flat_start;
    const KktSystem::Step step = flat ? work_.system.find_flat_start_step(matrix, reuse.flat_start)
                                      : work_.system.find_step(matrix, control_.convexifies());
    if (flat) regularization_tested_ = !needs_regularization_test(work_);
    matrix_ = matrix;
    voltage_step_ = step.voltage;
    summary_.step = std::max(step.voltage, work_.current_weight() * step.current);
  }

  StepControl control_;
  Matrix matrix_{};
  double voltage_step_ = 0;
  Fit fit_;
  Index stage_steps_ = 0;
  Index setbacks_ = 0;
  bool regularization_tested_;
  bool on_final_problem_ = false;  // neither the stage nor the regularization has just changed
};

}  // namespace

void gauss_newton(Workspace& work, const SolverSettings& settings, Summary& summary) {
  GaussNewton(work, settings, summary).minimize();
}

}  // namespace gridlens
