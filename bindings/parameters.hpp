#pragma once

#include "arrays.hpp"
#include "gridlens/parameters/parameter_set.hpp"

namespace gridlens::bindings {

/// From `parameter_count`, and `parameter_effects` with a row for each effect: its parameter, type,
/// item and power.
ParameterSet to_parameters(const py::object& from);

void bind_model_sensitivity(py::module_& module);

}  // namespace gridlens::bindings
