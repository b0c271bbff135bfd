#include "gridlens/solvers/interior_point/barrier.hpp"
#include "gridlens/solvers/line_search.hpp"
#include "gridlens/solvers/method.hpp"

namespace gridlens {
namespace {

// Only exact readings, or limits on sums and flows, can leave no state within the limits.
bool can_conflict(const Workspace& work) {
  const Structure& structure = work.structure();
  for (Index k = 0; k < structure.given_count; ++k) {
    if (work.snapshot.variance[k] == 0) return true;
  }
  const auto is_limit = [&](Index reading) { return structure.is_limit(reading); };
  const auto same_power = [&](const DirectInjections::Row& a, const DirectInjections::Row& b) {
    return a.slot == b.slot && is_limit(a.reading) && is_limit(b.reading);
  };
  const auto& rows = work.model->direct.rows;
  return std::ranges::any_of(work.model->functions.row_reading, is_limit) ||
         std::ranges::adjacent_find(rows, same_power) != rows.end();
}

class InteriorPoint final : public Method {
 public:
  InteriorPoint(Workspace& work, Barrier& barrier, const SolverSettings& settings, Summary& summary)
      : Method(Algorithm::interior_point, work, settings, summary), barrier_(barrier) {
    if (work.is_damped()) {
      search_.emplace(work, settings);
      max_stalls_ = settings.max_slow_stalls;
    }
    evaluate_objective();
    work.loss.start();
    work.system.limited_powers(false, barrier.powers());
    barrier.start(settings.barrier, work.largest_power);
  }

 private:
  // Mehrotra's predictor and corrector. Where the affine step is cut very short, its second-order
  // term says little, and centring matters more.
  bool compute_step(Iteration& log) override {
    previous_step_ = summary_.step;
    const double gap = gap_after({0, 0});
    log.objective = objective_;
    log.damping = search_ ? search_->damping() : 0;
    const bool found = compute_affine_step(log);
    log.violation = work_.system.assembled_fit().violation;
    if (!found) return false;
    if (gap == 0) return true;
    const double trust =
        std::min(1.0, std::min(lengths_.primal, lengths_.dual) / own_.short_length);
    const double left = gap_after(lengths_) / gap;
    const double centring =
        std::min(std::max(settings_.barrier.centring, 1 - trust), left * left * left);
    const double mu = std::max((search_ ? 0.3 : 1e-3) * final_mu(), gap * centring);
    if (!solve_towards(mu, trust * trust, Matrix::reused)) return false;
    return lengths_.primal > own_.short_length * trust ||
           solve_towards(std::max(mu, gap / 2), 0, Matrix::reused);
  }

  // Second derivatives that leave almost no curvature give a huge step, and are then left out.
  // A robust loss has them only when damped, and then except after a step on them was refused.
  bool compute_affine_step(Iteration& log) {
    const bool refused = std::exchange(full_hessian_, false) && lengths_.primal == 0;
    if ((search_ ? !refused : !robust_) && solve_towards(0, 0, Matrix::full_hessian))
      full_hessian_ = search_ || summary_.step < 10 * previous_step_ + 1e-3;
    log.matrix = full_hessian_ ? Matrix::full_hessian : Matrix::gauss_newton;
    return full_hessian_ || solve_towards(0, 0, log.matrix);
  }

  double take_step() override {
    if (summary_.step > own_.conflict_step && lengths_.primal < own_.short_length)
      barrier_.save_multipliers();
    lengths_.primal = std::min(lengths_.primal, own_.max_step / summary_.step);
    if (search_) {
      const double allowed = std::exchange(lengths_.primal, search_->take_step(lengths_.primal));
      lengths_.dual *= lengths_.primal / allowed;
    } else {
      work_.system.advance(lengths_.primal, work_.structure().circuit.balanced &&
                                                summary_.step > settings_.gauss_newton.polar_above);
    }
    barrier_.advance(lengths_);
    work_.loss.advance(lengths_);
    evaluate_objective();
    return lengths_.primal;
  }

  void evaluate_objective() {
    if (robust_) work_.system.residuals(false, work_.snapshot, work_.loss.residuals());
    objective_ = robust_ ? work_.loss.sum_of_squares() : work_.fit().objective;
    previous_cost_ = std::exchange(cost_, robust_ ? work_.loss.total() : objective_);
  }

  std::optional<Status> adapt() override {
    if (search_ && lengths_.primal == 0)
      return search_->is_stuck() ? std::optional(Status::iteration_limit) : std::nullopt;
    short_steps_ = lengths_.primal < own_.stalled_length ? short_steps_ + 1 : 0;
    if (short_steps_ == own_.max_stalls) return Status::iteration_limit;
    const bool drifting = is_slow() && gap_after({0, 0}) < own_.closed_gap;
    if (search_) {
      if (previous_cost_ - cost_ > level_tolerance()) {
        search_->release();
      } else if (drifting) {
        search_->restrain();
      }
      return {};
    }
    if (robust_ && drifting) {
      work_.loss.damp();
      ++slow_steps_;
    }
    const bool failing = summary_.iterations >= own_.patience || slow_steps_ >= own_.max_slow_steps;
    if (failing && can_give_way()) return Status::iteration_limit;
    return {};
  }

  // With the barrier gone the optimum is often not unique, and powers may drift along it
  // indefinitely. The objective then tells when to stop.
  bool has_settled() override {
    const double gap = gap_after({0, 0});
    if (gap > final_mu() || barrier_.relative_change() > 1e-4) return false;
    const bool level = std::abs(cost_ - previous_cost_) < lengths_.primal * level_tolerance();
    if (search_) {
      stagnant_steps_ = level ? stagnant_steps_ + 1 : 0;
      return stagnant_steps_ > 1 && search_->is_feasible(settings_.tolerance) &&
             search_->damping() <= settings_.damping.most_damping_at_bounds;
    }
    if (summary_.step > 1e-4) return false;
    const bool stagnant = level && !settings_.barrier.centred;
    stagnant_steps_ = stagnant ? stagnant_steps_ + 1 : 0;
    const bool drifting = stagnant && (is_slow() || stagnant_steps_ > own_.max_level_steps);
    return (robust_ ? summary_.step < 1e-6 : drifting) || summary_.step < settings_.tolerance;
  }

  Fit evaluate_fit() override {
    Fit fit = work_.fit();
    work_.system.limited_powers(false, barrier_.powers());
    fit.violation = std::max(fit.violation, barrier_.mismatch());
    return fit;
  }

  Status finish(Status status) override {
    if (status == Status::converged && !restore_balance()) status = Status::breakdown;
    if (robust_) {
      work_.loss.restore(work_.snapshot);
      work_.system.reload(work_.snapshot);
      summary_.objective = work_.log.back().objective = work_.fit().objective;
    }
    if (status == Status::converged) {
      barrier_.mark(false);
      return status;
    }
    summary_.objective = kNaN;
    if (settings_.is_met(evaluate_fit().violation) || barrier_.empty()) return status;
    return can_conflict(work_) && barrier_.mark(true) ? Status::conflict : status;
  }

  // A drifting step leaves a network mismatch of the order of its square. One more step, with a
  // strong proximal term on the limited powers, removes that.
  bool restore_balance() {
    if (robust_ || search_ || summary_.step < 1e-6) return true;
    if (!solve_towards(gap_after({0, 0}), 0, Matrix::gauss_newton, 1e6)) return false;
    work_.system.advance(lengths_.primal, false);
    barrier_.advance(lengths_);
    summary_.objective = work_.fit().objective;
    return true;
  }

  // Finds the step towards this barrier parameter, and how far it may be taken.
  bool solve_towards(double mu, double correction, Matrix matrix, double proximal = 1) {
    const double least = proximal / work_.regularization + (search_ ? search_->power_damping() : 0);
    barrier_.set_targets(mu, least, correction, work_.snapshot);
    work_.loss.set_targets(mu, correction, work_.snapshot);
    if (robust_) work_.system.measurements.reload(work_.snapshot);
    work_.system.load_limits(work_.snapshot);
    summary_.step = work_.system.find_step(matrix).voltage;
    if (!std::isfinite(summary_.step)) return false;
    work_.system.limited_powers(true, barrier_.powers());
    lengths_ = barrier_.complete_step();
    if (robust_) {
      work_.system.residuals(true, work_.snapshot, work_.loss.residuals());
      const StepLengths allowed = work_.loss.complete_step();
      lengths_ = {std::min(lengths_.primal, allowed.primal), std::min(lengths_.dual, allowed.dual)};
    }
    return true;
  }

  [[nodiscard]] double level_tolerance() const {
    return 3 * own_.objective_tolerance * (1 + previous_cost_);
  }
  [[nodiscard]] bool is_slow() const { return summary_.step > 0.7 * previous_step_; }

  // The mean complementarity gap after a step of these lengths.
  [[nodiscard]] double gap_after(StepLengths lengths) const {
    const double of_loss = robust_ ? work_.loss.total_gap(lengths) / work_.loss.bound_count() : 0;
    return std::max(barrier_.gap(lengths), of_loss);
  }

  // Each active bound leaves the objective about 2 mu too high, so with many of them the final mu
  // must be lower than its setting.
  [[nodiscard]] double final_mu() const {
    if (search_) return std::max(settings_.barrier.final, own_.damped_final);
    if (robust_) return settings_.barrier.final;
    return std::min(settings_.barrier.final,
                    own_.objective_tolerance * (1 + objective_) / barrier_.bound_count());
  }

  Barrier& barrier_;
  const InteriorPointSettings& own_ = settings_.interior_point;
  bool robust_ = work_.loss.is_robust();
  StepLengths lengths_{};
  double previous_step_ = kNaN;
  std::optional<LineSearch> search_;
  bool full_hessian_ = false;
  double objective_ = kNaN;
  double cost_ = kNaN;  // what is minimized: the objective, or the robust loss
  double previous_cost_ = kNaN;
  Index slow_steps_ = 0;
  Index short_steps_ = 0;
  Index stagnant_steps_ = 0;
};

// Approaches the solution by Gauss-Newton. Each limit counts as a reading at its middle, and a
// robust loss reweights the readings. Returns whether the interior-point method can start from
// there.
bool warm_up(Workspace& work, SolverSettings settings, Summary& summary) {
  const InteriorPointSettings& own = settings.interior_point;
  const bool robust = work.loss.is_robust();
  if (work.is_damped()) {
    damped_newton(work, settings, summary, true);
    return summary.status == Status::converged;
  }
  settings.tolerance = robust ? own.reweighting_tolerance : own.warm_up_tolerance;
  const bool can_give_way = settings.max_iterations >= settings.damping.least_iterations;
  if (robust) settings.max_iterations = std::min(settings.max_iterations, own.max_reweightings);
  gauss_newton(work, settings, summary);
  const bool near = work.stage == Stage::exact &&
                    (!can_give_way || summary.step < settings.damping.continue_below);
  return summary.status == Status::converged ||
         (robust && summary.status == Status::iteration_limit && near);
}

}  // namespace

void interior_point(Workspace& work, Barrier& barrier, const SolverSettings& settings,
                    Summary& summary) {
  if (warm_up(work, settings, summary)) InteriorPoint(work, barrier, settings, summary).minimize();
}

}  // namespace gridlens
