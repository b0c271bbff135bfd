#include "batch.hpp"

#include <pybind11/stl.h>

#include "arrays.hpp"
#include "gridlens/batch/batch.hpp"

namespace gridlens::bindings {
namespace {

SnapshotRows rows_of(const std::optional<Array<double>>& array, py::ssize_t snapshots) {
  if (!array) return {};
  if (array->ndim() == 1) return {array->data(), static_cast<std::size_t>(array->size()), 0};
  if (array->ndim() != 2 || array->shape(0) != snapshots)
    throw std::invalid_argument("there must be one row, or one for each snapshot");
  const auto width = static_cast<std::size_t>(array->shape(1));
  return {array->data(), width, width};
}

py::array_t<Summary> solve_batch(BatchSolver& solver, const Estimator& like,
                                 const Array<double>& values,
                                 const std::optional<Array<double>>& sigmas,
                                 const Array<double>& lower, const Array<double>& upper,
                                 const SolverSettings& settings, Index threads,
                                 py::array_t<Complex, py::array::c_style> voltages) {
  const py::ssize_t size = voltages.shape(0);
  py::array_t<Summary> summaries(size);
  const Series series{rows_of(values, size),
                      rows_of(sigmas, size),
                      rows_of(lower, size),
                      rows_of(upper, size),
                      {summaries.mutable_data(), static_cast<std::size_t>(size)},
                      {voltages.mutable_data(), static_cast<std::size_t>(voltages.size())}};
  const auto interrupted = [] {
    const py::gil_scoped_acquire acquired;
    return PyErr_CheckSignals() != 0;
  };
  bool finished = false;
  {
    const py::gil_scoped_release released;
    finished = solver.solve(like, series, settings, threads, interrupted);
  }
  if (!finished) throw py::error_already_set();
  return summaries;
}

}  // namespace

void bind_batch(py::module_& module) {
  PYBIND11_NUMPY_DTYPE(Summary, status, iterations, factorizations, step, objective,
                       degrees_of_freedom, barely_determined, collapsed, ambiguous, unpaired);
  module.def("lane_kernels", [] { return default_lane_kernels().name; });
  py::class_<BatchSolver>(module, "BatchSolver").def(py::init<>()).def("solve", &solve_batch);
}

}  // namespace gridlens::bindings
