#pragma once

#include <vector>

#include "gridlens/observability/observability.hpp"

namespace gridlens {

/// A coverage, and what else the structure says of its readings.
struct Criticality : ObservabilityResult {
  enum Pseudo : std::uint8_t { kBusP, kBusQ, kMagnitude, kAngle };
  static constexpr Index kCritical = 0;

  /// For each reading: kCritical if nothing can check it, the number from 1 of its set if any one
  /// of that set leaves the others critical, and else kNone.
  std::vector<Index> critical_set;
  /// As few readings as would determine every voltage.
  std::vector<Index> pseudo_nodes;
  std::vector<std::uint8_t> pseudo_kinds;
};

Criticality analyse_criticality(const Structure& structure, ObservabilityAnalysis& analysis,
                                std::span<const std::uint8_t> present);

}  // namespace gridlens
