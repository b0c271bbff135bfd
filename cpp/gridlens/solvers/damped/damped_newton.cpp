#include "gridlens/solvers/line_search.hpp"
#include "gridlens/solvers/method.hpp"
#include "gridlens/solvers/regularization.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

class DampedNewton final : public Method {
 public:
  DampedNewton(Workspace& work, const SolverSettings& settings, Summary& summary, bool roughly)
      : Method(Algorithm::damped_newton, work, settings, summary),
        search_(work, settings),
        roughly_(roughly),
        prior_(work.attempt == Attempt::fading_prior ? 0 : count(own_.prior_sigmas)) {
    max_stalls_ = settings.max_slow_stalls;
    work.rivals.clear();
    begin_stage();
  }

 private:
  bool compute_step(Iteration& log) override {
    log.damping = search_.damping();
    if (work_.loss.is_robust()) work_.reweight();
    const bool convexify = search_.decrement() > own_.convexify_above || length_ == 0;
    if (full_hessian_)
      summary_.step = work_.system.find_step(Matrix::full_hessian, convexify).voltage;
    full_hessian_ = full_hessian_ && std::isfinite(summary_.step);
    if (!full_hessian_) summary_.step = work_.system.find_step(Matrix::gauss_newton).voltage;
    log.matrix = full_hessian_ ? Matrix::full_hessian : Matrix::gauss_newton;
    convexified_ = work_.system.factors().convexified();
    fit_ = work_.assembled_fit();
    log.record(fit_);
    return std::isfinite(summary_.step) || !search_.is_stuck();
  }

  double take_step() override {
    length_ = 0;
    if (std::isfinite(summary_.step)) {
      const double most = work_.structure().circuit.balanced ? own_.max_polar_step : own_.max_step;
      length_ = search_.take_step(std::min(1.0, most / summary_.step));
    } else {
      search_.refuse();
    }
    // Second derivatives matter once a step leaves most of the objective. After a step that was
    // refused, Newton's matrix is made convex, and one that was so already gives way to first
    // order.
    const bool was_newton = full_hessian_ && !convexified_;
    const bool slow = work_.trial.decrement() * length_ < own_.full_hessian_below * fit_.objective;
    full_hessian_ = length_ > 0 ? slow : was_newton;
    return length_;
  }

  std::optional<Status> adapt() override {
    if (search_.is_stuck()) return Status::iteration_limit;
    ++stage_steps_;
    on_final_problem_ = prior_ == count(own_.prior_sigmas) && work_.stage == Stage::exact &&
                        work_.softened.empty() && regularization_tested_;
    if (on_final_problem_ || !is_roughly_settled()) return {};
    return next_stage();
  }

  bool has_settled() override {
    if (!on_final_problem_) return false;
    if (roughly_) return is_roughly_settled();
    if (length_ < 1 || convexified_ || !search_.is_feasible(settings_.tolerance)) return false;
    // The weights of exact readings leave the decrement at a rounding floor, but not the step.
    const bool still = summary_.step * std::max(1.0, search_.damping()) <
                       own_.negligible_step * settings_.tolerance;
    return still || search_.is_at_floor() ||
           search_.decrement() < squared(settings_.tolerance / own_.typical_sigma);
  }

  Status finish(Status status) override {
    work_.system.prior.weight = 0;
    if (status == Status::iteration_limit) summary_.objective = work_.fit().objective;
    return status;
  }

  [[nodiscard]] bool is_roughly_settled() const {
    const double enough = own_.stage_decrement + own_.stage_share * fit_.objective;
    return (length_ == 1 && std::abs(work_.trial.decrement()) < enough) ||
           stage_steps_ >= own_.max_stage_iterations;
  }

  // The prior fades, ammeters join on the way, and the exact readings become exact last.
  std::optional<Status> next_stage() {
    const bool faded = prior_ == count(own_.prior_sigmas);
    if (work_.loss.is_robust()) work_.loss.restore(work_.snapshot);
    if (!faded) {
      work_.rivals.push_back(work_.system.state);
      ++prior_;
    }
    const bool all_readings = prior_ >= own_.ammeters_join_at;
    if (faded || work_.stage == Stage::unaligned) {
      enter_next_stage(work_);
    } else if (all_readings && work_.stage != Stage::exact) {
      enter_stage(work_, Stage::exact);
    }
    if (all_readings && work_.stage == Stage::exact && !test_regularization())
      return Status::not_observable;
    begin_stage();
    return {};
  }

  // Once, and as early as the readings allow: at a singular optimum it would fail. Returns whether
  // the readings determine the state.
  bool test_regularization() {
    if (std::exchange(regularization_tested_, true)) return true;
    work_.system.prior.weight = 0;
    search_.apply(false);
    work_.system.find_step(Matrix::gauss_newton);
    const RegularizationOutcome outcome = raise_regularization(work_);
    summary_.barely_determined |= outcome.barely_determined;
    return !outcome.unobservable;
  }

  void begin_stage() {
    const bool faded = prior_ == count(own_.prior_sigmas);
    work_.system.prior.weight = faded ? 0 : 1 / squared(own_.prior_sigmas[prior_]);
    search_.apply();
    work_.system.injections.meet_exact(work_.system.state);
    stage_steps_ = 0;
    full_hessian_ = false;
  }

  const DampingSettings& own_ = settings_.damping;
  LineSearch search_;
  bool roughly_;
  Index prior_;  // its place among the prior's sigmas
  Index stage_steps_ = 0;
  Fit fit_;
  double length_ = 0;
  bool full_hessian_ = false;
  bool convexified_ = false;
  bool regularization_tested_ = !needs_regularization_test(work_);
  bool on_final_problem_ = false;
};

}  // namespace

void damped_newton(Workspace& work, const SolverSettings& settings, Summary& summary,
                   bool roughly) {
  DampedNewton(work, settings, summary, roughly).minimize();
}

}  // namespace gridlens
