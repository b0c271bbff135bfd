#pragma once

#include "gridlens/parameters/parameter_set.hpp"

namespace gridlens::parameters {

/// A series branch's row of Z: its own impedance, and those that couple it to its block.
inline constexpr ParameterType kSeriesImpedance{
    "series_impedance", [](const PerUnitCircuit&, const Branches& branches, Index given,
                           std::vector<ScaledTerm>& terms) {
      if (given >= count(branches.live_branch)) return false;
      const Index branch = branches.live_branch[given];
      if (branch == kNone) return true;
      Index other = branches.block(branch).first;
      for (const Complex z : branches.z_row(branch))
        terms.push_back(
            {ScaledTerm::branch_voltage, branch, ScaledTerm::branch_current, other++, -z});
      return true;
    }};

}  // namespace gridlens::parameters
