// The part of InjectionEquations that serves a safeguarded step. See TrialStep.

#include "gridlens/kkt/injection_equations.hpp"

namespace gridlens {

double InjectionEquations::largest_variance() const {
  double largest = 0;
  for (const Power& injection : injections_) {
    if (injection.floor == 0)
      largest = std::max({largest, injection.variance.real(), injection.variance.imag()});
  }
  return largest;
}

void InjectionEquations::meet_exact(State& state) const {
  for (Index slot = 0; slot < 2 * count(injections_); ++slot) {
    const Power& injection = injections_[slot / 2];
    if (component(injection.variance, slot) == 0)
      set_component(state.power[slot / 2], slot, component(injection.target, slot));
  }
}

void InjectionEquations::subtract_currents(const State& state, Quad* rhs) {
  for (Index k = 0; k < count(injections_); ++k) {
    const DirectInjection& nodes = model_->direct.all[k];
    const Complex u = nodes.across(state.variables.data(), &Quad::value);
    const Complex current = std::conj(state.power[k]) * u / std::max(squared(u), 1e-30);
    injections_[k].partial_step = 0;
    rhs[nodes.from].multiplier -= current;
    if (nodes.to != kNone) rhs[nodes.to].multiplier += current;
  }
}

double InjectionEquations::begin_trial(const State& state, const Quad* step,
                                       std::span<Complex> changes, double& unmetered) const {
  double slope = 0;
  unmetered = 0;
  for (Index k = 0; k < count(injections_); ++k) {
    const Power& injection = injections_[k];
    changes[k] = change(k, step);
    for (const Index part : {0, 1}) {
      const double excess = component(state.power[k] - injection.target, part);
      const double variance = component(injection.variance, part);
      const double moved = component(changes[k], part);
      if (!std::isnan(excess)) {
        slope += variance > 0 ? excess * moved / variance : 0;
      } else if (!is_free_source(injection)) {
        unmetered += squared(moved);
      }
    }
  }
  return slope;
}

double InjectionEquations::merit_change(const State& from, const State& to) const {
  double total = 0;
  for (Index slot = 0; slot < 2 * count(injections_); ++slot) {
    const Index k = slot / 2;
    const double excess = component(from.power[k] - injections_[k].target, slot);
    const double variance = component(injections_[k].variance, slot);
    const double moved = component(to.power[k] - from.power[k], slot);
    if (!std::isnan(excess) && variance > 0) total += moved * (2 * excess + moved) / variance;
  }
  return total;
}

}  // namespace gridlens
