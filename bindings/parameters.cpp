#include "parameters.hpp"

#include <pybind11/stl.h>

#include "gridlens/estimation/model_sensitivity.hpp"
#include "gridlens/parameters/types.hpp"

namespace gridlens::bindings {

ParameterSet to_parameters(const py::object& from) {
  ParameterSet set{from.attr("parameter_count").cast<Index>(), {}};
  std::vector<Index> n;
  copy_field(from, "parameter_effects", n);
  for (std::size_t k = 0; k + 4 <= n.size(); k += 4)
    set.effects.push_back({n[k], kParameterTypes.at(n[k + 1]), n[k + 2], n[k + 3]});
  return set;
}

void bind_model_sensitivity(py::module_& module) {
  using S = ModelSensitivity;
  py::class_<S>(module, "ModelSensitivity")
      .def(py::init([](Linearized& at, const py::object& parameters) {
             return S(at, to_parameters(parameters));
           }),
           py::keep_alive<1, 2>())
      .def("scores",
           [](S& self, const std::optional<Array<double>>& direction,
              const std::optional<Array<Complex>>& currents) {
             return to_array(self.scores(view(direction), view(currents)));
           })
      .def("gradient",
           [](S& self, const Array<double>& weights) {
             const S::Gradient found = self.gradient(view(weights));
             return py::make_tuple(to_array(found.parameters), to_array(found.currents));
           })
      .def("flows", [](S& self, const Array<double>& direction) {
        const S::FlowChange found = self.flows(view(direction));
        return py::make_tuple(to_array(found.voltages), to_array(found.terminal_currents),
                              to_array(found.load_powers));
      });
}

}  // namespace gridlens::bindings
