#pragma once

#include <memory>

#include "gridlens/kkt/trial_step.hpp"
#include "gridlens/observability/observability.hpp"
#include "gridlens/solvers/robust_loss.hpp"
#include "gridlens/solvers/summary.hpp"

namespace gridlens {

/// The factorization that a solve's first step uses.
enum class FirstStep : std::uint8_t {
  fresh,
  /// Of a matrix that does not depend on the readings' values. Flat starts can share it, and each
  /// still gives the same result to the last bit.
  flat_start,
  resumed,  // the one that the last solve ended with
};

/// So many missing P and Q cost less as an update of the flat-start factorization than a new one.
inline constexpr Index kMostGaps = 12;

/// Everything that the matrix depends on besides the state.
class Weights {
 public:
  /// Stores these, and returns whether they are unchanged.
  bool renew(const Snapshot& snapshot, double regularization) {
    const bool same = regularization == regularization_ && snapshot.variance == variance_;
    if (!same) variance_ = snapshot.variance;
    regularization_ = regularization;
    return same;
  }

 private:
  std::vector<double> variance_;
  double regularization_ = kNaN;
};

/// What one solve leaves for the next.
struct Reuse {
  FirstStep first = FirstStep::fresh;

  FlatStart flat_start;  // the last one's, as are the next two
  Weights flat_start_weights;
  std::vector<Complex> rotation;  // of each island

  Weights last_weights;
  bool resumable = false;  // the factors are of `last_weights`, and the last solve converged fast
};

/// Everything that a solve works on. The model must outlive it.
struct Workspace {
  Workspace(const Model& model_in, const Kernels& kernels)
      : model(&model_in),
        system(model_in, kernels),
        snapshot{std::vector<double>(model_in.structure.readings.size()),
                 std::vector<double>(model_in.structure.readings.size())},
        rotation(system.topology()->island_count) {
    softened.reserve(model_in.structure.given_count);
    missing_powers.reserve(kMostGaps + 1);
    log.reserve(128);
  }

  [[nodiscard]] const Structure& structure() const { return model->structure; }
  [[nodiscard]] const Topology& topology() const { return *system.topology(); }
  /// How well the present state meets all the readings.
  [[nodiscard]] Fit fit() const { return system.fit(system.state, snapshot); }
  /// The same before the last step. Under a robust loss, its residuals must be of that state.
  [[nodiscard]] Fit assembled_fit() const {
    Fit fit = system.assembled_fit();
    if (loss.is_robust()) fit.objective = loss.sum_of_squares();
    return fit;
  }
  /// Gives each reading the variance that a robust loss calls for at the present state.
  void reweight() {
    system.residuals(false, snapshot, loss.residuals());
    loss.reweight(snapshot);
    system.reload(snapshot);
  }
  [[nodiscard]] bool is_damped() const { return attempt >= Attempt::damped; }
  [[nodiscard]] Index degrees_of_freedom(const Fit& at) const {
    return std::max(0, observability->degrees_of_freedom - at.undefined_angles);
  }
  /// The weight of a current's or power's step, relative to a voltage's, in the convergence test.
  /// It is zero if some are undetermined, since they may drift without harm.
  [[nodiscard]] double current_weight() const {
    return observability->undetermined_nodes.empty() ? 1e-2 : 0;
  }

  const Model* model;
  KktSystem system;
  TrialStep trial;
  Snapshot snapshot;
  RobustLoss loss;
  std::shared_ptr<const ObservabilityResult> observability;
  /// If only a few readings of power have no value: each of them, with its usual variance.
  std::vector<std::pair<Index, double>> missing_powers;
  std::vector<bool> determined;  // the variables of the nodes whose injection is determined
  double largest_power = 0;      // among the readings
  double regularization = 0;     // the variance that limits the step of an unmetered power

  Reuse reuse;
  Attempt attempt = Attempt::first;
  Stage stage = Stage::exact;
  std::vector<std::pair<Index, double>> softened;  // exact readings, with their true variance
  std::vector<Complex> rotation;                   // of each island
  State saved_state;                               // of a start that may be needed again
  std::vector<Iteration> log;
  /// Other states that may fit as well as the solution: those at which the fading prior paused.
  std::vector<State> rivals;
};

}  // namespace gridlens
