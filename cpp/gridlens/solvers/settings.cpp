#include "gridlens/solvers/settings.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

template <class... Numbers>
bool positive(Numbers... numbers) {
  return ((numbers > 0) && ...);
}

template <class... Numbers>
bool not_negative(Numbers... numbers) {
  return ((numbers >= 0) && ...);
}

template <class... Numbers>
bool shares(Numbers... numbers) {
  return ((numbers > 0 && numbers <= 1) && ...);
}

}  // namespace

void SolverSettings::validate() const {
  require_valid(positive(tolerance), "tolerance");
  require_valid(positive(max_iterations), "iteration limit");
  require_valid(positive(huber_threshold), "Huber threshold");
  require_valid(!decoupled || !std::isinf(base_angle), "base angle");
  require_valid(!decoupled || loss == Loss::squares, "loss for the decoupled method");
  require_valid(
      shares(stalled_violation) && positive(max_slow_stalls) &&
          not_negative(retry_objective, retry_objective_per_degree, reuse_within_iterations),
      "settings for stalls and retries");
  const BarrierSettings& b = barrier;
  require_valid(not_negative(b.held, b.initial, b.final, b.centring, b.initial_margin,
                             b.margin_shrink, b.final_margin),
                "barrier settings");
  const GaussNewtonSettings& g = gauss_newton;
  require_valid(shares(g.slow_ratio, g.reuse_ratio, g.min_length) &&
                    positive(g.max_step, g.max_polar_step, g.stage_tolerance, g.direction_tolerance,
                             g.max_stage_iterations) &&
                    not_negative(g.refactor_above, g.refactor_above_unbalanced,
                                 g.full_hessian_below, g.full_hessian_after, g.drop_hessian_below,
                                 g.hessian_delay, g.convexify_above, g.polar_above),
                "Gauss-Newton settings");
  const DampingSettings& d = damping;
  require_valid(
      positive(g.max_setbacks, g.patience, d.least_damping, d.voltage_per_power, d.max_step,
               d.max_polar_step, d.typical_sigma, d.max_stage_iterations, d.excess_gain,
               std::ranges::min(d.prior_sigmas)) &&
          d.least_damping <= d.initial_damping && d.initial_damping <= d.most_damping_at_bounds &&
          d.most_damping_at_bounds <= d.most_damping && d.factor > 1 &&
          d.ammeters_join_at <= count(d.prior_sigmas) &&
          shares(d.shortening, d.least_gain, d.good_gain, d.most_error, d.short_length,
                 d.long_length, d.negligible_step) &&
          not_negative(d.least_iterations, d.continue_below, d.max_halvings, d.error_floor,
                       d.decrement_floor, d.merit_rounding, d.full_hessian_below, d.convexify_above,
                       d.stage_decrement, d.stage_share),
      "damping settings");
  const RootSettings& r = roots;
  require_valid(not_negative(r.band, r.confirmed_within, r.direct_within, r.distinct, r.alike,
                             r.plausible, r.plausible_turn, r.least_sigmas, r.sigma_ratio),
                "settings for second roots");
  const InteriorPointSettings& p = interior_point;
  require_valid(shares(p.short_length, p.stalled_length) &&
                    positive(p.warm_up_tolerance, p.reweighting_tolerance, p.max_reweightings,
                             p.max_step, p.conflict_step, p.max_stalls, p.objective_tolerance,
                             p.patience, p.max_slow_steps, p.damped_final) &&
                    not_negative(p.closed_gap, p.max_level_steps),
                "interior-point settings");
  require_valid(shares(limits.false_alarm_rate, limits.clearance) && limits.gross_misfit >= 1 &&
                    not_negative(limits.max_moves, limits.min_gain),
                "limit settings");
}

}  // namespace gridlens
