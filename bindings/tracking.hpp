#pragma once

#include "arrays.hpp"

namespace gridlens::bindings {

void bind_tracking(py::module_& module);

}  // namespace gridlens::bindings
