#pragma once

#include <memory>
#include <optional>

#include "gridlens/estimation/linearized.hpp"
#include "gridlens/solvers/interior_point/barrier.hpp"
#include "gridlens/solvers/known_state.hpp"
#include "gridlens/solvers/method.hpp"

namespace gridlens {

/// The numbers of one solve. `values` has one for each reading, in its own unit; one that is not a
/// number is missing. `sigmas` replaces the model's, unless empty. Neither covers the limits.
struct SnapshotInput {
  std::span<const double> values;
  std::span<const double> sigmas = values.first(0);
  Limits limits = {};
};

/// What the readings allow the currents of ammeters with no angle to do.
struct AmmeterReview {
  std::vector<Index> ambiguous;  // the readings of those that may run another way
  /// Each of those that may turn far, with what it then loses along its present direction, in the
  /// reading's unit. The linearization takes the ammeter's circle for a line, and misses that.
  std::vector<std::pair<Index, double>> turns;
};

/// All that one solve found. Later solves do not change it.
struct Solution : Summary {
  std::shared_ptr<const Model> model;
  std::shared_ptr<const ObservabilityResult> observability;
  State state;
  std::vector<Index> unseen_nodes;
  AmmeterReview ammeters;
  std::vector<std::int8_t> active_limits;
  std::vector<Iteration> log;
  /// The limits that it is within, if any have moved. Else they are empty.
  std::vector<double> lower;
  std::vector<double> upper;

  /// The variables beyond the voltages of the first `nodes`, and then the direct injections.
  [[nodiscard]] std::vector<Complex> rest_of_state(Index nodes) const;
};

/// Weighted least squares on one model, by Gauss-Newton with the network as an exact constraint,
/// and by an interior-point method where powers have limits or the loss is robust.
///
/// After the first few, a solve allocates only when the topology or the missing readings change.
/// One estimator serves one thread at a time; copies share the model and nothing else.
class Estimator {
 public:
  explicit Estimator(std::shared_ptr<const Model> model,
                     const Kernels& kernels = default_kernels());

  /// One on a changed copy of the other's model, with its statuses and what it knows of
  /// observability.
  Estimator(std::shared_ptr<const Model> changed, const Estimator& other);

  /// Takes the fields of a SnapshotInput, and leaves the state in this estimator.
  /// Throws std::invalid_argument on wrong sizes or settings. Check the summary's status.
  Summary solve(std::span<const double> values, std::span<const double> sigmas,
                const SolverSettings& settings, const Limits& limits = {});
  /// Solves, and then reviews the limits as `settings.limits` asks, which can take more solves.
  Solution estimate(const SnapshotInput& input, const SolverSettings& settings);

  /// The statistics at a state that was solved from these readings. The result is good until this
  /// estimator is next used.
  Linearized linearize(const State& at, const SnapshotInput& input);
  /// The system with its first-order matrix factored at the last solution, until this estimator is
  /// next used. Null if there is no solution, or the matrix is singular.
  KktSystem* factor_at_solution();
  /// An earlier solution of these readings, with no solve: from the voltages of its first nodes
  /// and its `rest_of_state`. It has flows and variances, but no multipliers, log or summary.
  Solution restore(std::span<const Complex> voltages, std::span<const Complex> rest,
                   const SnapshotInput& input);
  /// What these readings determine, and how well they check each other. It needs no solve.
  Criticality criticality(const SnapshotInput& input);

  /// The breakers' statuses from now on, which must be a topology of this estimator's model. It
  /// starts with all of them closed.
  void set_topology(std::shared_ptr<const Topology> topology);
  /// Takes a sound solution on this model and topology for the previous one. There must have been
  /// a solve since the topology was set.
  void start_from(const State& solved);
  /// The next solve alone takes this for the previous solution, if its start is Start::previous.
  /// It is repeated from flat if it fails, collapses or fits badly.
  void start_near(KnownState known) { known_ = std::move(known); }
  [[nodiscard]] bool has_solution() const { return solved_; }
  /// The node voltages for Start::given.
  void set_start(std::span<const Complex> voltages);

  [[nodiscard]] const std::shared_ptr<const Model>& model() const { return model_; }
  [[nodiscard]] const Kernels& kernels() const { return work_.system.kernels(); }
  [[nodiscard]] const auto& topology() const { return work_.system.topology(); }
  [[nodiscard]] const State& state() const { return work_.system.state; }
  /// The equations and the snapshot of the last solve.
  [[nodiscard]] const Workspace& workspace() const { return work_; }
  [[nodiscard]] const auto& observability() const { return work_.observability; }
  [[nodiscard]] const auto& coverage() const { return observability(); }  // its name in release 0.1
  /// The iterations of the last solve, with those of every attempt.
  [[nodiscard]] const std::vector<Iteration>& log() const { return work_.log; }
  /// After not_observable: the nodes whose voltage is not determined.
  [[nodiscard]] const std::vector<Index>& unseen_nodes() const { return unseen_nodes_; }
  /// For each limit: negative if its lower bound is active, positive if its upper, and else 0.
  /// The bounds with the largest multipliers, which are to blame for a conflict, have -2 or 2.
  [[nodiscard]] const std::vector<std::int8_t>& active_limits() const { return barrier_.active(); }

 private:
  friend class SimdBatch;

  void load(const SnapshotInput& input);
  void update_observability(bool assume_observable);
  Summary solve_with_retries(const SnapshotInput& input, const SolverSettings& settings,
                             const std::optional<KnownState>& known);
  Summary attempt(Attempt which, Start from, const SolverSettings& settings);
  [[nodiscard]] bool needs_flat_start(const Summary& warm, const SolverSettings& settings) const;
  [[nodiscard]] bool needs_soft_constraints(const Summary& summary,
                                            const SolverSettings& settings) const;
  void retry_with_soft_constraints(const SolverSettings& settings, Summary& summary);
  void continue_damped(const SnapshotInput& input, const SolverSettings& settings,
                       Summary& summary);
  [[nodiscard]] bool needs_second_start(Start from, const Summary& summary,
                                        const SolverSettings& settings) const;
  void try_second_start(const SnapshotInput& input, const SolverSettings& settings,
                        Summary& summary);
  void prepare_fit_test(Summary& summary);
  void check_solution(const SolverSettings& settings, Summary& summary);
  void list_moved_nodes();

  std::shared_ptr<const Model> model_;
  Workspace work_;
  Barrier barrier_;
  ObservabilityAnalysis analysis_;
  std::shared_ptr<const DecoupledGain> decoupled_gain_;
  std::vector<std::uint8_t> present_;

  bool assume_observable_ = false;
  bool solved_ = false;
  /// Of the last solve. Other readings may have held its solution at a root that these do not.
  /// Null after `start_from`.
  std::shared_ptr<const ObservabilityResult> solved_observability_;
  std::vector<Complex> given_start_;
  std::optional<KnownState> known_;
  State first_state_;  // these two as the first start left them, during the second
  Barrier first_barrier_{0};
  std::vector<Index> unseen_nodes_;
  AmmeterReview ammeters_;
  LargeVector<Block> inverse_;
  FunctionCovariance covariance_;
};

}  // namespace gridlens
