#pragma once

#include <algorithm>
#include <memory>
#include <utility>
#include <vector>

#include "gridlens/kkt/system.hpp"
#include "gridlens/observability/observability.hpp"
#include "gridlens/solvers/reuse.hpp"
#include "gridlens/solvers/robust_loss.hpp"
#include "gridlens/solvers/summary.hpp"

namespace gridlens {

/// Everything that a solve works on. The model must outlive it.
struct Workspace {
  Workspace(const Model& model_in, const Kernels& kernels)
      : model(&model_in),
        system(model_in, kernels),
        snapshot{std::vector<double>(model_in.structure.readings.size()),
                 std::vector<double>(model_in.structure.readings.size())},
        rotation(system.topology()->island_count) {
    softened.reserve(model_in.structure.given_count);
    log.reserve(128);
  }

  [[nodiscard]] const Topology& topology() const { return *system.topology(); }
  /// How well the present state meets all the readings.
  [[nodiscard]] Fit fit() const { return system.fit(system.state, snapshot); }
  [[nodiscard]] Index degrees_of_freedom(const Fit& at) const {
    return std::max(0, observability->degrees_of_freedom - at.undefined_angles);
  }
  /// What the step of a current or power counts for beside a voltage's. If some are undetermined,
  /// they may drift without harm.
  [[nodiscard]] double current_weight() const {
    return observability->undetermined_nodes.empty() ? 1e-2 : 0;
  }

  const Model* model;
  KktSystem system;
  Snapshot snapshot;
  RobustLoss loss;
  std::shared_ptr<const ObservabilityResult> observability;
  std::vector<bool> determined;  // the variables of the nodes whose injection is determined
  double largest_power = 0;      // among the readings
  double regularization = 0;     // the variance that limits the step of an unmetered power

  Reuse reuse;
  Attempt attempt = Attempt::first;
  Stage stage = Stage::exact;
  std::vector<std::pair<Index, double>> softened;  // exact readings, with their true variance
  std::vector<Complex> rotation;                   // of each island
  std::vector<Iteration> log;
};

}  // namespace gridlens
