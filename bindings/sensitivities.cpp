#include "sensitivities.hpp"

#include "arrays.hpp"
#include "gridlens/batch/sensitivities.hpp"
#include "parameters.hpp"

namespace gridlens::bindings {
namespace {

std::vector<Controls::Move> to_moves(const py::object& from) {
  std::vector<Index> control, item;
  std::vector<double> amount;
  copy_field(from, "control", control);
  copy_field(from, "item", item);
  copy_field(from, "amount", amount);
  require_valid(same_size(control, item, amount), "controls");
  std::vector<Controls::Move> moves(control.size());
  for (Index k = 0; k < count(moves); ++k) moves[k] = {control[k], item[k], amount[k]};
  return moves;
}

bool sensitivities(Estimator& estimator, const py::object& columns, const py::object& rows,
                   py::array_t<double, py::array::c_style> matrix) {
  const Controls controls{columns.attr("size").cast<Index>(), to_moves(columns.attr("of_readings")),
                          to_moves(columns.attr("of_parameters")),
                          to_parameters(columns.attr("parameters"))};
  Responses responses;
  copy_field(rows, "node", responses.node);
  copy_field(rows, "voltage_weight", responses.voltage_weight);
  copy_field(rows, "terminal", responses.terminal);
  copy_field(rows, "current_weight", responses.current_weight);
  const std::span cells(matrix.mutable_data(), static_cast<std::size_t>(matrix.size()));
  const LaneKernels& kernels = default_lane_kernels();
  const py::gil_scoped_release released;
  return find_sensitivities(estimator, controls, responses, cells, kernels);
}

}  // namespace

void bind_sensitivities(py::module_& module) {
  module.def("find_sensitivities", &sensitivities, py::arg(), py::arg(), py::arg(),
             py::arg().noconvert());
}

}  // namespace gridlens::bindings
