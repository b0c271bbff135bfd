#pragma once

#include "gridlens/formulation/structure.hpp"
#include "gridlens/measurements/functions.hpp"

namespace gridlens {

/// The measurement functions of these readings, on the structure's unknowns.
MeasurementFunctions write_functions(const Structure& structure, const MeasurementSet& readings);

}  // namespace gridlens
