#pragma once

#include <memory>
#include <vector>

#include "gridlens/kkt/device_equations.hpp"
#include "gridlens/kkt/injection_equations.hpp"
#include "gridlens/kkt/measurement_equations.hpp"
#include "gridlens/sparse/factors.hpp"

namespace gridlens {

/// The optimality conditions of one model at one state, and the Newton step on them:
///   [G  A'] [dx]     [gradient]
///   [A  -R] [dl] = - [residual]
/// The right-hand side is always exact, so old or regularized factors change only the path.
/// The model must outlive this.
class KktSystem {
 public:
  /// How far a step moves the voltages, and the currents that are variables.
  struct Step {
    double voltage;
    double current;
  };

  KktSystem(const Model& model, const Kernels& kernels);

  /// It starts with every breaker closed.
  void set_topology(std::shared_ptr<const Topology> topology);
  [[nodiscard]] const std::shared_ptr<const Topology>& topology() const { return topology_; }

  /// `regularization` is the variance that limits the step of whatever is unmetered.
  void load_injections(const Snapshot& snapshot, double regularization);
  /// No-load voltages, and powers as InjectionEquations::start gives them.
  void start_flat(Complex guess);
  /// Whether some phase is below half of its voltage at no load.
  [[nodiscard]] bool has_collapsed(const State& at) const;
  /// Multiplies every phasor of each island by its factor.
  void rotate(std::span<const Complex> by_island);

  /// Kernels::multiply, with what the devices draw.
  void multiply(const std::vector<Quad>& in, std::vector<Quad>& out);
  /// The size is not finite if the matrix is singular.
  Step find_step(Matrix matrix, bool convexify = true);
  /// The same on a matrix that has the share `level` of the rated powers. If that is `the_same` as
  /// the last opening's, its factors may still be there.
  Step find_flat_start_step(Matrix matrix, double level, bool the_same);
  /// How often a matrix has been factored for a step.
  [[nodiscard]] std::int64_t factorizations() const { return factorizations_; }
  /// Far from the solution multipliers only mislead, and fresh factors do not need them.
  void forget_multipliers();
  /// Takes this share of the step; if `polar`, along arcs instead of straight lines.
  /// After a `far` step the multipliers are to be forgotten, so the measurement functions' are not
  /// worked out.
  void advance(double length, bool polar, bool far = false);

  /// Takes the limits' new targets and variances.
  void load_limits(const Snapshot& snapshot) {
    injections.load(snapshot);
    measurements.load_limits(snapshot);
  }
  /// What each limited power is, or if `ahead` what it would be after the whole step.
  void limited_powers(bool ahead, std::span<double> powers) const {
    injections.limited_powers(state, ahead ? step_.data() : nullptr, powers);
    measurements.limited_powers(state, ahead ? step_.data() : nullptr, powers);
  }

  /// The same for every reading's variance and shift, and for its estimate less its value.
  void reload(const Snapshot& snapshot) {
    injections.load(snapshot);
    measurements.reload(snapshot);
  }
  void residuals(bool ahead, const Snapshot& snapshot, std::span<double> residuals) const {
    injections.residuals(state, snapshot, ahead ? step_.data() : nullptr, residuals);
    measurements.residuals(state, ahead ? step_.data() : nullptr, residuals);
  }

  /// How well a state meets all the readings. The measurement equations must be loaded for it.
  [[nodiscard]] Fit fit(const State& at, const Snapshot& snapshot) const;
  /// Makes the step the response to a perturbation.
  void respond_to(const Perturbation& by, const Snapshot& snapshot);

  /// On the present factors, tests whether the regularization holds back any injection at a
  /// `watched` variable, and raises it there.
  RegularizationTest test_regularization(const std::vector<bool>& determined);
  /// How far each variable moved in the last step or test.
  [[nodiscard]] std::span<const Quad> step() const { return step_; }

  [[nodiscard]] const Factors& factors() const { return factors_[active_]; }
  [[nodiscard]] const Kernels& kernels() const { return *kernels_; }
  void selected_inverse(LargeVector<Block>& inverse) const { factors().selected_inverse(inverse); }

 private:
  std::shared_ptr<const Topology> topology_;

 public:
  State state;
  InjectionEquations injections;
  MeasurementEquations measurements;
  DeviceEquations devices;

 private:
  Block* reset_matrix();
  Step solve_step(Matrix matrix, Block* blocks, double level, bool convexify);
  void solve();
  void advance_along_arcs(double length);
  void add_power_form(Block* blocks);

  const Model* model_;
  const Kernels* kernels_;
  std::vector<Factors> factors_;  // a second set spares those of an opening that recurs
  Index active_ = 0;
  Index flat_start_ = kNone;
  bool flat_start_recurs_ = false;
  std::int64_t factorizations_ = 0;
  std::vector<Quad> step_;
  std::vector<Quad> scratch_;
  std::vector<Quad> response_;
  std::vector<Complex> no_load_;
  bool no_load_is_stale_ = true;
  std::vector<double> loose_regularization_;
  std::vector<Complex> saved_currents_;
};

}  // namespace gridlens
