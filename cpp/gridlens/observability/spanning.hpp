#pragma once

#include "gridlens/observability/observability.hpp"

namespace gridlens {

/// A quick proof that the readings determine everything: flows and injections, read in pairs of
/// P and Q, tie each node to a voltage that is read. False proves nothing.
bool is_spanned(const Structure& structure, const Topology& topology,
                std::span<const std::uint8_t> present,
                std::span<const ObservabilityResult::AngleReference> anchors);

}  // namespace gridlens
