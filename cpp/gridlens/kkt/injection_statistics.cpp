// The direct injections' part in the statistics of an estimate. A part of S with readings that
// combine to variance r feels the force p = B'l. Then var(S) = r - r^2 var(p), and a reading that
// has the share r / sigma^2 of the target has that share of p as its score, plus its own
// disagreement.

#include <algorithm>

#include "gridlens/kkt/injection_equations.hpp"

namespace gridlens {

void InjectionEquations::tighten_sources() {
  double total = 0;
  for (const Injection& injection : injections_) {
    if (!std::isnan(injection.target.real())) total += injection.variance.real();
    if (!std::isnan(injection.target.imag())) total += injection.variance.imag();
  }
  for (const Index k : topology_->source_injections) {
    const double regularization = std::max(regularization_[k], 1e7 * total);
    if (is_free_source(injections_[k])) injections_[k].variance = {regularization, regularization};
  }
}

Complex InjectionEquations::force_variance(Index k, const Block* inverse) const {
  const DirectInjections::Injection& nodes = model_->direct.all[k];
  const Place* place = &model_->direct.places[nodes.first_place + DirectInjections::kCovariance];
  Tile covariance = -place[0].read(inverse);
  if (nodes.to != kNone) {
    constexpr std::ptrdiff_t run = DirectInjections::kTiles;
    const Tile mixed = place[2 * run].read(inverse);
    covariance = covariance + -place[run].read(inverse) + mixed + mixed.transposed();
  }
  const Complex t = injections_[k].inverse;
  return {std::max(0.0, dot(t, covariance * t)),
          std::max(0.0, dot(times_j(t), covariance * times_j(t)))};
}

Complex InjectionEquations::power_variance(Index k, const Block* inverse) const {
  const Complex r = injections_[k].variance;
  const Complex force = force_variance(k, inverse);
  return {std::max(0.0, r.real() * (1 - r.real() * force.real())),
          std::max(0.0, r.imag() * (1 - r.imag() * force.imag()))};
}

void InjectionEquations::variances(const Snapshot& snapshot, const Block* inverse,
                                   std::span<double> of_scores,
                                   std::span<double> of_estimates) const {
  for (const auto& [reading, part] : model_->direct.rows) {
    of_estimates[reading] = part_of(power_variance(part / 2, inverse), part);
    const double force = part_of(force_variance(part / 2, inverse), part);
    const double own = snapshot.variance[reading];
    const double share = own > 0 ? part_of(injections_[part / 2].variance, part) / own : 1;
    of_scores[reading] = share * share * force + (own > 0 ? (1 - share) / own : 0);
  }
}

void InjectionEquations::scores(const State* state, const Snapshot& snapshot, const Quad* step,
                                std::span<double> scores) const {
  for (const auto& [reading, part] : model_->direct.rows) {
    const Index k = part / 2;
    const double own = snapshot.variance[reading];
    if (own > 0) {
      const double before =
          state == nullptr ? 0 : snapshot.value[reading] - part_of(state->power[k], part);
      scores[reading] = (before - part_of(change(k, step), part)) / own;
      continue;
    }
    Complex l = DirectInjections::across(model_->direct.all[k], step, &Quad::multiplier);
    if (state != nullptr)
      l += DirectInjections::across(model_->direct.all[k], state->variables.data(),
                                    &Quad::multiplier);
    scores[reading] = part_of(injections_[k].inverse * std::conj(l), part);
  }
}

void InjectionEquations::perturb(const Perturbation& by, const Snapshot& snapshot, Quad* rhs) {
  for (Injection& injection : injections_) injection.pull = 0;
  for (const auto& [reading, part] : model_->direct.rows) {
    if (by.changes[reading] == 0 && by.weights[reading] == 0) continue;
    Injection& injection = injections_[part / 2];
    const double own = snapshot.variance[reading];
    const double variance = part_of(injection.variance, part);
    const double amount =
        by.changes[reading] * (own > 0 ? variance / own : 1) + by.weights[reading] * variance;
    const Complex pull = part % 2 == 0 ? Complex{amount, 0} : Complex{0, amount};
    injection.pull += pull;
    const DirectInjections::Injection& nodes = model_->direct.all[part / 2];
    rhs[nodes.from].multiplier -= std::conj(pull) * injection.inverse;
    if (nodes.to != kNone) rhs[nodes.to].multiplier += std::conj(pull) * injection.inverse;
  }
}

void InjectionEquations::shifts(const Quad* step, std::span<double> shifts) const {
  for (const auto& [reading, part] : model_->direct.rows)
    shifts[reading] = part_of(change(part / 2, step), part);
}

}  // namespace gridlens
