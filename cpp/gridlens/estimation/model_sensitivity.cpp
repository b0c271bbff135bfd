#include "gridlens/estimation/model_sensitivity.hpp"

#include "gridlens/estimation/flows.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {

ModelSensitivity::ModelSensitivity(Linearized& at, const ParameterSet& parameters)
    : at_(&at),
      system_(&at.system()),
      model_(system_->topology()->model),
      derivatives_(*model_, parameters),
      point_(derivatives_.at(*system_->topology(), system_->state, &system_->measurements)) {}

std::vector<double> ModelSensitivity::scores(std::span<const double> direction,
                                             std::span<const Complex> currents) {
  require_valid(count(currents) <= model_->structure.circuit.node_count(), "currents");
  ParameterDerivatives::Change change = along(direction);
  for (Index node = 0; node < count(currents); ++node) {
    if (point_.topology->is_live(node))
      change.equations[model_->layout.variable(node)] += currents[node];
  }
  return at_->score_changes(change);
}

// The KKT matrix is symmetric, so one solve for the weights gives every derivative.
ModelSensitivity::Gradient ModelSensitivity::gradient(std::span<const double> weights) {
  std::vector<double> of_readings = at_->respond(weights, {}, {}).scores;
  of_readings.resize(model_->structure.given_count);
  for (double& weight : of_readings) weight = -weight;
  std::vector<Complex> of_equations;
  for (const Quad& step : system_->step()) of_equations.push_back(step.multiplier);
  Gradient found{derivatives_.gradient(of_equations, of_readings, point_),
                 std::vector<Complex>(model_->structure.circuit.node_count())};
  for (Index node = 0; node < count(found.currents); ++node) {
    if (point_.topology->is_live(node))
      found.currents[node] = of_equations[model_->layout.variable(node)];
  }
  return found;
}

ModelSensitivity::FlowChange ModelSensitivity::flows(std::span<const double> direction) {
  const ParameterDerivatives::Change change = along(direction);
  FlowChange found{at_->respond(change).voltages, change.terminal_currents, {}};
  const std::span<const Quad> step = system_->step();
  const ObservabilityResult all_determined;

  // Terminal currents are linear in the state.
  const State step_alone{{step.begin(), step.end()}, {}};
  const auto currents = Flows(*model_, step_alone, all_determined).terminal_currents();
  for (Index k = 0; k < count(currents); ++k) found.terminal_currents[k] += currents[k];

  // Load powers are bilinear in it, so their central difference is exact.
  const auto load_powers = [&](double length) {
    State moved = system_->state;
    system_->injections.advance(moved, step.data(), length);
    for (Index k = 0; k < count(step); ++k) moved.variables[k].value += length * step[k].value;
    return Flows(*model_, moved, all_determined).load_powers();
  };
  found.load_powers = load_powers(0.5);
  const std::vector<Complex> before = load_powers(-0.5);
  for (Index k = 0; k < count(before); ++k) found.load_powers[k] -= before[k];
  return found;
}

}  // namespace gridlens
