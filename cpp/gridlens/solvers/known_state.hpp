#pragma once

#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// A state of the same nodes that any solver found, perhaps under other taps or statuses.
/// An item that is not finite, or is past the end of its array, is not known.
struct KnownState {
  std::vector<Complex> node_voltages;  // one of zero is dead, and so not known either
  std::vector<Complex> node_powers;
  std::vector<Complex> load_powers;
  /// Empty if the state is of other taps or statuses. Its voltages are then corrected for these.
  std::vector<Complex> terminal_currents;
};

/// Makes it the workspace's state, with that of a flat start for whatever is not known.
/// The snapshot must be loaded, and must be loaded again afterwards.
void adopt(Workspace& work, const KnownState& known);

}  // namespace gridlens
