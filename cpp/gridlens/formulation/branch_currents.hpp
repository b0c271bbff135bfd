#pragma once

#include "gridlens/formulation/parameter_variables.hpp"
#include "gridlens/measurements/measurement_set.hpp"

namespace gridlens {

/// A branch-current variable: a series branch whose current is an unknown, with N V - Z I = 0 as
/// its equation.
///
/// That suits an impedance too small to invert, or one whose flow is metered so precisely that the
/// reading would swamp the rest of the gain matrix. The pivot -Z is near zero, so each branch of a
/// spanning forest swaps equations with its *child*, the node that it feeds: the child's voltage
/// takes the branch's equation, and the current takes the child's current balance. Both pivots are
/// then about 1. Eliminating the two together keeps every partial elimination a physical network
/// with a path to a source, which is why no pivoting is needed.
///
/// The currents of an impedance block with a breaker or a parameter are *deferred* instead: they
/// swap no equations, and are eliminated later. See DeviceEquations.
struct BranchCurrent {
  Index branch;
  Index child;         // kNone where the branch closes a loop
  bool in_ideal_loop;  // it closes a loop with no impedance, so no equation fixes its current
  bool deferred = false;
  Index breaker = kNone;
  /// In an ungrounded section, the node that stands in for a source. It must be eliminated after
  /// the child.
  Index floating_root = kNone;
};
using BranchCurrents = std::vector<BranchCurrent>;

/// Chooses the branches whose current is a variable.
BranchCurrents choose_branch_currents(const PerUnitCircuit& circuit, const Branches& branches,
                                      const ParameterVariables& parameters,
                                      const MeasurementSet& readings, double voltage_sigma);

}  // namespace gridlens
