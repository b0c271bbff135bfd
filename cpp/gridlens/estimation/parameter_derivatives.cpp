#include "gridlens/estimation/parameter_derivatives.hpp"

#include "gridlens/estimation/currents.hpp"
#include "gridlens/estimation/flows.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {

ParameterDerivatives::ParameterDerivatives(const Model& model, const ParameterSet& shared)
    : model_(&model),
      size_(shared.size),
      terms_(shared.terms(model.structure.circuit, model.structure.branches)) {
  for (const ScaledTerm& term : terms_) {
    const bool of_reading = term.equation == ScaledTerm::reading;
    require_valid(!of_reading || term.row < model.structure.given_count, "parameters");
  }
}

ParameterDerivatives::Point ParameterDerivatives::at(const Topology& topology, const State& state,
                                                     const MeasurementEquations* rows) const {
  require_valid(topology.model == model_ && count(state.variables) == model_->layout.size(),
                "topology or state");
  const MeasurementSet& readings = model_->structure.readings;
  const ObservabilityResult all_determined;
  const Flows flows(*model_, state, all_determined);
  const std::vector<Complex> voltages = flows.node_voltages();
  const std::vector<Complex> currents = flows.branch_currents();
  const std::vector<double> estimates = flows.readings();
  Point point{&topology, {}, slopes_at(state, rows)};
  for (const ScaledTerm& term : terms_) {
    Complex value = 0;
    if (term.equation == ScaledTerm::reading) {
      value = estimates[term.row] + readings.offset[term.row] / readings.scale[term.row];
    } else if (term.column != kNone) {
      const auto& operands = term.operand == ScaledTerm::node_voltage ? voltages : currents;
      value = term.weight * operands[term.column];
    }
    point.terms.push_back(static_cast<double>(term.power) * value);
  }
  return point;
}

ParameterDerivatives::Change ParameterDerivatives::along(std::span<const double> direction,
                                                         const Point& point) const {
  return change_by(additions(direction, point), point);
}

ParameterDerivatives::Additions ParameterDerivatives::additions(std::span<const double> direction,
                                                                const Point& point) const {
  require_valid(direction.empty() || count(direction) == size_, "direction");
  const Structure& structure = model_->structure;
  Additions all{std::vector<Complex>(structure.branches.branch_count()),
                std::vector<Complex>(structure.circuit.terminal_node.size()),
                std::vector<double>(structure.given_count)};
  for (Index k = 0; !direction.empty() && k < count(terms_); ++k) {
    const ScaledTerm& term = terms_[k];
    const Complex added = direction[term.parameter] * point.terms[k];
    if (term.equation == ScaledTerm::reading) {
      all.readings[term.row] += added.real();
    } else {
      (term.equation == ScaledTerm::branch_voltage ? all.series : all.drawn)[term.row] += added;
    }
  }
  return all;
}

ParameterDerivatives::Change ParameterDerivatives::change_by(Additions added,
                                                             const Point& point) const {
  const Structure& structure = model_->structure;
  Change change{std::vector<Complex>(model_->layout.size()), std::move(added.readings),
                std::move(added.drawn)};
  const std::vector<Complex>& series = added.series;
  std::vector<Complex>& drawn = change.terminal_currents;

  // A branch whose current is a variable has the voltage in its equation. Any other passes it on to
  // its terminals as a current.
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    if (point.topology->contact[k] == Contact::closed)
      change.equations[model_->current_variable(k)] = series[structure.branch_currents[k].branch];
  }
  add_terminal_currents(structure, currents_driven_by(structure, series), drawn);
  for (Index terminal = 0; terminal < count(drawn); ++terminal) {
    const Index node = point.topology->live(structure.circuit.terminal_node[terminal]);
    if (node != kNone) change.equations[model_->layout.variable(node)] += drawn[terminal];
  }
  for (const auto& [reading, terminal, slope] : point.slopes)
    change.readings[reading] += dot(slope, drawn[terminal]);
  return change;
}

// The steps of `change_by` in reverse order, each transposed.
ParameterDerivatives::Additions ParameterDerivatives::weights_of(std::span<const Complex> equations,
                                                                 std::span<const double> readings,
                                                                 const Point& point) const {
  const Structure& structure = model_->structure;
  const PerUnitCircuit& circuit = structure.circuit;
  require_valid(
      count(equations) == model_->layout.size() && count(readings) == structure.given_count,
      "weights");
  std::vector<Complex> drawn(circuit.terminal_node.size());
  for (const auto& [reading, terminal, slope] : point.slopes)
    drawn[terminal] += readings[reading] * slope;
  for (Index terminal = 0; terminal < count(drawn); ++terminal) {
    const Index node = point.topology->live(circuit.terminal_node[terminal]);
    if (node != kNone) drawn[terminal] += equations[model_->layout.variable(node)];
  }

  // Each block's admittance is symmetric, so its transpose here is its conjugate.
  std::vector<Complex> series(structure.branches.branch_count());
  for (Index k = 0; k < count(circuit.entry_terminal); ++k) {
    if (const Index branch = structure.branches.of_entry[k]; branch != kNone)
      series[branch] += std::conj(circuit.entry_weight[k] * drawn[circuit.entry_terminal[k]]);
  }
  series = currents_driven_by(structure, series);
  for (Complex& weight : series) weight = std::conj(weight);
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    if (point.topology->contact[k] == Contact::closed)
      series[structure.branch_currents[k].branch] = equations[model_->current_variable(k)];
  }
  return {std::move(series), std::move(drawn), {readings.begin(), readings.end()}};
}

std::vector<double> ParameterDerivatives::gradient(std::span<const Complex> equations,
                                                   std::span<const double> readings,
                                                   const Point& point) const {
  const Additions all = weights_of(equations, readings, point);
  std::vector<double> found(size_);
  for (Index k = 0; k < count(terms_); ++k) {
    const ScaledTerm& term = terms_[k];
    const auto& weights = term.equation == ScaledTerm::branch_voltage ? all.series : all.drawn;
    const Complex weight =
        term.equation == ScaledTerm::reading ? readings[term.row] : weights[term.row];
    found[term.parameter] += dot(weight, point.terms[k]);
  }
  return found;
}

// A reading is a part of a sum of terms u conj(i), and either factor may be a terminal's current.
std::vector<ParameterDerivatives::Point::Slope> ParameterDerivatives::slopes_at(
    const State& state, const MeasurementEquations* rows) const {
  const MeasurementFunctions& functions = model_->functions;
  const MeasurementSet& set = model_->structure.readings;
  std::vector<Point::Slope> slopes;
  for (const MeasurementFunctions::Function& function : functions.all) {
    const auto items = set.items[functions.row_reading[function.first_row]];
    const Complex q = functions.value(function, state.variables.data());
    for (Index t = function.first_term; t < function.end_term; ++t) {
      const auto [u, i] =
          term_of(model_->structure.circuit, function.kind, items, functions.term_number[t]);
      auto operands = functions.operands(functions.terms[t], state.variables.data());
      MeasurementFunctions::share_of(function, operands);
      for (Index r = function.first_row; r < function.end_row; ++r) {
        const Index k = functions.row_reading[r];
        const Complex by_q =
            (rows != nullptr ? rows->slope_of(function, r) : set.kind[k].part().gradient(q)) /
            set.scale[k];
        if (k >= model_->structure.given_count || !std::isfinite(squared(by_q))) continue;
        if (u.site == Site::terminal)
          slopes.push_back({k, u.current, by_q * operands.i * std::conj(u.current_weight)});
        if (i && i->site == Site::terminal)
          slopes.push_back({k, i->current, operands.u * std::conj(by_q * i->current_weight)});
      }
    }
  }
  return slopes;
}

}  // namespace gridlens
