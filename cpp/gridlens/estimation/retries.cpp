// The part of Estimator that solves again, after a failure or a suspect solution.

#include "gridlens/estimation/review.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

bool has_failed(const Summary& summary) {
  return summary.status != Status::converged && summary.status != Status::not_observable;
}

bool fits_badly(const Summary& summary, const SolverSettings& settings) {
  const double allowed =
      settings.retry_objective + settings.retry_objective_per_degree * summary.degrees_of_freedom;
  return summary.objective > allowed;
}

bool may_have_reversed_current(const Workspace& work, const Summary& summary,
                               const SolverSettings& settings) {
  return fits_badly(summary, settings) && work.system.measurements.has_unpaired_ammeters();
}

SolverSettings with_iterations(SolverSettings settings, Index iterations) {
  settings.max_iterations = iterations;
  return settings;
}

}  // namespace

Summary Estimator::solve_with_retries(const SnapshotInput& input, const SolverSettings& settings,
                                      const std::optional<KnownState>& known) {
  const bool adopted = known && settings.start == Start::previous;
  if (adopted) {
    work_.attempt = Attempt::first;
    work_.loss.load(model_->structure, settings, work_.snapshot);
    adopt(work_, *known);
    load(input);
    solved_ = true;
  }
  const Start start = settings.start == Start::previous && !solved_ ? Start::flat : settings.start;
  const bool can_damp = !settings.decoupled && !settings.assume_observable;
  Summary summary = attempt(Attempt::first, start, settings);
  if (can_damp) continue_damped(input, settings, summary);
  // A state that other readings gave may lead to another root of these.
  const bool astray =
      adopted && (fits_badly(summary, settings) || work_.system.has_collapsed(state()) ||
                  has_unconfirmed_voltage(work_, settings.roots));
  if (start == Start::previous && (astray || needs_flat_start(summary, settings))) {
    load(input);
    summary = attempt(Attempt::flat_start, Start::flat, settings);
    if (can_damp) continue_damped(input, settings, summary);
  }
  if (needs_soft_constraints(summary, settings)) {
    load(input);
    retry_with_soft_constraints(settings, summary);
  }
  if (can_damp && needs_second_start(start, summary, settings))
    try_second_start(input, settings, summary);
  return summary;
}

// A warm start can be too far away, or leave an ammeter's current in its old direction.
bool Estimator::needs_flat_start(const Summary& warm, const SolverSettings& settings) const {
  return warm.status != Status::converged || may_have_reversed_current(work_, warm, settings);
}

// Exact readings that repeat each other can make the matrix singular.
bool Estimator::needs_soft_constraints(const Summary& summary,
                                       const SolverSettings& settings) const {
  const bool failed = summary.status == Status::breakdown ||
                      summary.status == Status::iteration_limit ||
                      summary.status == Status::contradiction;
  return failed && summary.degrees_of_freedom > 0 && settings.loss == Loss::squares &&
         barrier_.empty();
}

// Solves with modest sigmas on the exact readings. The result is accepted if it still meets them.
void Estimator::retry_with_soft_constraints(const SolverSettings& settings, Summary& summary) {
  work_.softened.clear();
  soften_exact_readings(work_);
  if (work_.softened.empty()) return;
  const std::vector<std::pair<Index, double>> exact = work_.softened;
  const Summary soft = attempt(Attempt::soft_constraints, Start::flat, settings);
  for (const auto& [reading, variance] : exact) work_.snapshot.variance[reading] = variance;
  enter_final_stage(work_);
  const Fit fit = work_.fit();
  const bool met = soft.status == Status::converged && settings.is_met(fit.violation);
  if (met && fit.objective < soft.objective + 1e-6) summary = soft;
}

// Goes on from where plain steps stopped, if that was near a solution, with half of the iterations
// that are left.
void Estimator::continue_damped(const SnapshotInput& input, const SolverSettings& settings,
                                Summary& summary) {
  if (!has_failed(summary)) return;
  const Index allowed = (settings.max_iterations - summary.iterations) / 2;
  const bool warmed_up = work_.log.back().algorithm == Algorithm::interior_point;
  const bool near = summary.step < (warmed_up ? kInfinity : settings.damping.continue_below) &&
                    work_.stage == Stage::exact;
  if (!near || allowed < 1) return;
  first_barrier_ = barrier_;
  load(input);
  Summary damped = attempt(Attempt::damped, Start::previous, with_iterations(settings, allowed));
  damped.barely_determined |= summary.barely_determined;
  damped.iterations = summary.iterations += damped.iterations;
  damped.factorizations = summary.factorizations += damped.factorizations;
  if (damped.status == Status::converged) {
    summary = damped;
  } else {
    barrier_ = first_barrier_;
  }
}

bool Estimator::needs_second_start(Start from, const Summary& summary,
                                   const SolverSettings& settings) const {
  if (summary.iterations >= settings.max_iterations) return false;
  if (summary.status != Status::converged) return has_failed(summary);
  if (work_.is_damped() || may_have_reversed_current(work_, summary, settings)) return true;
  const bool sound_start = from == Start::flat ||
                           (from == Start::previous && !solved_observability_) ||
                           solved_observability_ == work_.observability;
  const bool direct = sound_start && summary.iterations <= settings.roots.direct_within;
  return !direct && has_unconfirmed_voltage(work_, settings.roots);
}

// Solves again from the fading prior. Of two failures it keeps the first if that names a cause.
void Estimator::try_second_start(const SnapshotInput& input, const SolverSettings& settings,
                                 Summary& summary) {
  first_state_ = state();
  first_barrier_ = barrier_;
  load(input);
  Summary second = attempt(Attempt::fading_prior, Start::flat,
                           with_iterations(settings, settings.max_iterations - summary.iterations));
  second.iterations = summary.iterations += second.iterations;
  second.factorizations = summary.factorizations += second.factorizations;
  // The stages take a limit for a reading, so their states may not be within it.
  if (!barrier_.empty()) work_.rivals.clear();

  const Barrier second_barrier = barrier_;
  load(input);
  enter_final_stage(work_);
  const bool both = summary.status == Status::converged && second.status == Status::converged;
  const bool first_stands = summary.status == Status::converged ||
                            (has_failed(second) && (summary.status == Status::contradiction ||
                                                    summary.status == Status::conflict));
  if (both ? prefers(work_, first_state_, settings.roots) : first_stands) {
    std::swap(work_.system.state, first_state_);
    barrier_ = first_barrier_;
  } else {
    summary = second;
    barrier_ = second_barrier;
  }
  if (both) work_.rivals.push_back(first_state_);
  if (summary.status == Status::converged)
    find_second_root(work_, inverse_, settings.roots, summary);
}

}  // namespace gridlens
