#pragma once

#include <memory>

#include "gridlens/kkt/device_equations.hpp"
#include "gridlens/kkt/floating_sections.hpp"
#include "gridlens/kkt/injection_equations.hpp"
#include "gridlens/kkt/measurement_equations.hpp"
#include "gridlens/kkt/voltage_prior.hpp"
#include "gridlens/sparse/low_rank_update.hpp"
#include "gridlens/sparse/refinement.hpp"

namespace gridlens {

/// Each variable's value at a flat start: the solution of the network with nothing connected, which
/// reflects every tap, phase shift and winding connection. Not finite if the network has no such
/// state. `factors` is used as scratch.
std::vector<Complex> no_load_state(const Model& model, const Topology& topology, Factors& factors);

/// Hachtel's augmented matrix method. The network equations are constraints on the weighted least
/// squares problem, and each Newton step solves the KKT system
///   [G  A'] [dx]     [gradient]
///   [A  -R] [dl] = - [residual]
/// G is the gain matrix, A the constraints' Jacobian, R their covariance and l their multipliers.
/// The right-hand side is always exact, so a reused or regularized factorization changes the path
/// but not the solution. The model must outlive this.
class KktSystem {
 public:
  /// How far a step moves the voltages, and the currents that are variables.
  struct Step {
    double voltage;
    double current;
  };

  KktSystem(const Model& model, const Kernels& kernels)
      : KktSystem(model, kernels, std::make_shared<const Topology>(model)) {}

  /// It starts with every breaker closed.
  void set_topology(std::shared_ptr<const Topology> topology);
  [[nodiscard]] const std::shared_ptr<const Topology>& topology() const { return topology_; }

  /// `regularization` is the variance that limits the step of whatever is unmetered.
  void load_injections(const Snapshot& snapshot, double regularization);
  /// They hold for every step from now on.
  void set_safeguards(const Safeguards& safeguards, const Snapshot& snapshot);
  /// Takes the no-load state of a system whose model differs only in its taps, for a rough one.
  void approximate_no_load(const KktSystem& like);
  /// No-load voltages, and powers as InjectionEquations::start gives them. A start whose voltages
  /// will be replaced may be `rough`, which can save a factorization.
  void start_flat(Complex guess, bool rough = false);
  /// Moves the voltages and branch currents to where the network has them, with the injections'
  /// currents and the sources' voltages held. It overwrites the factorization.
  void meet_network();
  /// Whether some phase is below half of its voltage at no load.
  [[nodiscard]] bool has_collapsed(const State& at) const;
  /// Multiplies every phasor of each island by its factor.
  void rotate(std::span<const Complex> by_island);

  /// Kernels::multiply, with what the devices draw.
  void multiply(const std::vector<Quad>& in, std::vector<Quad>& out);
  /// The size is not finite if the matrix is singular.
  Step find_step(Matrix matrix, bool convexify = true);
  /// The same for the first step from a flat start.
  Step find_flat_start_step(Matrix matrix, const FlatStart& start);
  /// A safeguarded Gauss-Newton step with this damping of the voltages, and no other.
  Step find_safeguarded_step(double voltage_damping);
  /// Whether only a safeguarded factorization keeps the common voltage of some floating section.
  bool has_weak_grounding() { return floating_.need_scaling(injections.largest_variance()); }
  /// The fit of the state from which the last step was found, to the readings as they then stood.
  /// Its violation covers the network's equations too.
  [[nodiscard]] const Fit& assembled_fit() const { return assembled_fit_; }
  /// How often a matrix has been factored for a step.
  [[nodiscard]] std::int64_t factorizations() const { return factorizations_; }
  /// Far from the solution multipliers only mislead, and a new factorization does not need them.
  void forget_multipliers();
  /// Takes this share of the step, in polar coordinates if `polar`. After a `far` step the
  /// multipliers will be reset, so those of the measurement functions are not updated.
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

  /// Whether the step of any injection but a source's may be slowed by the regularization.
  [[nodiscard]] bool has_regularized_injections() const;
  /// On the present factorization, tests whether the regularization slows the convergence of any
  /// injection at a `determined` variable, and raises it there.
  RegularizationTest test_regularization(const std::vector<bool>& determined);
  /// How far each variable moved in the last step or test.
  [[nodiscard]] std::span<const Quad> step() const { return step_; }

  [[nodiscard]] const Factors& factors() const { return factors_[active_]; }
  /// See Factors::round.
  const float* rounded_factors() {
    factors_[active_].round();
    return factors().rounded();
  }
  [[nodiscard]] const Kernels& kernels() const { return *kernels_; }

  State state;
  InjectionEquations injections;
  MeasurementEquations measurements;
  DeviceEquations devices;
  VoltagePrior prior;

 private:
  friend class TrialStep;

  KktSystem(const Model& model, const Kernels& kernels, std::shared_ptr<const Topology> topology);
  Block* reset_matrix();
  bool factor_flat_start(Matrix matrix, const FlatStart& start);
  bool update_for_gaps(const FlatStart& start);
  Step solve_step(Matrix matrix, Block* blocks, double loading, bool convexify);
  void assemble(Matrix matrix, Block* blocks, double loading);
  /// Returns the error that is left as a share of the step, or 0 if that is not checked.
  double solve(Precision precision = Precision::full);
  Step measure_step();
  void advance_variables(double length, bool polar);
  void advance_along_arcs(double length);
  void add_power_form(Block* blocks);
  void add_damping(Block* blocks) const;
  void perturb_pivots(double share, Block* blocks) const;
  bool factor_and_check(Block* blocks, bool convexify);
  double solve_and_refine();
  void substitute(std::span<Quad> x, Precision precision = Precision::full) const;

  const Model* model_;
  std::shared_ptr<const Topology> topology_;
  const Kernels* kernels_;
  /// A second set keeps the flat-start factorization, so that repeated solves skip it.
  std::vector<Factors> factors_;
  Index active_ = 0;
  Index flat_start_ = kNone;
  bool flat_start_recurs_ = false;
  LowRankUpdate update_;  // of the active factors
  std::int64_t factorizations_ = 0;
  std::vector<Quad> step_;
  std::vector<Quad> scratch_;
  std::vector<Quad> response_;
  std::vector<Complex> no_load_;
  bool no_load_is_stale_ = true;
  bool no_load_is_near_ = false;        // though stale
  std::vector<double> regularization_;  // of each of the layout's unconstrained currents
  std::vector<Complex> saved_currents_;
  Fit assembled_fit_;

  Safeguards safeguards_;
  LargeVector<Block> matrix_;  // these two as they were before a safeguarded factorization
  std::vector<Quad> rhs_;
  Refinement refinement_;
  FloatingSections floating_;
};

}  // namespace gridlens
