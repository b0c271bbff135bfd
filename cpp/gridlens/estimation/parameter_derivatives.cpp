#include "gridlens/estimation/parameter_derivatives.hpp"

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

ParameterDerivatives::Change ParameterDerivatives::along(std::span<const double> direction,
                                                         const Topology& topology,
                                                         const State& state) const {
  require_valid(count(direction) == size_ && topology.model == model_ &&
                    count(state.variables) == model_->layout.size(),
                "direction, topology or state");
  const Structure& structure = model_->structure;
  const ObservabilityResult all_determined;
  const Flows flows(*model_, state, all_determined);
  const std::vector<Complex> voltages = flows.node_voltages();
  const std::vector<Complex> currents = flows.branch_currents();
  const std::vector<double> estimates = flows.readings();
  Change change{std::vector<Complex>(state.variables.size()),
                std::vector<double>(estimates.size())};

  std::vector<Complex> series(currents.size());  // the voltage added in each branch
  std::vector<Complex> drawn(structure.circuit.terminal_node.size());
  for (const ScaledTerm& term : terms_) {
    const double share = term.power * direction[term.parameter];
    if (term.equation == ScaledTerm::reading) {
      const double offset =
          structure.readings.offset[term.row] / structure.readings.scale[term.row];
      change.readings[term.row] += share * (estimates[term.row] + offset);
    } else if (term.column != kNone) {
      const auto& operands = term.operand == ScaledTerm::node_voltage ? voltages : currents;
      (term.equation == ScaledTerm::branch_voltage ? series : drawn)[term.row] +=
          share * term.weight * operands[term.column];
    }
  }

  // A branch whose current is a variable has the voltage in its equation. Any other passes it on to
  // its terminals as a current.
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    if (topology.contact[k] == Contact::closed)
      change.equations[model_->current_variable(k)] = series[structure.branch_currents[k].branch];
  }
  add_terminal_currents(structure, currents_driven_by(structure, series), drawn);
  for (Index terminal = 0; terminal < count(drawn); ++terminal) {
    const Index node = topology.live(structure.circuit.terminal_node[terminal]);
    if (node != kNone) change.equations[model_->layout.variable(node)] += drawn[terminal];
  }
  add_to_readings(drawn, state, change.readings);
  return change;
}

// Adds what the change of each terminal's current does to the readings that have it in a term.
void ParameterDerivatives::add_to_readings(std::span<const Complex> drawn, const State& state,
                                           std::span<double> readings) const {
  const MeasurementFunctions& functions = model_->functions;
  const MeasurementSet& set = model_->structure.readings;
  const auto change_of = [&](const LinearForm& form) {
    return form.site == Site::terminal ? form.current_weight * drawn[form.current] : 0.0;
  };
  for (const MeasurementFunctions::Function& function : functions.all) {
    const auto items = set.items[functions.row_reading[function.first_row]];
    Complex q = 0, dq = 0;
    for (Index t = function.first_term; t < function.end_term; ++t) {
      const auto [u, i] =
          term_of(model_->structure.circuit, function.kind, items, functions.term_number[t]);
      auto at = functions.operands(functions.terms[t], state.variables.data());
      q += MeasurementFunctions::share_of(function, at);
      dq += change_of(u) * std::conj(at.i) + (i ? at.u * std::conj(change_of(*i)) : 0.0);
    }
    if (dq == 0.0) continue;
    for (const Index k : functions.readings_of(function))
      readings[k] += dot(set.kind[k].part().gradient(q), dq) / set.scale[k];
  }
}

}  // namespace gridlens
