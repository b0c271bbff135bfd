#pragma once

#include "gridlens/types.hpp"

// Step sizes are in per unit of voltage. Step lengths are shares of a whole step.

namespace gridlens {

enum class Start : std::uint8_t {
  flat,      // the no-load voltages
  previous,  // the last solution, or flat if there is none
  given,     // the voltages passed to Estimator::set_start
};

/// What is minimized, as a function of each residual in sigmas.
enum class Loss : std::uint8_t { squares, absolute, huber };

/// The barrier on limits. `held`, `initial` and `final` are barrier parameters, relative to half
/// the objective, and margins are shares of a limit's range.
struct BarrierSettings {
  bool centred = true;  // hold the barrier on two-sided limits as a prior, or else remove it
  double held = 1;
  double initial = 5;
  double final = 1e-8;
  double centring = 0.2;  // the largest centring parameter after a long step
  double initial_margin = 1e-2;
  double margin_shrink = 0.1;
  double final_margin = 1e-10;
};

struct GaussNewtonSettings {
  double refactor_above = 2e-2;  // after a larger step, the factorization is not reused
  double refactor_above_unbalanced = 4.5e-2;
  double slow_ratio = 0.1;           // a step above this share of the last is slow convergence
  double reuse_ratio = 0.5;          // a step on a reused factorization must shrink this much
  double full_hessian_below = 0.06;  // slow convergence of smaller steps adds second derivatives,
  Index full_hessian_after = 4;      // as do so many slow steps
  double drop_hessian_below = 2e-2;  // they are dropped if smaller steps grow twice running,
  Index hessian_delay = 4;           // and so many slow steps then pass before they return
  double convexify_above = 1e-5;
  double polar_above = 1e-5;  // a larger step of a balanced grid is taken in polar coordinates
  double max_step = 0.5;
  double max_polar_step = 4;
  double min_length = 1.0 / 16;
  double stage_tolerance = 0.05;   // a smaller step ends a preparatory stage,
  Index max_stage_iterations = 8;  // as do so many steps
  double direction_tolerance =
      1e-4;  // the same, where power factors take their form from the flows
  /// It gives way to damped steps after so many that grew and worsened the fit, or so many in all.
  Index max_setbacks = 2;
  Index patience = 25;
};

/// Damped Newton steps, for when the plain ones fail. Damping is a weight on the square of each
/// voltage's step. Gains and decrements are in units of the objective.
struct DampingSettings {
  /// Plain steps give way early only if at least so many iterations are left.
  Index least_iterations = 100;
  double continue_below = 0.05;  // after a smaller step, damped ones go on from the same state

  double initial_damping = 1;
  double least_damping = 1e-14;
  double most_damping = 1e16;
  double factor = 4;               // by which it falls after a good step, or rises after none
  double voltage_per_power = 0.3;  // a step of the largest power is damped as one of so many pu
  double max_step = 0.5;
  double max_polar_step = 1;
  double shortening = 0.25;  // the share of a step's cut that the damping takes over
  double least_gain = 0.1;   // these two are shares of the expected gain
  double good_gain = 0.5;
  double excess_gain = 1.5;  // a step that gains more was held back by the damping alone
  /// Where bounds cut a step short, the damping rises up to this, and it falls only after a long
  /// one.
  double most_damping_at_bounds = 1e4;
  double short_length = 0.05;
  double long_length = 0.4;
  Index max_halvings = 3;
  double most_error = 0.1;  // of the last correction, as a share of the step
  /// Below both of these, corrections that do not contract are rounding error.
  double error_floor = 1e-4;
  double decrement_floor = 1e-4;
  double merit_rounding = 1e-6;  // a smaller expected gain cannot be checked

  double full_hessian_below = 0.2;  // after a step that gained a smaller share of the objective
  double convexify_above = 1e-2;
  double negligible_step = 1e-2;  // of the tolerance
  double typical_sigma = 1e-3;    // turns the tolerance into a number of sigmas

  /// The fading prior's sigma at each stage, in per unit. After the last there is none.
  std::array<double, 4> prior_sigmas = {0.003, 0.03, 0.1, 1};
  Index ammeters_join_at = 2;
  double stage_decrement = 0.1;     // a smaller one ends a stage,
  double stage_share = 1e-3;        // with this share of the objective added,
  Index max_stage_iterations = 20;  // as do so many steps
};

/// When a second solution is looked for, and what is made of it.
struct RootSettings {
  double band = 0.2;  // a voltage further from nominal is suspect, unless a voltmeter confirms it
  double confirmed_within = 0.05;
  Index direct_within = 7;     // iterations: such a solve has found the root nearest to its start
  double distinct = 2e-3;      // two solutions differ if some voltage does by this much
  double alike = 12;           // and fit alike if their objectives are within this
  double plausible = 30;       // a state whose objective is higher by more is ruled out
  double plausible_turn = 20;  // the same for one current's turn, by the other readings alone
  /// The sigmas fail to cover a state that is so many away, and so many times further than its
  /// objective accounts for.
  double least_sigmas = 4;
  double sigma_ratio = 1.5;
};

struct InteriorPointSettings {
  double warm_up_tolerance = 0.05;      // of the Gauss-Newton steps that come first
  double reweighting_tolerance = 2e-3;  // the same under a robust loss
  Index max_reweightings = 20;
  double max_step = 0.3;
  double short_length = 0.1;   // below it, centring matters more than Mehrotra's correction
  double conflict_step = 0.1;  // a larger step that is cut short points to conflicting limits
  double stalled_length = 1e-4;
  Index max_stalls = 4;
  double closed_gap = 1e-5;           // below it, a robust loss damps steps that do not shrink
  double objective_tolerance = 1e-7;  // relative
  Index max_level_steps = 6;          // that leave the objective within that tolerance
  Index patience = 100;               // the iterations after which it gives way to damped steps,
  Index max_slow_steps = 10;          // as it does after so many that a robust loss had to damp
  double damped_final = 1e-6;         // rounding hides the merit at a lower barrier parameter
  /// A warm start with centred limits first tries so many plain Newton steps. They must leave each
  /// limited power within this share of its distance from its limits.
  Index most_newton_steps = 10;
  double newton_mismatch = 1e-4;
};

/// What Estimator::estimate does about limits that the readings disagree with.
struct LimitSettings {
  bool check_conflicts = false;  // refuse a state that meets exact readings only by a gross misfit
  bool relax = false;            // the moving barrier
  double false_alarm_rate = 1e-3;  // of the chi-square test
  double gross_misfit = 100;       // times what that test allows
  Index max_moves = 30;
  double clearance = 0.3;  // of its range: a limit this far from the estimate is never moved
  double min_gain = 3.84;  // what one free parameter gains by chance once in twenty times
};

struct SolverSettings {
  double tolerance = 1e-8;  // on the largest change of a voltage in one step
  Index max_iterations = 500;
  Start start = Start::flat;
  bool assume_observable = false;  // as in a power flow
  Loss loss = Loss::squares;
  double huber_threshold = 1.5;
  BarrierSettings barrier = {};
  bool decoupled = false;
  double base_angle = kNaN;  // of the decoupled method's base power; chosen if not a number

  /// Logs the decoupled method's objective and violation, which costs as much as its steps do.
  bool trace = false;
  bool verbose = false;  // traces, and prints the log on standard error
  /// Exact readings contradict each other if their violation stays above this share of its least:
  /// once, or so many times running for the decoupled method and for damped steps.
  double stalled_violation = 0.9;
  Index max_slow_stalls = 5;
  /// A warm start with ammeters is tried again from flat if its objective is above the first plus
  /// the second times the degrees of freedom.
  double retry_objective = 30;
  double retry_objective_per_degree = 2;
  Index reuse_within_iterations = 4;  // after a longer solve, a warm start factors afresh
  bool given_is_near = false;  // the state that was last factored, so those factors may serve
  GaussNewtonSettings gauss_newton = {};
  InteriorPointSettings interior_point = {};
  LimitSettings limits = {};
  DampingSettings damping = {};
  RootSettings roots = {};

  /// Throws std::invalid_argument, naming a setting that is out of range.
  void validate() const;
  /// Whether exact readings that are missed by this much count as met.
  [[nodiscard]] bool is_met(double violation) const { return violation <= 10 * tolerance + 1e-10; }
};

}  // namespace gridlens
