// The part of InjectionEquations that holds centred limits as smooth priors.
//
// A power S between c - a and c + a, with the barrier parameter h, is stationary where
//   S = c - r m 2 / (1 + sqrt(1 + g^2))      r = a^2 / 2h      g = a m / h
// and m is its multiplier. That is a reading of c with the variance r while m is small, and S stays
// within its limits whatever m is. So Newton's method needs no slacks, and no step is cut short.

#include "gridlens/kkt/injection_equations.hpp"

namespace gridlens {

bool InjectionEquations::hold_limits(const Snapshot& snapshot, double held) {
  held_limits_.clear();
  const Structure& structure = model_->structure;
  const auto is_range = [&](Index k) { return snapshot.present(k) && snapshot.variance[k] > 0; };
  Index ranges = 0;
  for (Index k = structure.first_limit; k < structure.given_count; ++k)
    ranges += is_range(k) ? 1 : 0;
  for (const auto& [reading, slot] : model_->direct.rows) {
    if (reading < structure.first_limit || !is_range(reading)) continue;
    const double variance = snapshot.variance[reading];
    if (component(injections_[slot / 2].variance, slot) != variance) break;  // it is also read
    held_limits_.push_back(
        {slot, snapshot.value[reading], variance / held, 2 * variance / squared(held)});
  }
  if (count(held_limits_) < ranges) {
    held_limits_.clear();
    return false;
  }
  for (const HeldLimit& limit : held_limits_)
    set_component(injections_[limit.slot / 2].variance, limit.slot, limit.variance);
  return true;
}

double InjectionEquations::multiplier_of(const State& state, Index slot) const {
  const DirectInjection& nodes = model_->direct.all[slot / 2];
  const Complex u = nodes.across(state.variables.data(), &Quad::value);
  const Complex l = nodes.across(state.variables.data(), &Quad::multiplier);
  return component(u * std::conj(l), slot) / std::max(squared(u), 1e-30);
}

// Each limit becomes the reading that has the same stationary power at the present multiplier, and
// on a fresh matrix the same slope too.
void InjectionEquations::retarget_limits(const State& state, bool fresh) {
  for (const HeldLimit& limit : held_limits_) {
    Power& injection = injections_[limit.slot / 2];
    const double multiplier = multiplier_of(state, limit.slot);
    const double root = std::sqrt(1 + limit.steepness * squared(multiplier));
    const double secant = 2 * limit.variance / (1 + root);
    if (fresh) set_component(injection.variance, limit.slot, secant / root);
    const double variance = component(injection.variance, limit.slot);
    set_component(injection.target, limit.slot, limit.middle + (variance - secant) * multiplier);
  }
}

double InjectionEquations::limit_mismatch(const State& state) const {
  double worst = 0;
  for (const HeldLimit& limit : held_limits_) {
    const double multiplier = multiplier_of(state, limit.slot);
    const double root = std::sqrt(1 + limit.steepness * squared(multiplier));
    const double stationary = limit.middle - 2 * limit.variance / (1 + root) * multiplier;
    const double half_range = 2 * limit.variance / std::sqrt(limit.steepness);
    const double gap = std::abs(component(state.power[limit.slot / 2], limit.slot) - stationary);
    worst = std::max(worst, gap * root / half_range);
  }
  return worst;
}

}  // namespace gridlens
