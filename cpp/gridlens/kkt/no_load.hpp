#pragma once

#include <vector>

#include "gridlens/formulation/topology.hpp"
#include "gridlens/sparse/factors.hpp"

namespace gridlens {

/// Each variable's value where a solve starts: the network with nothing connected, which carries
/// every tap, phase shift and winding connection. Not finite if the network has no such state.
/// `factors` is used as scratch.
std::vector<Complex> no_load_state(const Model& model, const Topology& topology, Factors& factors);

/// Solves for a right-hand side that has each variable's own equation in its own place.
void solve_with_swapped_rows(const Layout& layout, const Factors& factors,
                             std::span<Quad> in_place);

}  // namespace gridlens
