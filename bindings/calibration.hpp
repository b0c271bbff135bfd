#pragma once

#include "arrays.hpp"

namespace gridlens::bindings {

void bind_calibration(py::module_& module);

}  // namespace gridlens::bindings
