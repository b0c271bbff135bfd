#pragma once

#include "gridlens/tracking/normal.hpp"

namespace gridlens {

/// What is known of the voltage magnitude behind one phase of a source, in per unit.
///
/// The voltage is a random walk with rare jumps. Its process noise is unknown, so there is a Kalman
/// filter for each of several, and their innovations give them weights: the interacting multiple
/// model method. A source's phases share those weights, and jump together.
struct SourcePhase {
  static constexpr std::size_t kFilters = 7;

  // These two are at the source's bus, and bridge a snapshot. Python counts on their being first.
  double at_bus = kNaN;   // the last estimate of the magnitude
  double spacing = kNaN;  // a fading mean of the angle from the source's first phase
  std::array<Normal, kFilters> filters;
  std::array<double, kFilters> weights{};
  double jump_rate = kNaN;       // the chance of a jump in a step
  double lasting_sigma = 0;      // of the error that all snapshots share, which no mean removes
  double usual_variance = kNaN;  // of a reading's independent error
  double last_seen = kNaN;       // what the last snapshot showed
  double scatter = 1;            // of successive snapshots, over what their variances imply

  /// Of all the filters together.
  [[nodiscard]] Normal estimate() const;
};

/// What one snapshot alone shows of a source's phase.
struct SourceReading {
  Normal voltage;
  double lasting_share = 0;  // of that variance, which the next snapshots will share
};

/// How far the errors in the readings of these phases are new in each snapshot, from 0 to 1.
double independence(std::span<const SourcePhase> phases);

/// Moves one source's phases on by so many steps, and takes in a reading of each, which may be NaN.
void update_source(std::span<SourcePhase> phases, std::span<const SourceReading> readings,
                   double steps);

/// The prior that takes `reading` to `estimate`. It has next to no weight if that is no surer.
Normal prior_between(const Normal& reading, const Normal& estimate);

}  // namespace gridlens
