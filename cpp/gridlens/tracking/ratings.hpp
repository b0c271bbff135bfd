#pragma once

#include "gridlens/tracking/coverage.hpp"

namespace gridlens {

/// Limits are never narrower than those of a load at this share of its size.
inline constexpr double kIdle = 0.1;

/// Zero where the whole is not positive.
inline double ratio(double part, double whole) { return part / (whole > 0 ? whole : kInfinity); }
/// The larger of two, or NaN if either is.
inline double larger(double a, double b) { return a > b || std::isnan(a) ? a : b; }

/// What the network says of each injection, and how a table bears on them.
///
/// The table's model has a reading and a limit for every power, after its own. The readings hold
/// the guesses of the first, rough solves, and are missing in the estimate.
struct Ratings {
  /// A load phase, with the voltage below which it cannot be taken to draw its power.
  struct Service {
    Index injection;
    Index from;
    Index to;
    double lowest_voltage;
  };

  /// Throws std::invalid_argument unless every size and number fits.
  void validate() const;

  [[nodiscard]] Index injection_count() const { return coverage.injection_count(); }
  [[nodiscard]] double at_least_idle(Index injection, double power) const {
    return larger(std::abs(power), kIdle * size[injection]);
  }

  Coverage coverage;
  Powers rated;
  Powers least;  // these two are the range of a generator
  Powers most;
  std::vector<double> size;  // by injection, as are the flags. NaN if nothing has a rating.
  Flags is_load;
  Flags is_declared;  // by a reading at a bare bus
  Flags is_household;
  std::vector<Service> services;
};

/// What the sound snapshots showed.
struct Memory {
  // In the last snapshot:
  Powers estimate;
  Powers level;   // of the unmetered loads, over their ratings
  Powers bias;    // that level over the metered loads'
  Powers rating;  // what an injection's own meter showed, brought to a level of 1
  // By injection a fading sum of P's squared deviations, and then by injection that of their
  // weights:
  Powers scatter;  // from the network's rating
  Powers drift;    // from what its own meter last showed

  static constexpr std::array kFields{&Memory::estimate, &Memory::level,   &Memory::bias,
                                      &Memory::rating,   &Memory::scatter, &Memory::drift};
};

}  // namespace gridlens
