#pragma once

#include "gridlens/formulation/topology.hpp"
#include "gridlens/kkt/step.hpp"

namespace gridlens {

/// The result of testing whether the regularization is large enough.
struct RegularizationTest {
  double sensitivity = 0;     // the largest response of an injection, over its perturbation
  double regularization = 0;  // the largest variance that was raised

  /// Records one injection's sensitivity, and returns the factor by which to raise its
  /// regularization.
  double note(double share, double its_regularization) {
    sensitivity = std::max(sensitivity, share);
    if (share <= kMostSensitivity) return 1;
    const double factor = std::min(1e4, 10 * share / kMostSensitivity);
    regularization = std::max(regularization, factor * its_regularization);
    return factor;
  }

  /// The largest acceptable sensitivity, which is also the injection's rate of convergence.
  static constexpr double kMostSensitivity = 1e-3;
};

/// The direct injections' terms in the KKT system.
///
/// An injection draws I = conj(S / u). With B = dI/dS and l its nodes' difference of multipliers, a
/// P or Q that is read as z with variance r is stationary where S = z - r B'l. Eliminating that S
/// adds B r B' to R. An unmetered P or Q has no target, and its variance is the regularization,
/// which limits its step but does not move the optimum.
class InjectionEquations {
 public:
  struct Power {
    Complex target;        // NaN for an unmetered P or Q
    Complex variance;      // of P and of Q
    Complex inverse;       // 1 / conj(u) when last linearized
    Complex partial_step;  // the step in S if the multipliers did not change
    double floor = 0;      // the least variance that the step uses; only a source has one
  };

  /// A two-sided limit on a P or Q, whose barrier is a prior; see injection_limits.cpp.
  struct HeldLimit {
    Index slot;
    double middle;
    double variance;   // there
    double steepness;  // g^2 over the multiplier's square
  };

  /// Both must outlive this.
  InjectionEquations(const Model& model, const Topology& topology);
  void set_topology(const Topology& topology);

  /// Sets the variance of each unmetered P and Q, for the next load.
  void set_regularization(double variance) { std::ranges::fill(regularization_, variance); }
  /// For the next load too.
  void set_safeguards(const Safeguards& safeguards) { safeguards_ = safeguards; }
  /// Combines the readings of each P and each Q.
  void load(const Snapshot& snapshot);
  /// Until the next load, takes each limit that was loaded as a reading at its middle for a barrier
  /// with this parameter. False, with no change, unless each is all that is known of a direct
  /// power.
  bool hold_limits(const Snapshot& snapshot, double held);
  [[nodiscard]] std::span<const HeldLimit> held_limits() const { return held_limits_; }
  /// How far any such power is from stationary, as a share of about its distance from its limits.
  [[nodiscard]] double limit_mismatch(const State& state) const;
  /// Puts each power at its reading, else at its rating, else at `guess`.
  void start(State& state, Complex guess) const;
  /// Puts the powers that have a reading at zero instead.
  void clear_metered(State& state) const;

  /// The powers as a share of the rated ones, in coarse steps. NaN if they are too unlike those.
  [[nodiscard]] double loading(const State& state) const;

  /// Subtracts the injections' terms from the right-hand side, and adds them to a matrix that is
  /// new unless `blocks` is null. With a `loading`, the matrix has that share of the rated powers.
  /// Returns their part of the objective.
  double assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks,
                  double loading = kNaN);
  /// Completes that right-hand side, whose balances until then hold minus their mismatch.
  void add_partial_steps(Quad* rhs) const;
  /// A safeguarded assembly leaves out R. These add it, and add -R x to a product, by matrix row.
  void add_covariances(Block* blocks) const;
  void multiply_covariances(const Quad* x, Quad* out) const;
  void advance(State& state, const Quad* step, double length) const;
  /// Writes what each limited power would be after the step, or what it is if `step` is null.
  void limited_powers(const State& state, const Quad* step, std::span<double> powers) const;

  /// The same for each reading's estimate less its value.
  void residuals(const State& state, const Snapshot& snapshot, const Quad* step,
                 std::span<double> residuals) const;

  [[nodiscard]] Fit fit(const State& state, const Snapshot& snapshot) const;

  /// Of any P or Q but a source's.
  [[nodiscard]] double largest_variance() const;
  /// Puts each power that is known exactly at its value.
  void meet_exact(State& state) const;
  /// Subtracts what the injections draw from the balances, for a step that only corrects those.
  void subtract_currents(const State& state, Quad* rhs);
  /// Writes each power's step, and the sum of the squares of the unmetered ones. Returns half the
  /// objective's derivative along the step.
  double begin_trial(const State& state, const Quad* step, std::span<Complex> changes,
                     double& unmetered) const;
  [[nodiscard]] double merit_change(const State& from, const State& to) const;

  [[nodiscard]] std::span<const Power> powers() const { return injections_; }
  /// How many P and Q have no reading, other than those of a source that has none at all.
  [[nodiscard]] Index unmetered_count() const { return unmetered_count_; }
  /// Raises the variance of whichever of an injection's P and Q is unmetered, if it is lower.
  void raise_regularization(Index k, double variance);
  void swap_variance(Index slot, double& variance) {
    const double own = component(injections_[slot / 2].variance, slot);
    set_component(injections_[slot / 2].variance, slot, std::exchange(variance, own));
  }
  /// Whether a source has a reading of only one of P and Q.
  [[nodiscard]] bool has_half_read_source() const;
  /// Adds to a right-hand side a shift of each unmetered P and Q by about the root of its
  /// regularization. Where the readings determine an injection well, the solution barely moves.
  void perturb_unmetered(Quad* rhs) const;
  /// Raises the regularization of each injection at a `determined` node whose current responded too
  /// much to that perturbation.
  RegularizationTest test_regularization(const Quad* response, const std::vector<bool>& determined);

  /// Lowers an unmetered source's regularization until its variance is not lost in rounding.
  void tighten_sources();
  /// The variances of the multipliers of an injection's P and Q, from the selected inverse.
  [[nodiscard]] Complex multiplier_variance(Index k, const Block* inverse) const;
  /// The same of its P and Q.
  [[nodiscard]] Complex power_variance(Index k, const Block* inverse) const;
  void variances(const Snapshot& snapshot, const Block* inverse, std::span<double> of_scores,
                 std::span<double> of_estimates) const;
  /// The scores after the step from `state`, or with no state their change in the step.
  void scores(const State* state, const Snapshot& snapshot, const Quad* step,
              std::span<double> scores) const;
  /// Makes the step the response to a perturbation. `scores` then leaves out each reading's own
  /// change over its variance.
  void perturb(const Perturbation& by, const Snapshot& snapshot, Quad* rhs);
  /// Adds to the balances of injection k's nodes the current of this change of its power.
  void add_power_change(Index k, Complex power, Quad* rhs) const;
  /// How far the step moves each reading's estimate.
  void shifts(const Quad* step, std::span<double> shifts) const;

 private:
  using TileKind = DirectInjections::TileKind;
  using enum TileKind;

  /// The P or Q of a row after the step, or as it is if `step` is null.
  [[nodiscard]] double power_after(const State& state, const Quad* step, Index slot) const;
  [[nodiscard]] double multiplier_of(const State& state, Index slot) const;
  void retarget_limits(const State& state, bool fresh);

  static bool is_free_source(const Power& injection) {
    return injection.floor > 0 && std::isnan(injection.target.real()) &&
           std::isnan(injection.target.imag());
  }
  template <bool fresh>
  double assemble_all(const State& state, Matrix matrix, Quad* rhs, Block* blocks, double loading);
  /// Injection k's tile of -R.
  [[nodiscard]] Tile covariance(Index k) const;
  [[nodiscard]] Complex change(Index k, const Quad* step) const;
  void add_curvature(Index k, Complex by_u, Complex l, Block* blocks);
  void add_tile(const DirectInjection& injection, TileKind kind, const Tile& tile,
                Block* blocks) const;

  const Model* model_;
  const Topology* topology_ = nullptr;
  std::vector<Power> injections_;
  std::vector<double> regularization_;
  // With the full Hessian: the gradient by u changes by this times conj(dS), and vice versa.
  std::vector<Complex> cross_terms_;
  std::vector<HeldLimit> held_limits_;
  Index unmetered_count_ = 0;
  bool full_hessian_ = false;
  Safeguards safeguards_;
  double scatter_ = 0;  // what readings of the same power add to the objective by disagreeing
};

/// A repeatable number from 0.5 to 1.5, of either sign.
inline double pseudo_random(Index seed) {
  const std::uint32_t hash = static_cast<std::uint32_t>(seed + 1) * 2654435761U;
  const double size = 0.5 + (hash >> 8U) % 1024 / 1024.0;
  return (hash >> 31U) != 0 ? size : -size;
}

}  // namespace gridlens
