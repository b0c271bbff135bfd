#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "gridlens/formulation/topology.hpp"
#include "gridlens/kkt/step.hpp"

namespace gridlens {

/// What a test of the regularization found.
struct RegularizationTest {
  double followed = 0;        // the largest share of a kick that an injection followed
  double regularization = 0;  // the largest variance that was raised

  /// Notes one injection's response, and returns by how much to raise its regularization.
  double note(double share, double its_regularization) {
    followed = std::max(followed, share);
    if (share <= kFirm) return 1;
    const double factor = std::min(1e4, 10 * share / kFirm);
    regularization = std::max(regularization, factor * its_regularization);
    return factor;
  }

  /// The largest share that an injection may follow, which is the rate at which it converges.
  static constexpr double kFirm = 1e-3;
};

/// The direct injections' share of a Newton step.
///
/// An injection draws I = conj(S / u). With B = dI/dS and l its nodes' difference of multipliers, a
/// part of S that is read as z with variance r is stationary where S = z - r B'l. Eliminating S
/// adds B r B' to R. An unmetered part has no target, and a large variance that only limits its
/// step, so it leaves the optimum alone.
class InjectionEquations {
 public:
  struct Injection {
    Complex target;    // not a number in an unmetered part
    Complex variance;  // of P and of Q
    Complex inverse;   // 1 / conj(u) when last linearized
    Complex pull;      // the step in S if the multipliers stood still
    double floor = 0;  // the least variance that the step uses; only a source has one
  };

  /// Both must outlive this.
  InjectionEquations(const Model& model, const Topology& topology);
  void set_topology(const Topology& topology);

  /// Sets the step variance of unmetered parts, for the next load.
  void set_regularization(double regularization) {
    std::ranges::fill(regularization_, regularization);
  }
  /// Combines the readings of each part.
  void load(const Snapshot& snapshot);
  /// Puts each power at its reading, else at its rating, else at `guess`.
  void start(State& state, Complex guess) const;
  /// Puts the powers that have a reading at zero instead.
  void clear_metered(State& state) const;

  /// The powers as a share of the rated ones, in coarse steps. NaN if they are too unlike those.
  [[nodiscard]] double level(const State& state) const;

  /// Subtracts the injections' terms from the right-hand side, and adds them to a matrix that is
  /// new unless `blocks` is null. With a `level`, the matrix has that share of the rated powers.
  void assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks, double level = kNaN);
  void advance(State& state, const Quad* step, double length) const;
  /// Writes what each limited power would be after the step, or with none what it is.
  void limited_powers(const State& state, const Quad* step, std::span<double> powers) const;

  /// The same for each reading's estimate less its value.
  void residuals(const State& state, const Snapshot& snapshot, const Quad* step,
                 std::span<double> residuals) const;

  [[nodiscard]] Fit fit(const State& state, const Snapshot& snapshot) const;

  [[nodiscard]] std::span<const Injection> frozen() const { return injections_; }
  /// Whether a source has a reading of only one of P and Q.
  [[nodiscard]] bool has_half_read_source() const;
  /// Adds to a right-hand side a shift of each unmetered part by about its step sigma. Where the
  /// readings hold an injection firmly, the solution barely moves.
  void perturb_unmetered(Quad* rhs) const;
  /// Raises the step variance of the injections whose node's current followed the kick, if
  /// `watched` there.
  RegularizationTest test_regularization(const Quad* response, const std::vector<bool>& determined);

  /// Lowers a free source's regularization to where its variance can be told from it.
  void tighten_sources();
  /// Of an injection's P and Q, from the selected inverse.
  [[nodiscard]] Complex power_variance(Index k, const Block* inverse) const;
  void variances(const Snapshot& snapshot, const Block* inverse, std::span<double> of_scores,
                 std::span<double> of_estimates) const;
  /// The scores after the step from `state`, or with no state their change in the step.
  void scores(const State* state, const Snapshot& snapshot, const Quad* step,
              std::span<double> scores) const;
  /// Makes the step the response to a perturbation. `scores` then leaves out each reading's own
  /// change over its variance.
  void perturb(const Perturbation& by, const Snapshot& snapshot, Quad* rhs);
  /// How far the step moves each reading's estimate.
  void shifts(const Quad* step, std::span<double> shifts) const;

 private:
  static double part_of(Complex z, Index part) { return part % 2 == 0 ? z.real() : z.imag(); }
  [[nodiscard]] Complex force_variance(Index k, const Block* inverse) const;

  static bool is_free_source(const Injection& injection) {
    return injection.floor > 0 && std::isnan(injection.target.real()) &&
           std::isnan(injection.target.imag());
  }
  template <bool fresh>
  void assemble_all(const State& state, Matrix matrix, Quad* rhs, Block* blocks, double level);
  void add_tiles(Index k, const Tile& jacobian, Block* blocks) const;
  [[nodiscard]] Complex change(Index k, const Quad* step) const;
  void add_curvature(Index k, Complex turn, Complex l, Block* blocks);
  void add_tile(const DirectInjections::Injection& injection, DirectInjections::TileKind kind,
                const Tile& tile, Block* blocks) const;

  const Model* model_;
  const Topology* topology_ = nullptr;
  std::vector<Injection> injections_;
  std::vector<double> regularization_;
  // If the matrix is curved: the gradient by u changes by twist conj(dS), and likewise back.
  std::vector<Complex> twist_;
  bool full_hessian_ = false;
};

/// A repeatable number from 0.5 to 1.5, of either sign.
inline double jitter(Index seed) {
  const std::uint32_t hash = static_cast<std::uint32_t>(seed + 1) * 2654435761U;
  const double size = 0.5 + (hash >> 8U) % 1024 / 1024.0;
  return (hash >> 31U) != 0 ? size : -size;
}

}  // namespace gridlens
