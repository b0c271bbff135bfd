#pragma once

#include <pybind11/pybind11.h>

namespace gridlens::bindings {

void bind_sensitivities(pybind11::module_& module);

}  // namespace gridlens::bindings
