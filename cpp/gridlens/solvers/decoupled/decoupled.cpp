#include <stdexcept>

#include "gridlens/solvers/decoupled/half_steps.hpp"
#include "gridlens/solvers/method.hpp"
#include "gridlens/solvers/regularization.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

class Decoupled final : public Method {
 public:
  Decoupled(Workspace& work, HalfSteps& steps, const SolverSettings& settings, Summary& summary)
      : Method(Algorithm::decoupled, work, settings, summary), steps_(steps) {
    max_stalls_ = settings.max_slow_stalls;  // the violation does not fall at every step
  }

 private:
  // The reactive half starts from the new angles, so each half is taken as soon as it is found.
  bool compute_step(Iteration& log) override {
    if (settings_.trace || settings_.verbose) log.record(evaluate_fit());
    const double active = steps_.step(Half::kActive);
    const double reactive = steps_.step(Half::kReactive);
    if (!std::isfinite(active + reactive)) return false;
    summary_.step = std::max(active, reactive);
    return true;
  }
  double take_step() override { return 1; }
  bool has_settled() override { return summary_.step < settings_.tolerance; }
  Fit evaluate_fit() override {
    steps_.allocate_injections();
    return work_.fit();
  }
  Status finish(Status status) override {
    if (status == Status::iteration_limit) steps_.allocate_injections();
    return status;
  }

  HalfSteps& steps_;
};

}  // namespace

void decoupled(Workspace& work, const SolverSettings& settings,
               std::shared_ptr<const DecoupledGain>& gain, Summary& summary,
               std::vector<Index>& unseen_nodes) {
  if (work.structure().readings.limit_count > 0)
    throw std::invalid_argument("the decoupled method takes no limits");
  while (work.stage != Stage::exact) enter_next_stage(work);
  const CombinedReadings combined(*work.model, work.snapshot);
  if (gain == nullptr || !gain->is_for(work, settings.base_angle)) {
    gain = std::make_shared<const DecoupledGain>(work, combined, settings.base_angle);
    summary.factorizations += gain->factorizations;
  }
  summary.base_angle = gain->base_angle;
  summary.unpaired = gain->unpaired;
  summary.barely_determined = is_barely_determined(work, gain->raised_regularization);
  unseen_nodes = gain->unseen_nodes;
  if (gain->unpaired != kNone || !unseen_nodes.empty()) {
    summary.status = Status::unsuited;
  } else if (gain->singular) {
    summary.status = Status::breakdown;
  } else {
    HalfSteps steps(work, combined, *gain);
    Decoupled(work, steps, settings, summary).minimize();
  }
}

}  // namespace gridlens
