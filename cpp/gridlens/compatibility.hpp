#pragma once

// The names of release 0.1, which programs written for it still get from that release's include
// paths. New code should use PerUnitCircuit, MeasurementSet and ParameterSet, whose headers say
// what each field means. Here an end is a terminal, a strand a branch, a coupling an impedance
// block, a leg a load, and a setting a parameter.

#include "gridlens/estimation/estimator.hpp"
#include "gridlens/estimation/flows.hpp"
#include "gridlens/parameters/types.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {

using Options = SolverSettings;
using BarrierOptions = BarrierSettings;
using Coverage = ObservabilityResult;

struct Circuit {
  bool balanced = false;
  bool branch_currents = false;
  std::vector<Index> island;
  std::vector<Index> end_node;
  std::vector<Index> coupling_size;
  std::vector<Complex> impedance;
  std::vector<Index> entry_strand;
  std::vector<Index> entry_end;
  std::vector<Complex> entry_weight;
  std::vector<Index> entry_polarity;
  std::vector<Index> shunt_row;
  std::vector<Index> shunt_column;
  std::vector<Complex> shunt_value;
  std::vector<Index> leg_from;
  std::vector<Index> leg_to;
  std::vector<Complex> leg_power;
  std::vector<Index> leg_law;
  std::vector<double> leg_rated_voltage;
  std::vector<VoltageLaw> laws;
  std::vector<Index> reference_node;
  std::vector<Complex> reference_voltage;
  std::vector<Index> reference_group;
  std::vector<Index> breaker_strand;
  double status_sigma = 0;
  /// A setting s divides some entries of N by 1 + s, and multiplies some of Y by 1 + s to a power.
  /// The arrays are empty, or have kNone where no setting acts.
  Index setting_count = 0;
  std::vector<Index> entry_setting;
  std::vector<Index> shunt_setting;
  std::vector<Index> shunt_power;
  std::vector<Index> relay_from;
  std::vector<Index> relay_to;
  std::vector<Index> relay_end;
  std::vector<Complex> relay_impedance;

  [[nodiscard]] Index node_count() const { return count(island); }
  [[nodiscard]] Index live(Index node) const {
    return node == kNone || island[node] == kNone ? kNone : node;
  }
};

/// These two are numbered as kQuantities and kParts are.
enum class Quantity : std::uint8_t {
  voltage,
  end_current,
  end_power,
  leg_current,
  leg_power,
  node_current,
  node_power,
  voltage_lead,
  relay,
  setting,
};
enum class Part : std::uint8_t { real, imaginary, magnitude, angle };

struct Readings {
  std::vector<Quantity> quantity;
  std::vector<Part> part;
  Lists<Index> items;
  std::vector<double> scale;
  std::vector<double> offset;
  std::vector<double> sigma;
  Index limit_count = 0;

  [[nodiscard]] Index size() const { return count(quantity); }
  void add(Quantity what, Part which, std::span<const Index> where, double error) {
    quantity.push_back(what);
    part.push_back(which);
    items.items.insert(items.items.end(), where.begin(), where.end());
    items.close();
    scale.push_back(1);
    offset.push_back(0);
    sigma.push_back(error);
  }
};

namespace compatibility {

inline PerUnitCircuit circuit_of(const Circuit& c) {
  return {c.balanced,
          c.branch_currents,
          c.island,
          c.end_node,
          c.coupling_size,
          c.impedance,
          c.entry_strand,
          c.entry_end,
          c.entry_weight,
          c.entry_polarity,
          c.shunt_row,
          c.shunt_column,
          c.shunt_value,
          c.leg_from,
          c.leg_to,
          c.leg_power,
          c.leg_law,
          c.leg_rated_voltage,
          c.laws,
          c.reference_node,
          c.reference_voltage,
          c.reference_group,
          c.breaker_strand,
          c.status_sigma,
          c.relay_from,
          c.relay_to,
          c.relay_end,
          c.relay_impedance,
          false,
          {}};
}

inline MeasurementSet measurements_of(const Readings& r) {
  require_valid(same_size(r.quantity, r.part), "readings");
  MeasurementSet set{{}, r.items, r.scale, r.offset, r.sigma, r.limit_count, {}};
  for (Index k = 0; k < r.size(); ++k)
    set.kind.push_back(
        {static_cast<std::uint8_t>(r.quantity[k]), static_cast<std::uint8_t>(r.part[k])});
  return set;
}

inline ParameterSet parameters_of(const Circuit& c) {
  require_valid(
      (c.entry_setting.empty() || same_size(c.entry_end, c.entry_setting)) &&
          (c.shunt_setting.empty() || same_size(c.shunt_row, c.shunt_setting, c.shunt_power)),
      "settings");
  ParameterSet set{c.setting_count, {}};
  for (Index k = 0; k < count(c.entry_setting); ++k) {
    if (c.entry_setting[k] != kNone)
      set.effects.push_back({c.entry_setting[k], &parameters::kTurnsRatio, k, -1});
  }
  for (Index k = 0; k < count(c.shunt_setting); ++k) {
    if (c.shunt_setting[k] != kNone)
      set.effects.push_back(
          {c.shunt_setting[k], &parameters::kShuntAdmittance, k, c.shunt_power[k]});
  }
  return set;
}

}  // namespace compatibility

inline Model::Model(const Circuit& circuit, const Readings& readings)
    : Model(compatibility::circuit_of(circuit), compatibility::measurements_of(readings),
            compatibility::parameters_of(circuit)) {}

}  // namespace gridlens
