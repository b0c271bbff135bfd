#include "gridlens/solvers/interior_point/barrier.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

namespace gridlens {
namespace {

constexpr double kInset = 0.2;  // a slack starts this share of its range from an end

constexpr double kHeavy = 3;       // times the held weight
constexpr double kPressed = 0.05;  // a held end is active within this share of its range

}  // namespace

double Barrier::load(const Structure& structure, const Limits& limits, double vague,
                     Snapshot& snapshot) {
  first_ = structure.first_limit;
  bound_count_ = 0;
  std::ranges::fill(active_, 0);
  double largest = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    const double scale = structure.readings.scale[first_ + k];
    const auto finite = [&](double bound) {
      return std::isfinite(bound * scale) ? bound * scale : kNaN;
    };
    const double lower = finite(limits.lower[k]);
    const double upper = finite(limits.upper[k]);
    if (lower > upper) throw std::invalid_argument("a lower limit is above its upper one");
    // The barrier's curvature at the middle, at weight 1.
    const bool pinned = upper - lower <= 1e-9 * (1 + std::abs(upper));
    const double variance = pinned ? 0 : squared(upper - lower) / 8;
    const bool telling = variance < vague;
    snapshot.value[first_ + k] = telling ? (lower + upper) / 2 : 0;
    snapshot.variance[first_ + k] = telling ? variance : kInfinity;
    largest = std::max(largest, std::abs(snapshot.value[first_ + k]));
    limits_[k] = {};
    if (pinned) continue;
    limits_[k].bounds[0].at = lower;
    limits_[k].bounds[1].at = upper;
    limits_[k].range = telling ? upper - lower : 0;
    for (const Bound& bound : limits_[k].bounds) bound_count_ += bound.exists() ? 1 : 0;
  }
  return largest;
}

void Barrier::start(const BarrierSettings& settings, double largest_power) {
  settings_ = settings;
  margin_ = settings.initial_margin;
  noted_ = false;
  // Readings that pull a power past its limits need a barrier that can hold it.
  double overshoot = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    limits_[k].slack = powers_[k];
    for (const int side : {0, 1}) {
      const double beyond = -limits_[k].distance(side) / limits_[k].range;
      if (beyond > overshoot && limits_[k].range > 0) overshoot = beyond;
    }
  }
  pressed_ = overshoot > 0;
  const double initial = settings.initial * (1 + std::min(100 * overshoot, 1e6));
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    limit.held = settings.centred && limit.range > 0;
    if (limit.range == 0) limit.range = std::abs(powers_[k]) + 1e-2 * largest_power + 1e-6;

    for (const int side : {0, 1}) {
      const double lack = kInset * limit.range - limit.distance(side);
      if (lack > 0) limit.slack += Limit::sign(side) * lack;
    }
    for (const int side : {0, 1}) {
      const double weight = limit.held && !pressed_ ? settings.held : initial;
      if (limit.bounds[side].exists()) limit.bounds[side].multiplier = weight / room(limit, side);
    }
  }
}

void Barrier::aim(double weight, double least, double correction, Snapshot& snapshot) {
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    if (!limit.bounds[0].exists() && !limit.bounds[1].exists()) continue;
    double curvature = least;
    double push = 0;
    for (const int side : {0, 1}) {
      Bound& bound = limit.bounds[side];
      if (!bound.exists()) continue;
      const double nearness = 1 / room(limit, side);
      bound.aim = limit.held ? settings_.held : 0;
      if (!limit.held || pressed_)
        bound.aim += weight - correction * Limit::sign(side) * limit.change * bound.change;
      curvature += bound.multiplier * nearness;
      push += Limit::sign(side) * bound.aim * nearness;
    }
    snapshot.variance[first_ + k] = 1 / curvature;
    snapshot.value[first_ + k] = limit.slack + push * snapshot.variance[first_ + k];
  }
}

StepLengths Barrier::direct() {
  double primal = 0;  // the inverses of the lengths, to save divisions
  double dual = 0;
  unrest_ = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    Limit& limit = limits_[k];
    limit.change = powers_[k] - limit.slack;

    for (const int side : {0, 1}) {
      Bound& bound = limit.bounds[side];
      if (!bound.exists()) continue;
      const double approach = -Limit::sign(side) * limit.change;
      const double nearness = 1 / room(limit, side);
      bound.change = (bound.aim + bound.multiplier * approach) * nearness - bound.multiplier;
      primal = std::max(primal, approach * nearness);
      const double fall = -bound.change / bound.multiplier;
      dual = std::max(dual, fall);
      if (limit.held) unrest_ = std::max({unrest_, std::abs(fall), std::abs(approach) * nearness});
    }
  }
  return StepLengths::short_of(primal, dual);
}

// The margin lets a step carry a slack right onto its end, or a little past it. As the margin
// shrinks, such a slack is drawn back in, so that it never comes too close for the barrier.
void Barrier::advance(StepLengths lengths) {
  const double margin = std::max(margin_ * settings_.margin_shrink, settings_.final_margin);
  double heaviest = 0;
  for (Limit& limit : limits_) {
    limit.slack += lengths.primal * limit.change;
    for (const int side : {0, 1}) {
      Bound& bound = limit.bounds[side];
      if (!bound.exists()) continue;
      bound.multiplier += lengths.dual * bound.change;
      if (limit.held) heaviest = std::max(heaviest, bound.multiplier * limit.distance(side));

      const double lack = std::min(room(limit, side), margin_ * limit.range) -
                          (limit.distance(side) + margin * limit.range);
      if (lack > 0 && !limit.held) limit.slack += Limit::sign(side) * lack;
    }
  }
  margin_ = margin;
  pressed_ = heaviest > kHeavy * settings_.held;
}

double Barrier::gap(StepLengths lengths) const {
  double total = 0;
  Index bounds = 0;
  for (const Limit& limit : limits_) {
    for (const int side : {0, 1}) {
      const Bound& bound = limit.bounds[side];
      if ((limit.held && !pressed_) || !bound.exists()) continue;
      const double left = room(limit, side) + Limit::sign(side) * lengths.primal * limit.change;
      total += std::max(0.0, left * (bound.multiplier + lengths.dual * bound.change) -
                                 (limit.held ? settings_.held : 0));
      ++bounds;
    }
  }
  return bounds > 0 ? total / bounds : 0;
}

double Barrier::mismatch() const {
  double worst = 0;
  for (Index k = 0; k < count(limits_); ++k) {
    const bool limited = limits_[k].bounds[0].exists() || limits_[k].bounds[1].exists();
    if (limited)
      worst = std::max(worst, std::abs(powers_[k] - limits_[k].slack) / (1 + std::abs(powers_[k])));
  }
  return worst;
}

void Barrier::note_pressure() {
  if (std::exchange(noted_, true)) return;
  for (Limit& limit : limits_) {
    for (Bound& bound : limit.bounds)
      bound.pressure = bound.exists() ? bound.multiplier + bound.change : 0;
  }
}

bool Barrier::mark(bool blaming) {
  const auto pressure = [&](const Bound& bound) {
    return blaming && noted_ ? bound.pressure : bound.multiplier;
  };
  double strongest = 0;
  for (const Limit& limit : limits_) {
    for (const Bound& bound : limit.bounds) strongest = std::max(strongest, pressure(bound));
  }
  for (Index k = 0; k < count(limits_); ++k) {
    const Limit& limit = limits_[k];
    for (const int side : {0, 1}) {
      const double force = limit.bounds[side].multiplier * limit.range;
      const double share = limit.distance(side) / limit.range;
      const bool active = limit.held ? share < kPressed : share < std::min(force, 1e-3);
      const bool guilty = pressure(limit.bounds[side]) > 0.2 * strongest;
      if (blaming ? guilty : active)
        active_[k] = static_cast<std::int8_t>(-Limit::sign(side) * (guilty ? 2 : 1));
    }
  }
  return std::ranges::any_of(active_, [](std::int8_t side) { return side != 0; });
}

}  // namespace gridlens
