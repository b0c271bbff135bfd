#pragma once

#include "gridlens/formulation/branch_currents.hpp"
#include "gridlens/formulation/injections.hpp"
#include "gridlens/measurements/functions.hpp"
#include "gridlens/network/reduction.hpp"

namespace gridlens {

/// A circuit and its readings, with the unknowns chosen but not yet ordered.
///
/// The *unknowns* are numbered: node voltages, branch currents, injection currents, parameters and
/// extra currents. Layout makes variables of them, except of dead nodes and direct injections.
struct Structure {
  /// A reading that the solver adds to fix a source phase's angle: either absolutely, or `relative`
  /// to the source's first phase.
  struct Reference {
    Index reading;
    Index node;
    double angle;
    bool relative;
  };

  /// Usual sigmas in per unit, by which other weights are judged large or small.
  struct Typical {
    double voltage;
    double power;  // 0 if there is no such reading
    double finest_power;
  };

  Structure(PerUnitCircuit circuit_in, MeasurementSet readings_in, const ParameterSet& estimated);
  /// A copy with other values. Throws std::invalid_argument if the change does not fit.
  Structure(Structure like, const CircuitChange& change);

  [[nodiscard]] Index current_unknown(Index k) const { return circuit.node_count() + k; }
  [[nodiscard]] Index injection_unknown(Index k) const {
    return current_unknown(count(branch_currents)) + k;
  }
  [[nodiscard]] Index parameter_unknown(Index k) const {
    return injection_unknown(injections.size()) + k;
  }
  [[nodiscard]] Index extra_unknown(Index k) const {
    return parameter_unknown(parameters.size()) + k;
  }
  [[nodiscard]] Index unknown_count() const { return extra_unknown(count(parameters.terminals)); }

  /// The unknown that is a branch's current, or kNone if that follows from the voltages.
  [[nodiscard]] Index current_of_branch(Index branch) const {
    const Index k = current_index[branch];
    return k == kNone ? kNone : current_unknown(k);
  }
  /// The nodes that branch current k joins, with their weights.
  [[nodiscard]] std::span<const Entry> nodes_of_current(Index k) const {
    return branches.incidence[branch_currents[k].branch];
  }
  /// The unknown that a scaled term multiplies, or kNone.
  [[nodiscard]] Index operand_of(const ScaledTerm& term) const {
    return term.operand == ScaledTerm::node_voltage ? term.column : current_of_branch(term.column);
  }
  /// Calls `use(unknown, sign)` for each injection's current in that of a load or node.
  template <class Use>
  void for_each_injection(Site site, Index item, Use use) const {
    const auto leaving = [&](Index k, Index node) {
      use(injection_unknown(k), injections[k].from == node ? 1 : -1);
    };
    if (site == Site::load && injections.of_load[item] != kNone)
      leaving(injections.of_load[item], circuit.load_from[item]);
    if (site != Site::node) return;
    for (const Index k : injections.at_node[item]) leaving(k, item);
  }

  /// A live node at which a reading is taken, or kNone.
  [[nodiscard]] Index node_of(Kind kind, std::span<const Index> items) const;
  [[nodiscard]] Index node_of(Index reading) const {
    return node_of(readings.kind[reading], readings.items[reading]);
  }
  [[nodiscard]] bool is_limit(Index reading) const {
    return reading >= first_limit && reading < given_count;
  }

  PerUnitCircuit circuit;   // less its impedances, which are in `branches`
  MeasurementSet readings;  // the caller's, then the references
  Index given_count;        // how many are the caller's
  Index first_limit;        // where its limits start among those
  Typical typical;
  Reduction reduction;  // which `circuit` has undergone
  Branches branches;
  ParameterVariables parameters;
  BranchCurrents branch_currents;
  std::vector<Index> current_index;  // of each branch: its place in `branch_currents`, or kNone
  Injections injections;
  std::vector<Reference> references;
};

/// The measurement functions of these readings, on the structure's unknowns.
MeasurementFunctions write_functions(const Structure& structure, const MeasurementSet& readings);

}  // namespace gridlens
