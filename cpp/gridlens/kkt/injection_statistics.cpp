// The statistics of the direct injections. A P or Q whose readings combine to variance r has the
// multiplier p = B'l, and var(S) = r - r^2 var(p). A reading has the share r / sigma^2 of the
// target, and its score is that share of p plus a term for its own difference from the target.

#include "gridlens/kkt/injection_equations.hpp"

namespace gridlens {

void InjectionEquations::tighten_sources() {
  double total = 0;
  for (const Power& injection : injections_) {
    if (!std::isnan(injection.target.real())) total += injection.variance.real();
    if (!std::isnan(injection.target.imag())) total += injection.variance.imag();
  }
  for (const Index k : topology_->source_injections) {
    const double regularization = std::max(regularization_[k], 1e7 * total);
    if (is_free_source(injections_[k])) injections_[k].variance = {regularization, regularization};
  }
}

Complex InjectionEquations::multiplier_variance(Index k, const Block* inverse) const {
  const DirectInjection& nodes = model_->direct.all[k];
  const Place* place = &model_->direct.places[nodes.first_place + kCovariance];
  Tile covariance = -place[0].read(inverse);
  if (nodes.to != kNone) {
    constexpr std::ptrdiff_t run = kTiles;
    const Tile mixed = place[2 * run].read(inverse);
    covariance = covariance + -place[run].read(inverse) + mixed + mixed.transposed();
  }
  const Complex t = injections_[k].inverse;
  return {std::max(0.0, dot(t, covariance * t)),
          std::max(0.0, dot(times_j(t), covariance * times_j(t)))};
}

Complex InjectionEquations::power_variance(Index k, const Block* inverse) const {
  const Complex r = injections_[k].variance;
  const Complex multiplier = multiplier_variance(k, inverse);
  return {std::abs(r.real() * (1 - r.real() * multiplier.real())),
          std::abs(r.imag() * (1 - r.imag() * multiplier.imag()))};
}

void InjectionEquations::variances(const Snapshot& snapshot, const Block* inverse,
                                   std::span<double> of_scores,
                                   std::span<double> of_estimates) const {
  for (const auto& [reading, slot] : model_->direct.rows) {
    of_estimates[reading] = component(power_variance(slot / 2, inverse), slot);
    const double multiplier = component(multiplier_variance(slot / 2, inverse), slot);
    const double own = snapshot.variance[reading];
    const double share = own > 0 ? component(injections_[slot / 2].variance, slot) / own : 1;
    of_scores[reading] = share * share * multiplier + (own > 0 ? (1 - share) / own : 0);
  }
}

void InjectionEquations::scores(const State* state, const Snapshot& snapshot, const Quad* step,
                                std::span<double> scores) const {
  for (const auto& [reading, slot] : model_->direct.rows) {
    const Index k = slot / 2;
    const double own = snapshot.variance[reading];
    if (own > 0) {
      const double before =
          state == nullptr ? 0 : snapshot.value[reading] - component(state->power[k], slot);
      scores[reading] = (before - component(change(k, step), slot)) / own;
      continue;
    }
    Complex l = model_->direct.all[k].across(step, &Quad::multiplier);
    if (state != nullptr)
      l += model_->direct.all[k].across(state->variables.data(), &Quad::multiplier);
    scores[reading] = component(injections_[k].inverse * std::conj(l), slot);
  }
}

void InjectionEquations::perturb(const Perturbation& by, const Snapshot& snapshot, Quad* rhs) {
  for (Power& injection : injections_) injection.partial_step = 0;
  for (const auto& [reading, slot] : model_->direct.rows) {
    if (by.changes[reading] == 0 && by.weights[reading] == 0) continue;
    Power& injection = injections_[slot / 2];
    const double own = snapshot.variance[reading];
    const double variance = component(injection.variance, slot);
    const double amount =
        by.changes[reading] * (own > 0 ? variance / own : 1) + by.weights[reading] * variance;
    const Complex partial_step = slot % 2 == 0 ? Complex{amount, 0} : Complex{0, amount};
    injection.partial_step += partial_step;
    add_power_change(slot / 2, partial_step, rhs);
  }
}

void InjectionEquations::shifts(const Quad* step, std::span<double> shifts) const {
  for (const auto& [reading, slot] : model_->direct.rows)
    shifts[reading] = component(change(slot / 2, step), slot);
}

}  // namespace gridlens
