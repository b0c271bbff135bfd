#pragma once

#include "gridlens/formulation/devices.hpp"
#include "gridlens/formulation/direct_injections.hpp"
#include "gridlens/formulation/linear_network.hpp"

namespace gridlens {

struct Circuit;
struct Readings;

/// A circuit and what is metered in it, analysed once. It never changes, so threads may share it.
struct Model {
  /// Each of the `estimated` parameters is a variable of every snapshot, and needs a reading,
  /// however weak. Throws std::invalid_argument if the three do not fit together.
  Model(PerUnitCircuit circuit, MeasurementSet readings, const ParameterSet& estimated = {})
      : structure(std::move(circuit), std::move(readings), estimated),
        functions(write_functions(structure, structure.readings)),
        layout(structure, functions.supports),
        network(structure, layout),
        direct(structure, layout),
        devices(structure, layout) {
    functions.renumber(layout.variable_of);
    functions.locate(layout.pattern);
  }
  /// A copy with other values, which keeps the order of elimination and all that follows from it.
  Model(const Model& like, const CircuitChange& change)
      : structure(like.structure, change),
        functions(write_functions(structure, structure.readings)),
        layout(like.layout),
        network(structure, layout),
        direct(like.direct),
        devices(structure, layout) {
    functions.renumber(layout.variable_of);
    functions.locate(layout.pattern);
  }
  /// From the structs of release 0.1. It is defined with them, in compatibility.hpp.
  inline Model(const Circuit& circuit, const Readings& readings);

  /// The variable of branch current k.
  [[nodiscard]] Index current_variable(Index k) const {
    return layout.variable(structure.current_unknown(k));
  }

  /// Writes each node's voltage in a state, or its change in a step. `voltages` may be short.
  void node_voltages(std::span<const Quad> variables, std::span<Complex> voltages) const {
    const Index nodes = structure.circuit.node_count();
    if (count(voltages) < nodes && !structure.reduction.empty()) {
      std::vector<Complex> all(nodes);
      node_voltages(variables, all);
      std::copy_n(all.begin(), voltages.size(), voltages.begin());
      return;
    }
    for (Index node = 0; node < count(voltages); ++node)
      voltages[node] = layout.value(variables, node);
    structure.reduction.recover(voltages);
  }

  Structure structure;
  MeasurementFunctions functions;
  Layout layout;
  LinearNetwork network;
  DirectInjections direct;
  Devices devices;
};

/// The values of a model's variables, from which any voltage or flow can be worked out.
struct State {
  std::vector<Quad> variables;
  std::vector<Complex> power;  // of each direct injection
};

/// Every reading of a model in per unit. An infinite variance means that it is missing.
struct Snapshot {
  std::vector<double> value;
  std::vector<double> variance;
  /// What a robust loss adds to each value, for the step alone.
  std::vector<double> shift = std::vector<double>(value.size());

  [[nodiscard]] bool present(Index reading) const { return variance[reading] < kInfinity; }
};

/// Merges into `value` and `variance` a second reading of the same thing, which is `gap` higher.
/// Each is weighted by its precision, and two exact ones count alike.
inline void merge_reading(double& value, double& variance, double gap, double other_variance) {
  const double total = variance + other_variance;
  const double share = total > 0 ? variance / total : 0.5;
  value += share * gap;
  variance *= 1 - share;
}

}  // namespace gridlens
