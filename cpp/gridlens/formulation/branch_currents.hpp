#pragma once

#include <vector>

#include "gridlens/formulation/parameter_variables.hpp"
#include "gridlens/measurements/measurement_set.hpp"

namespace gridlens {

/// The series branches whose current is a variable, with N V - Z I = 0 as its equation.
///
/// That suits an impedance too small to invert, or one whose flow is metered so finely that the
/// reading would drown the rest of the gain matrix. Such a pivot is -Z, near zero, so each
/// branch-current variable of a spanning forest trades equations with its *child*, the node it
/// feeds: the child's voltage takes the branch-current variable's equation, and the branch-current
/// variable's current takes the child's current balance. Both pivots are then about 1. Eliminating
/// the two together keeps every partial elimination a physical network with a path to a source,
/// which is why no pivoting is needed.
///
/// An impedance block with a breaker or a parameter in it has *deferred* branch-current variables
/// instead; see DeviceEquations.
struct BranchCurrents {
  struct Variable {
    Index branch;
    Index child;         // kNone where the branch-current variable closes a loop
    bool in_ideal_loop;  // it closes a loop with no impedance, so no equation fixes its current
    bool deferred = false;
    Index breaker = kNone;
  };

  BranchCurrents(const PerUnitCircuit& circuit, const Branches& branches,
                 const ParameterVariables& parameters, const MeasurementSet& readings,
                 double voltage_sigma);

  std::vector<Variable> all;
  std::vector<Index> of_branch;  // each series branch's, or kNone
};

}  // namespace gridlens
