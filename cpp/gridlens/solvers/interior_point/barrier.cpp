#include "gridlens/solvers/interior_point/barrier.hpp"

#include <stdexcept>

namespace gridlens {
namespace {

constexpr double kInset = 0.2;  // a slack starts this share of its range from a bound

constexpr double kBindingRatio = 3;     // times the held barrier parameter
constexpr double kActiveWithin = 0.05;  // a centred bound is active within this share of its range

}  // namespace

double Barrier::load(const Structure& structure, const Limits& limits, double max_variance,
                     Snapshot& snapshot) {
  first_ = structure.first_limit;
  bound_count_ = range_count_ = 0;
  std::ranges::fill(active_, 0);
  double largest = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    if (std::isnan(limits.lower[k]) && std::isnan(limits.upper[k])) {
      snapshot.value[first_ + k] = 0;
      snapshot.variance[first_ + k] = kInfinity;
      if (limits_[k].exists()) limits_[k] = {};
      continue;
    }
    const double scale = structure.readings.scale[first_ + k];
    const auto finite = [&](double bound) {
      return std::isfinite(bound * scale) ? bound * scale : kNaN;
    };
    const double lower = finite(limits.lower[k]);
    const double upper = finite(limits.upper[k]);
    if (lower > upper) throw std::invalid_argument("a lower limit is above its upper one");
    // The barrier's curvature at the middle, for mu = 1.
    const bool equality = upper - lower <= 1e-9 * (1 + std::abs(upper));
    const double variance = equality ? 0 : squared(upper - lower) / 8;
    const bool informative = variance < max_variance;
    snapshot.value[first_ + k] = informative ? (lower + upper) / 2 : 0;
    snapshot.variance[first_ + k] = informative ? variance : kInfinity;
    largest = std::max(largest, std::abs(snapshot.value[first_ + k]));
    limits_[k] = {};
    if (equality) continue;
    limits_[k].bounds[0].at = lower;
    limits_[k].bounds[1].at = upper;
    limits_[k].range = informative ? upper - lower : 0;
    range_count_ += informative ? 1 : 0;
    for (const Bound& bound : limits_[k].bounds) bound_count_ += bound.exists() ? 1 : 0;
  }
  return largest;
}

void Barrier::start(const BarrierSettings& settings, double largest_power) {
  settings_ = settings;
  margin_ = settings.initial_margin;
  saved_ = false;
  // Readings that put a power beyond its limits need a larger initial barrier parameter.
  double overshoot = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    limits_[k].slack = powers_[k];
    for (const int side : {0, 1}) {
      const double beyond = -limits_[k].distance(side) / limits_[k].range;
      if (beyond > overshoot && limits_[k].range > 0) overshoot = beyond;
    }
  }
  binding_ = overshoot > 0;
  const double initial = settings.initial * (1 + std::min(100 * overshoot, 1e6));
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    limit.centred = settings.centred && limit.exists() && limit.range > 0;
    if (limit.range == 0) limit.range = std::abs(powers_[k]) + 1e-2 * largest_power + 1e-6;

    for (const int side : {0, 1}) {
      const double shortfall = kInset * limit.range - limit.distance(side);
      if (shortfall > 0) limit.slack += Limit::sign(side) * shortfall;
    }
    for (const int side : {0, 1}) {
      const double mu = limit.centred && !binding_ ? settings.held : initial;
      if (limit.bounds[side].exists()) limit.bounds[side].multiplier = mu / clearance(limit, side);
    }
  }
}

void Barrier::centre_on_powers(const BarrierSettings& settings) {
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    if (!limit.exists()) continue;
    limit.slack = powers_[k];
    limit.centred = true;
    for (const int side : {0, 1})
      limit.bounds[side].multiplier = settings.held / limit.distance(side);
  }
}

void Barrier::set_targets(double mu, double least, double correction, Snapshot& snapshot) {
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    if (!limit.exists()) continue;
    double curvature = least;
    double gradient = 0;
    for (const int side : {0, 1}) {
      Bound& bound = limit.bounds[side];
      if (!bound.exists()) continue;
      const double inverse = 1 / clearance(limit, side);
      bound.target = limit.centred ? settings_.held : 0;
      if (!limit.centred || binding_)
        bound.target += mu - correction * Limit::sign(side) * limit.change * bound.change;
      curvature += bound.multiplier * inverse;
      gradient += Limit::sign(side) * bound.target * inverse;
    }
    snapshot.variance[first_ + k] = 1 / curvature;
    snapshot.value[first_ + k] = limit.slack + gradient * snapshot.variance[first_ + k];
  }
}

StepLengths Barrier::complete_step() {
  double primal = 0;  // the inverses of the lengths, to save divisions
  double dual = 0;
  relative_change_ = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    limit.change = powers_[k] - limit.slack;

    for (const int side : {0, 1}) {
      Bound& bound = limit.bounds[side];
      if (!bound.exists()) continue;
      const double approach = -Limit::sign(side) * limit.change;
      const double inverse = 1 / clearance(limit, side);
      bound.change = (bound.target + bound.multiplier * approach) * inverse - bound.multiplier;
      primal = std::max(primal, approach * inverse);
      const double fall = -bound.change / bound.multiplier;
      dual = std::max(dual, fall);
      if (limit.centred)
        relative_change_ =
            std::max({relative_change_, std::abs(fall), std::abs(approach) * inverse});
    }
  }
  return StepLengths::short_of(primal, dual);
}

// The margin lets a step carry a slack onto its bound, or a little past it. As the margin shrinks,
// such a slack is moved back inside, so that it never comes too close to the barrier's pole.
void Barrier::advance(StepLengths lengths) {
  const double margin = std::max(margin_ * settings_.margin_shrink, settings_.final_margin);
  double largest = 0;
  for (Limit& limit : limits_) {
    limit.slack += lengths.primal * limit.change;
    for (const int side : {0, 1}) {
      Bound& bound = limit.bounds[side];
      if (!bound.exists()) continue;
      bound.multiplier += lengths.dual * bound.change;
      if (limit.centred) largest = std::max(largest, bound.multiplier * limit.distance(side));

      const double shortfall = std::min(clearance(limit, side), margin_ * limit.range) -
                               (limit.distance(side) + margin * limit.range);
      if (shortfall > 0 && !limit.centred) limit.slack += Limit::sign(side) * shortfall;
    }
  }
  margin_ = margin;
  binding_ = largest > kBindingRatio * settings_.held;
}

double Barrier::gap(StepLengths lengths) const {
  double total = 0;
  Index bounds = 0;
  for (const Limit& limit : limits_) {
    for (const int side : {0, 1}) {
      const Bound& bound = limit.bounds[side];
      if ((limit.centred && !binding_) || !bound.exists()) continue;
      const double left =
          clearance(limit, side) + Limit::sign(side) * lengths.primal * limit.change;
      total += std::max(0.0, left * (bound.multiplier + lengths.dual * bound.change) -
                                 (limit.centred ? settings_.held : 0));
      ++bounds;
    }
  }
  return bounds > 0 ? total / bounds : 0;
}

double Barrier::mismatch() const {
  double worst = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    if (limits_[k].exists())
      worst = std::max(worst, std::abs(powers_[k] - limits_[k].slack) / (1 + std::abs(powers_[k])));
  }
  return worst;
}

void Barrier::save_multipliers() {
  if (std::exchange(saved_, true)) return;
  for (Limit& limit : limits_) {
    for (Bound& bound : limit.bounds)
      bound.saved = bound.exists() ? bound.multiplier + bound.change : 0;
  }
}

bool Barrier::mark(bool conflict) {
  const auto multiplier = [&](const Bound& bound) {
    return conflict && saved_ ? bound.saved : bound.multiplier;
  };
  double largest = 0;
  for (const Limit& limit : limits_) {
    for (const Bound& bound : limit.bounds) largest = std::max(largest, multiplier(bound));
  }
  for (Index k = 0; k < count(limits_); ++k) {
    const Limit& limit = limits_[k];
    if (!limit.exists()) continue;
    for (const int side : {0, 1}) {
      const double scaled = limit.bounds[side].multiplier * limit.range;
      const double share = limit.distance(side) / limit.range;
      const bool active = limit.centred ? share < kActiveWithin : share < std::min(scaled, 1e-3);
      const bool dominant = multiplier(limit.bounds[side]) > 0.2 * largest;
      if (conflict ? dominant : active)
        active_[k] = static_cast<std::int8_t>(-Limit::sign(side) * (dominant ? 2 : 1));
    }
  }
  return std::ranges::any_of(active_, [](std::int8_t side) { return side != 0; });
}

}  // namespace gridlens
