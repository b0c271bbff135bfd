#pragma once

#include <vector>

#include "gridlens/kkt/covariance.hpp"
#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// Lists the ammeters whose current the other readings would also let run another way.
/// It takes a converged workspace, and spoils its factors but not its state.
void find_ambiguous_ammeters(Workspace& work, LargeVector<Block>& inverse,
                             FunctionCovariance& covariance, std::vector<Index>& found);

}  // namespace gridlens
