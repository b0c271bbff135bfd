#include <pybind11/stl.h>

#include <chrono>
#include <functional>
#include <memory>
#include <optional>

#include "arrays.hpp"
#include "batch.hpp"
#include "gridlens/analysis/flows.hpp"
#include "gridlens/solve/estimator.hpp"

namespace gridlens::bindings {
namespace {

using Optional = std::optional<Array<double>>;

Circuit to_circuit(const py::object& from) {
  Circuit c;
  c.balanced = from.attr("balanced").cast<bool>();
  c.branch_currents = from.attr("branch_currents").cast<bool>();
  copy_field(from, "island", c.island);
  copy_field(from, "terminal_node", c.end_node);
  copy_field(from, "impedance_block_size", c.coupling_size);
  copy_field(from, "impedance", c.impedance);
  copy_field(from, "entry_branch", c.entry_strand);
  copy_field(from, "entry_terminal", c.entry_end);
  copy_field(from, "entry_weight", c.entry_weight);
  copy_field(from, "entry_polarity", c.entry_polarity);
  copy_field(from, "shunt_row", c.shunt_row);
  copy_field(from, "shunt_column", c.shunt_column);
  copy_field(from, "shunt_value", c.shunt_value);
  copy_field(from, "load_from", c.leg_from);
  copy_field(from, "load_to", c.leg_to);
  copy_field(from, "load_power", c.leg_power);
  copy_field(from, "load_law", c.leg_law);
  copy_field(from, "load_rated_voltage", c.leg_rated_voltage);
  copy_field(from, "reference_node", c.reference_node);
  copy_field(from, "reference_voltage", c.reference_voltage);
  copy_field(from, "reference_group", c.reference_group);
  copy_field(from, "breaker_branch", c.breaker_strand);
  c.status_sigma = from.attr("status_sigma").cast<double>();
  c.setting_count = from.attr("parameter_count").cast<Index>();
  copy_field(from, "entry_parameter", c.entry_setting);
  copy_field(from, "shunt_parameter", c.shunt_setting);
  copy_field(from, "shunt_power", c.shunt_power);
  copy_field(from, "relay_from", c.relay_from);
  copy_field(from, "relay_to", c.relay_to);
  copy_field(from, "relay_terminal", c.relay_end);
  copy_field(from, "relay_impedance", c.relay_impedance);
  std::vector<double> n;
  copy_field(from, "laws", n);
  for (std::size_t k = 0; k + 9 <= n.size(); k += 9) {
    c.laws.push_back(
        {{n[k], n[k + 1], n[k + 2]}, {n[k + 3], n[k + 4], n[k + 5]}, n[k + 6], n[k + 7], n[k + 8]});
  }
  return c;
}

Readings to_readings(const py::object& from) {
  Readings r;
  copy_field(from, "quantity", r.quantity);
  copy_field(from, "part", r.part);
  copy_field(from, "item_start", r.items.start);
  copy_field(from, "items", r.items.items);
  copy_field(from, "scale", r.scale);
  copy_field(from, "offset", r.offset);
  copy_field(from, "sigma", r.sigma);
  r.limit_count = from.attr("limit_count").cast<Index>();
  return r;
}

// What one solve left, kept apart from the estimator so that later solves do not change it.
struct Solution : Summary {
  std::shared_ptr<const Model> model;
  std::shared_ptr<const Coverage> coverage;
  State state;
  std::vector<Index> unseen_nodes;
  std::vector<Index> ambiguous_readings;
  std::vector<std::int8_t> active_limits;
  double seconds;  // in the core
};

Estimator make_estimator(const py::object& circuit_arrays, const py::object& reading_arrays) {
  Circuit circuit = to_circuit(circuit_arrays);
  Readings readings = to_readings(reading_arrays);
  const Kernels& kernels = default_kernels();
  const py::gil_scoped_release released;
  return Estimator(std::make_shared<const Model>(std::move(circuit), std::move(readings)), kernels);
}

std::shared_ptr<Topology> make_topology(const Estimator& estimator, const py::object& from) {
  Statuses statuses;
  copy_field(from, "contact", statuses.contact);
  copy_field(from, "island", statuses.island);
  copy_field(from, "reference_node", statuses.reference_node);
  return std::make_shared<Topology>(*estimator.model(), std::move(statuses));
}

Solution solve(Estimator& estimator, const Array<double>& values, const Optional& sigmas,
               const Options& options, const Optional& lower, const Optional& upper) {
  const std::span<const double> spreads = view(sigmas);
  const Limits limits{view(lower), view(upper)};
  const std::span<const double> numbers = view(values);
  const py::gil_scoped_release released;
  const auto began = std::chrono::steady_clock::now();
  const Summary summary = estimator.solve(numbers, spreads, options, limits);
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - began;
  return {summary,
          estimator.model(),
          estimator.coverage(),
          estimator.state(),
          estimator.unseen_nodes(),
          estimator.ambiguous_readings(),
          estimator.active_limits(),
          taken.count()};
}

Linearized linearize(Estimator& estimator, const Solution& at, const Array<double>& values,
                     const Optional& sigmas, const Optional& lower, const Optional& upper) {
  const py::gil_scoped_release released;
  return estimator.linearize(at.state, view(values), view(sigmas), {view(lower), view(upper)});
}

py::tuple respond(Linearized& self, const Optional& changes,
                  const std::optional<Array<Complex>>& voltage_weights,
                  const Optional& reading_weights) {
  const Linearized::Response found =
      self.respond(view(changes), view(voltage_weights), view(reading_weights));
  return py::make_tuple(to_array(found.voltages), to_array(found.estimates),
                        to_array(found.scores));
}

Survey survey_of(Estimator& estimator, const Array<double>& values, const Optional& sigmas,
                 const Optional& lower, const Optional& upper) {
  const py::gil_scoped_release released;
  return estimator.survey(view(values), view(sigmas), {view(lower), view(upper)});
}

template <class Owner, auto member>
auto array_of(const Owner& owner) {
  return to_array(std::invoke(member, owner));
}

void bind_analysis(py::module_& module) {
  py::class_<Linearized>(module, "Linearized")
      .def("scores", array_of<Linearized, &Linearized::scores>)
      .def("score_variances", array_of<Linearized, &Linearized::score_variances>)
      .def("estimate_variances", array_of<Linearized, &Linearized::estimate_variances>)
      .def("status_covariances", array_of<Linearized, &Linearized::status_covariances>)
      .def("score_column",
           [](Linearized& self, Index row) { return to_array(self.score_column(row)); })
      .def("respond", &respond, py::arg("changes") = py::none(),
           py::arg("voltage_weights") = py::none(), py::arg("reading_weights") = py::none())
      .def("voltage_variances", array_of<Linearized, &Linearized::voltage_variances>)
      .def("terminal_power_variances", array_of<Linearized, &Linearized::end_power_variances>)
      .def("terminal_current_variances", array_of<Linearized, &Linearized::end_current_variances>)
      .def("load_power_variances", array_of<Linearized, &Linearized::leg_power_variances>)
      .def("constraint_scores", array_of<Linearized, &Linearized::constraint_scores>);

  py::class_<Survey>(module, "Criticality")
      .def_readonly("unseen_nodes", &Survey::unseen_nodes)
      .def_readonly("degrees_of_freedom", &Survey::degrees_of_freedom)
      .def("undetermined_nodes", array_of<Survey, &Survey::open_nodes>)
      .def("undetermined_terminals", array_of<Survey, &Survey::open_ends>)
      .def("undetermined_loads", array_of<Survey, &Survey::open_legs>)
      .def("undetermined_readings", array_of<Survey, &Survey::open_readings>)
      .def("critical_set", array_of<Survey, &Survey::critical_set>)
      .def("pseudo_nodes", array_of<Survey, &Survey::pseudo_nodes>)
      .def("pseudo_kinds", array_of<Survey, &Survey::pseudo_kinds>);
}

template <auto method>
auto report(const Solution& solution) {
  return to_array((Flows(*solution.model, solution.state, *solution.coverage).*method)());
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
  bind_enums(module);
  bind_analysis(module);
  bind_batch(module);

  py::class_<BarrierOptions>(module, "BarrierSettings")
      .def_readwrite("centred", &BarrierOptions::centred)
      .def_readwrite("held", &BarrierOptions::held)
      .def_readwrite("initial", &BarrierOptions::initial)
      .def_readwrite("final", &BarrierOptions::final)
      .def_readwrite("centring", &BarrierOptions::centring)
      .def_readwrite("initial_margin", &BarrierOptions::initial_margin)
      .def_readwrite("margin_shrink", &BarrierOptions::margin_shrink)
      .def_readwrite("final_margin", &BarrierOptions::final_margin);

  py::class_<Options>(module, "SolverSettings")
      .def(py::init<>())
      .def_readwrite("tolerance", &Options::tolerance)
      .def_readwrite("max_iterations", &Options::max_iterations)
      .def_readwrite("start", &Options::start)
      .def_readwrite("assume_observable", &Options::assume_observable)
      .def_readwrite("loss", &Options::loss)
      .def_readwrite("huber_threshold", &Options::huber_threshold)
      .def_readwrite("decoupled", &Options::decoupled)
      .def_readwrite("base_angle", &Options::base_angle)
      .def_readwrite("barrier", &Options::barrier);

  py::class_<Solution>(module, "Solution")
      .def_readonly("status", &Solution::status)
      .def_readonly("iterations", &Solution::iterations)
      .def_readonly("factorizations", &Solution::factorizations)
      .def_readonly("seconds", &Solution::seconds)
      .def_readonly("step", &Solution::step)
      .def_readonly("objective", &Solution::objective)
      .def_readonly("degrees_of_freedom", &Solution::degrees_of_freedom)
      .def_readonly("barely_determined", &Solution::barely_determined)
      .def_readonly("base_angle", &Solution::base_angle)
      .def_readonly("unpaired", &Solution::unpaired)
      .def_readonly("collapsed", &Solution::collapsed)
      .def_readonly("ambiguous", &Solution::ambiguous)
      .def_readonly("unseen_nodes", &Solution::unseen_nodes)
      .def_readonly("ambiguous_readings", &Solution::ambiguous_readings)
      .def("active_limits", [](const Solution& self) { return to_array(self.active_limits); })
      .def("node_voltages", report<&Flows::node_voltages>)
      .def("node_powers", report<&Flows::node_powers>)
      .def("terminal_currents", report<&Flows::end_currents>)
      .def("terminal_powers", report<&Flows::end_powers>)
      .def("load_powers", report<&Flows::leg_powers>)
      .def("readings", report<&Flows::readings>);

  py::class_<Topology, std::shared_ptr<Topology>>(module, "Topology")
      .def(py::init(&make_topology), py::keep_alive<1, 2>());

  py::class_<Estimator>(module, "Estimator")
      .def(py::init(&make_estimator), py::arg("circuit"), py::arg("readings"))
      .def("copy", [](const Estimator& self) { return self; })
      .def("set_topology",
           [](Estimator& self, const std::shared_ptr<Topology>& to) { self.set_topology(to); })
      .def("linearize", &linearize, py::keep_alive<0, 1>())
      .def("criticality", &survey_of)
      .def("solve", &solve, py::arg("values"), py::arg("sigmas"), py::arg("options"),
           py::arg("lower") = py::none(), py::arg("upper") = py::none())
      .def(
          "set_start",
          [](Estimator& self, const Array<Complex>& voltages) { self.set_start(view(voltages)); },
          py::arg("voltages"));
}

}  // namespace gridlens::bindings
