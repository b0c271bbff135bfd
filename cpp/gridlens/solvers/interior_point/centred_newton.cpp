#include "gridlens/solvers/interior_point/barrier.hpp"
#include "gridlens/solvers/method.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {

bool centred_newton(Workspace& work, Barrier& barrier, const SolverSettings& settings,
                    Summary& summary) {
  const InteriorPointSettings& own = settings.interior_point;
  InjectionEquations& injections = work.system.injections;
  const bool suited = barrier.is_centred(settings.barrier) && !work.loss.is_robust() &&
                      !work.is_damped() && work.stage == Stage::exact &&
                      settings.max_iterations >= 2 * own.most_newton_steps;
  if (!suited || !injections.hold_limits(work.snapshot, settings.barrier.held)) return false;
  work.saved_state = work.system.state;
  work.reuse.first = FirstStep::fresh;
  SolverSettings brief = settings;
  brief.max_iterations = own.most_newton_steps;
  Summary found = summary;
  gauss_newton(work, brief, found);
  if (found.status == Status::converged &&
      injections.limit_mismatch(work.system.state) < own.newton_mismatch) {
    work.system.limited_powers(false, barrier.powers());
    barrier.centre_on_powers(settings.barrier);
    barrier.mark(false);
    summary = found;
    return true;
  }
  summary.iterations = found.iterations;
  std::swap(work.system.state, work.saved_state);
  enter_final_stage(work);
  return false;
}

}  // namespace gridlens
