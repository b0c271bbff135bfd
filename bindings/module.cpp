#include <pybind11/stl.h>

#include <chrono>
#include <functional>
#include <memory>
#include <optional>

#include "arrays.hpp"
#include "calibration.hpp"
#include "gridlens/batch/batch.hpp"
#include "gridlens/calibration/series_scores.hpp"
#include "gridlens/estimation/flows.hpp"
#include "gridlens/parameters/types.hpp"
#include "gridlens/validation.hpp"
#include "parameters.hpp"
#include "sensitivities.hpp"
#include "solution.hpp"
#include "tracking.hpp"

namespace gridlens::bindings {
namespace {

PerUnitCircuit to_circuit(const py::object& from) {
  PerUnitCircuit c;
  c.balanced = from.attr("balanced").cast<bool>();
  c.branch_currents = from.attr("branch_currents").cast<bool>();
  c.reduce = from.attr("reduce").cast<bool>();
  copy_field(from, "changing_terminals", c.changing_terminals);
  copy_field(from, "island", c.island);
  copy_field(from, "terminal_node", c.terminal_node);
  copy_field(from, "impedance_block_size", c.impedance_block_size);
  copy_field(from, "impedance", c.impedance);
  copy_field(from, "entry_branch", c.entry_branch);
  copy_field(from, "entry_terminal", c.entry_terminal);
  copy_field(from, "entry_weight", c.entry_weight);
  copy_field(from, "entry_polarity", c.entry_polarity);
  copy_field(from, "shunt_row", c.shunt_row);
  copy_field(from, "shunt_column", c.shunt_column);
  copy_field(from, "shunt_value", c.shunt_value);
  copy_field(from, "load_from", c.load_from);
  copy_field(from, "load_to", c.load_to);
  copy_field(from, "load_power", c.load_power);
  copy_field(from, "load_law", c.load_law);
  copy_field(from, "load_rated_voltage", c.load_rated_voltage);
  copy_field(from, "reference_node", c.reference_node);
  copy_field(from, "reference_voltage", c.reference_voltage);
  copy_field(from, "reference_group", c.reference_group);
  copy_field(from, "breaker_branch", c.breaker_branch);
  c.status_sigma = from.attr("status_sigma").cast<double>();
  copy_field(from, "relay_from", c.relay_from);
  copy_field(from, "relay_to", c.relay_to);
  copy_field(from, "relay_terminal", c.relay_terminal);
  copy_field(from, "relay_impedance", c.relay_impedance);
  std::vector<double> n;
  copy_field(from, "laws", n);
  for (std::size_t k = 0; k + 9 <= n.size(); k += 9) {
    c.laws.push_back(
        {{n[k], n[k + 1], n[k + 2]}, {n[k + 3], n[k + 4], n[k + 5]}, n[k + 6], n[k + 7], n[k + 8]});
  }
  return c;
}

MeasurementSet to_readings(const py::object& from) {
  MeasurementSet r;
  std::vector<std::uint8_t> quantity, part;
  copy_field(from, "quantity", quantity);
  copy_field(from, "part", part);
  require_valid(same_size(quantity, part), "readings");
  r.kind.resize(part.size());
  for (std::size_t k = 0; k < part.size(); ++k) r.kind[k] = {quantity[k], part[k]};
  copy_field(from, "item_start", r.items.start);
  copy_field(from, "items", r.items.items);
  copy_field(from, "scale", r.scale);
  copy_field(from, "offset", r.offset);
  copy_field(from, "sigma", r.sigma);
  copy_field(from, "limit_reading", r.limit_reading);
  r.limit_count = count(r.limit_reading);
  return r;
}

Estimator make_estimator(const py::object& circuit_arrays, const py::object& reading_arrays) {
  PerUnitCircuit circuit = to_circuit(circuit_arrays);
  MeasurementSet readings = to_readings(reading_arrays);
  const ParameterSet parameters = to_parameters(circuit_arrays);
  const Kernels& kernels = default_kernels();
  const py::gil_scoped_release released;
  return Estimator(
      std::make_shared<const Model>(std::move(circuit), std::move(readings), parameters), kernels);
}

Estimator changed(const Estimator& like, const py::object& from) {
  CircuitChange change;
  copy_field(from, "entries", change.entries);
  copy_field(from, "weights", change.weights);
  copy_field(from, "shunts", change.shunts);
  copy_field(from, "shunt_values", change.shunt_values);
  const py::gil_scoped_release released;
  return {std::make_shared<const Model>(*like.model(), change), like};
}

void start_near(Estimator& estimator, const py::object& from) {
  KnownState known;
  copy_field(from, "node_voltages", known.node_voltages);
  copy_field(from, "node_powers", known.node_powers);
  copy_field(from, "load_powers", known.load_powers);
  copy_field(from, "terminal_currents", known.terminal_currents);
  estimator.start_near(std::move(known));
}

std::shared_ptr<Topology> make_topology(const Estimator& estimator, const py::object& from) {
  Statuses statuses;
  copy_field(from, "contact", statuses.contact);
  copy_field(from, "island", statuses.island);
  copy_field(from, "reference_node", statuses.reference_node);
  return std::make_shared<Topology>(*estimator.model(), std::move(statuses));
}

TimedSolution solve(Estimator& estimator, const Array<double>& values, const Optional& sigmas,
                    const SolverSettings& settings, const Optional& lower, const Optional& upper) {
  const SnapshotInput input{view(values), view(sigmas), {view(lower), view(upper)}};
  const py::gil_scoped_release released;
  const auto began = std::chrono::steady_clock::now();
  return {estimator.estimate(input, settings),
          std::chrono::duration<double>(std::chrono::steady_clock::now() - began).count()};
}

Linearized linearize(Estimator& estimator, const TimedSolution& at, const Array<double>& values,
                     const Optional& sigmas, const Optional& lower, const Optional& upper) {
  const py::gil_scoped_release released;
  const SnapshotInput input{view(values), view(sigmas), {view(lower), view(upper)}};
  if (at.model == estimator.model()) return estimator.linearize(at.state, input);
  return estimator.linearize(transferred(*at.model, at.state, *estimator.model()), input);
}

TimedSolution restore(Estimator& estimator, const Array<Complex>& voltages,
                      const Array<Complex>& rest, std::vector<std::pair<Index, double>> turns,
                      const Array<double>& values, const Optional& sigmas, const Optional& lower,
                      const Optional& upper) {
  const SnapshotInput input{view(values), view(sigmas), {view(lower), view(upper)}};
  TimedSolution solution{estimator.restore(view(voltages), view(rest), input), 0};
  solution.ammeters.turns = std::move(turns);
  return solution;
}

py::tuple respond(Linearized& self, const Optional& changes,
                  const std::optional<Array<Complex>>& voltage_weights,
                  const Optional& reading_weights) {
  const Linearized::Response found =
      self.respond(view(changes), view(voltage_weights), view(reading_weights));
  return py::make_tuple(to_array(found.voltages), to_array(found.estimates),
                        to_array(found.scores));
}

Criticality criticality(Estimator& estimator, const Array<double>& values, const Optional& sigmas,
                        const Optional& lower, const Optional& upper) {
  const py::gil_scoped_release released;
  return estimator.criticality({view(values), view(sigmas), {view(lower), view(upper)}});
}

py::array_t<Summary> solve_batch(BatchSolver& solver, const Estimator& like,
                                 const Array<double>& values, const Optional& sigmas,
                                 const Array<double>& lower, const Array<double>& upper,
                                 const SolverSettings& settings, Index threads,
                                 py::array_t<Complex, py::array::c_style> voltages,
                                 const SeriesScores* scores) {
  const py::ssize_t size = voltages.shape(0);
  py::array_t<Summary> summaries(size);
  Series series{rows_of(values, size),
                rows_of(sigmas, size),
                rows_of(lower, size),
                rows_of(upper, size),
                {summaries.mutable_data(), static_cast<std::size_t>(size)},
                {voltages.mutable_data(), static_cast<std::size_t>(voltages.size())}};
  if (scores != nullptr) series.observer = std::cref(*scores);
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

// A method that returns a member, or the result of a member function, as a NumPy array.
template <class Owner, auto member>
auto array_of(const Owner& owner) {
  return to_array(std::invoke(member, owner));
}

void bind_analysis(py::module_& module) {
  using L = Linearized;
  py::class_<L>(module, "Linearized")
      .def("scores", array_of<L, &L::scores>)
      .def("score_variances", array_of<L, &L::score_variances>)
      .def("estimate_variances", array_of<L, &L::estimate_variances>)
      .def("status_covariances", array_of<L, &L::status_covariances>)
      .def("score_column", [](L& self, Index row) { return to_array(self.score_column(row)); })
      .def("respond", &respond, py::arg("changes") = py::none(),
           py::arg("voltage_weights") = py::none(), py::arg("reading_weights") = py::none())
      .def("voltage_variances", array_of<L, &L::voltage_variances>)
      .def("terminal_power_variances", array_of<L, &L::terminal_power_variances>)
      .def("terminal_current_variances", array_of<L, &L::terminal_current_variances>)
      .def("load_power_variances", array_of<L, &L::load_power_variances>)
      .def("constraint_scores", array_of<L, &L::constraint_scores>);

  using C = Criticality;
  py::class_<C>(module, "Criticality")
      .def_readonly("unseen_nodes", &C::unseen_nodes)
      .def_readonly("degrees_of_freedom", &C::degrees_of_freedom)
      .def("undetermined_nodes", array_of<C, &C::undetermined_nodes>)
      .def("undetermined_terminals", array_of<C, &C::undetermined_terminals>)
      .def("undetermined_loads", array_of<C, &C::undetermined_loads>)
      .def("undetermined_readings", array_of<C, &C::undetermined_readings>)
      .def("critical_set", array_of<C, &C::critical_set>)
      .def("pseudo_nodes", array_of<C, &C::pseudo_nodes>)
      .def("pseudo_kinds", array_of<C, &C::pseudo_kinds>);
}

template <auto method>
auto report(const TimedSolution& solution) {
  return to_array((Flows(*solution.model, solution.state, *solution.observability).*method)());
}

py::list names_of(const auto& all, auto name) {
  py::list names;
  for (const auto& each : all) names.append(std::invoke(name, each));
  return names;
}

void bind_enums(py::module_& module) {
  py::enum_<Start>(module, "Start")
      .value("flat", Start::flat)
      .value("previous", Start::previous)
      .value("given", Start::given);
  py::enum_<Loss>(module, "Loss")
      .value("squares", Loss::squares)
      .value("absolute", Loss::absolute)
      .value("huber", Loss::huber);
  py::enum_<Status>(module, "Status")
      .value("converged", Status::converged)
      .value("not_observable", Status::not_observable)
      .value("iteration_limit", Status::iteration_limit)
      .value("breakdown", Status::breakdown)
      .value("contradiction", Status::contradiction)
      .value("conflict", Status::conflict)
      .value("unsuited", Status::unsuited);
}

}  // namespace

PYBIND11_MODULE(_core, module) {
  module.doc() = "The numerical core of gridlens. It is private.";
  module.def("kernels", [] { return default_kernels().name; });
  module.attr("QUANTITIES") = names_of(kQuantities, &QuantityTraits::name);
  module.attr("PARTS") = names_of(kParts, &PartTraits::name);
  module.attr("PARAMETER_TYPES") = names_of(kParameterTypes, &ParameterType::name);
  PYBIND11_NUMPY_DTYPE(Iteration, attempt, algorithm, stage, matrix, step, length, damping,
                       objective, violation);
  bind_enums(module);
  bind_analysis(module);
  bind_model_sensitivity(module);
  bind_calibration(module);
  bind_tracking(module);
  bind_sensitivities(module);
  PYBIND11_NUMPY_DTYPE(Summary, status, iterations, factorizations, step, objective,
                       degrees_of_freedom, barely_determined, collapsed, ambiguous, unpaired,
                       misfit, second_root);
  module.def("lane_kernels", [] { return default_lane_kernels().name; });
  py::class_<BatchSolver>(module, "BatchSolver").def(py::init<>()).def("solve", &solve_batch);

  py::class_<BarrierSettings>(module, "BarrierSettings")
      .def_readwrite("centred", &BarrierSettings::centred)
      .def_readwrite("held", &BarrierSettings::held)
      .def_readwrite("initial", &BarrierSettings::initial)
      .def_readwrite("final", &BarrierSettings::final)
      .def_readwrite("centring", &BarrierSettings::centring)
      .def_readwrite("initial_margin", &BarrierSettings::initial_margin)
      .def_readwrite("margin_shrink", &BarrierSettings::margin_shrink)
      .def_readwrite("final_margin", &BarrierSettings::final_margin);

  py::class_<GaussNewtonSettings>(module, "GaussNewtonSettings")
      .def_readwrite("refactor_above_unbalanced", &GaussNewtonSettings::refactor_above_unbalanced);

  py::class_<LimitSettings>(module, "LimitSettings")
      .def_readwrite("check_conflicts", &LimitSettings::check_conflicts)
      .def_readwrite("relax", &LimitSettings::relax)
      .def_readwrite("false_alarm_rate", &LimitSettings::false_alarm_rate);

  py::class_<SolverSettings>(module, "SolverSettings")
      .def(py::init<>())
      .def_readwrite("tolerance", &SolverSettings::tolerance)
      .def_readwrite("max_iterations", &SolverSettings::max_iterations)
      .def_readwrite("start", &SolverSettings::start)
      .def_readwrite("assume_observable", &SolverSettings::assume_observable)
      .def_readwrite("given_is_near", &SolverSettings::given_is_near)
      .def_readwrite("loss", &SolverSettings::loss)
      .def_readwrite("huber_threshold", &SolverSettings::huber_threshold)
      .def_readwrite("decoupled", &SolverSettings::decoupled)
      .def_readwrite("base_angle", &SolverSettings::base_angle)
      .def_readwrite("barrier", &SolverSettings::barrier)
      .def_readwrite("gauss_newton", &SolverSettings::gauss_newton)
      .def_readwrite("limits", &SolverSettings::limits)
      .def_readwrite("trace", &SolverSettings::trace)
      .def_readwrite("verbose", &SolverSettings::verbose);

  py::class_<TimedSolution>(module, "Solution")
      .def_readonly("status", &Solution::status)
      .def_readonly("iterations", &Solution::iterations)
      .def_readonly("factorizations", &Solution::factorizations)
      .def_readonly("seconds", &TimedSolution::seconds)
      .def_readonly("step", &Solution::step)
      .def_readonly("objective", &Solution::objective)
      .def_readonly("degrees_of_freedom", &Solution::degrees_of_freedom)
      .def_readonly("barely_determined", &Solution::barely_determined)
      .def_readonly("base_angle", &Solution::base_angle)
      .def_readonly("unpaired", &Solution::unpaired)
      .def_readonly("collapsed", &Solution::collapsed)
      .def_readonly("ambiguous", &Solution::ambiguous)
      .def_readonly("misfit", &Solution::misfit)
      .def_readonly("second_root", &Solution::second_root)
      .def_readonly("second_root_node", &Solution::second_root_node)
      .def_readonly("unseen_nodes", &Solution::unseen_nodes)
      .def("ambiguous_ammeters", [](const TimedSolution& self) { return self.ammeters.ambiguous; })
      .def("ammeter_turns", [](const TimedSolution& self) { return self.ammeters.turns; })
      .def("active_limits", array_of<TimedSolution, &Solution::active_limits>)
      .def("moved_lower", array_of<TimedSolution, &Solution::lower>)
      .def("moved_upper", array_of<TimedSolution, &Solution::upper>)
      .def("log", array_of<TimedSolution, &Solution::log>)
      .def("rest_of_state",
           [](const TimedSolution& self, Index n) { return to_array(self.rest_of_state(n)); })
      .def("node_voltages", report<&Flows::node_voltages>)
      .def("node_powers", report<&Flows::node_powers>)
      .def("terminal_currents", report<&Flows::terminal_currents>)
      .def("terminal_powers", report<&Flows::terminal_powers>)
      .def("load_powers", report<&Flows::load_powers>)
      .def("filled_load_powers", report<&Flows::filled_load_powers>)
      .def("readings", report<&Flows::readings>);

  py::class_<Topology, std::shared_ptr<Topology>>(module, "Topology")
      .def(py::init(&make_topology), py::keep_alive<1, 2>());

  py::class_<Estimator>(module, "Estimator")
      .def(py::init(&make_estimator), py::arg("circuit"), py::arg("readings"))
      .def_property_readonly(
          "is_reduced",
          [](const Estimator& self) { return !self.model()->structure.reduction.empty(); })
      .def("changed", &changed)
      .def("copy", [](const Estimator& self) { return self; })
      .def("set_topology",
           [](Estimator& self, const std::shared_ptr<Topology>& to) { self.set_topology(to); })
      .def("linearize", &linearize, py::keep_alive<0, 1>())
      .def("restore", &restore)
      .def("criticality", &criticality)
      .def("solve", &solve, py::arg("values"), py::arg("sigmas"), py::arg("options"),
           py::arg("lower") = py::none(), py::arg("upper") = py::none())
      .def("start_near", &start_near)
      .def(
          "set_start", [](Estimator& self, const Array<Complex>& at) { self.set_start(view(at)); },
          py::arg("voltages"));
}

}  // namespace gridlens::bindings
