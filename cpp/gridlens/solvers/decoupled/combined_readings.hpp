#pragma once

#include "gridlens/formulation/model.hpp"

namespace gridlens {

/// The readings of one complex quantity, combined: P and Q, or a voltage's angle and magnitude. The
/// active half is the real part. One that is not read is zero, with an infinite variance.
struct CombinedReading {
  Complex value;
  Complex variance{kInfinity, kInfinity};
};

/// A snapshot by site. Throws std::invalid_argument if it reads anything but powers and voltages.
struct CombinedReadings {
  CombinedReadings(const Model& model, const Snapshot& snapshot);

  /// A reading of a P or Q whose partner is missing, or is exact when it is not, or has over
  /// `ratio` times its sigma. kNone if there is none.
  [[nodiscard]] Index unpaired(const Model& model, const Snapshot& snapshot, double ratio) const;

  std::vector<CombinedReading> functions;
  std::vector<CombinedReading> injections;  // the direct ones
  std::vector<CombinedReading> nodes;       // by variable: the sum of its direct injections
};

}  // namespace gridlens
