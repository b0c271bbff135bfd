#include "gridlens/observability/observability.hpp"

#include <tuple>

namespace gridlens {
namespace {

std::vector<AngleReference> find_angle_references(const Structure& structure,
                                                  const Topology& topology, Presence present) {
  std::vector<AngleReference> angle_references(topology.island_count);
  for (Index k = 0; k < structure.given_count; ++k) {
    const Kind kind = structure.readings.kind[k];
    if (present[k] == 0 || !kind.is_absolute_angle()) continue;
    AngleReference& angles = angle_references[topology.island[structure.node_of(k)]];
    (kind.is_flow() ? angles.current_angles : angles.voltage_angles) = true;
  }
  for (AngleReference& angles : angle_references)
    angles.fixed_spacing = !angles.voltage_angles && !angles.current_angles;
  return angle_references;
}

}  // namespace

ObservabilityResult ObservabilityAnalysis::analyse(Presence present, bool assume_observable) {
  const Structure& structure = *structure_;
  ObservabilityResult result;
  result.angle_references = find_angle_references(structure, *topology_, present);
  const bool unconstrained =
      std::ranges::any_of(topology_->contact, [](Contact c) { return c >= Contact::unknown; });
  result.fully_metered = assume_observable || is_fully_metered(present, result);
  Index nullity = 0;
  if (unconstrained || !(result.fully_metered ||
                         is_spanned(structure, *topology_, present, result.angle_references))) {
    std::vector<Residue> null_vector;
    std::tie(null_vector, nullity) = find_null_space(present, result);
    // A PMU that misses a phase, or sits behind a delta winding, leaves the source's phases free.
    bool spacing_added = false;
    for (const Index node : topology_->reference_node) {
      AngleReference& angles = result.angle_references[topology_->island[node]];
      if (angles.fixed_spacing || !std::ranges::binary_search(result.unseen_nodes, node)) continue;
      angles.fixed_spacing = spacing_added = true;
    }
    if (spacing_added) std::tie(null_vector, nullity) = find_null_space(present, result);
    if (assume_observable) result.unseen_nodes.clear();
    if (nullity > 0) mark_undetermined(null_vector, result);
  }

  auto equations = static_cast<Index>(std::ranges::count(present, 1));
  for (const Structure::Reference& reference : topology_->references)
    equations += is_enforced(reference, angles_at(reference.node, result)) ? 1 : 0;
  result.degrees_of_freedom =
      equations - (2 * topology_->free_count + structure.parameters.size() - nullity);
  return result;
}

// Whether each source's voltage and every other injection is read, as in a power flow.
bool ObservabilityAnalysis::is_fully_metered(Presence present,
                                             const ObservabilityResult& result) const {
  const Structure& structure = *structure_;
  const MeasurementSet& readings = structure.readings;
  std::vector<std::uint8_t> known(structure.injections.all.size());
  std::vector<std::uint8_t> node_known(structure.circuit.node_count());
  for (Index k = 0; k < structure.given_count; ++k) {
    if (present[k] == 0) continue;
    const Kind kind = readings.kind[k];
    const auto items = readings.items[k];
    if (kind.is_of(Dimension::voltage) && items.size() == 1) node_known[items[0]] |= kind.half();
    const Index injection = structure.injections.sole_injection(kind, items);
    if (injection != kNone) known[injection] |= kind.half();
  }
  for (Index k = 0; k < count(known); ++k) {
    if (!topology_->is_live(structure.injections[k].from)) known[k] = kBothHalves;
  }
  for (const Index node : topology_->reference_node) {
    const bool fixed_spacing = angles_at(node, result).fixed_spacing;
    if ((node_known[node] | (fixed_spacing ? kActive : kNeitherHalf)) != kBothHalves) return false;
    for (const Index injection : structure.injections.at_node[node]) {
      if (known[injection] == kBothHalves || structure.injections[injection].to != kNone) continue;
      known[injection] = kBothHalves;  // the one that balances the rest
      break;
    }
  }
  return std::ranges::all_of(known, [](std::uint8_t halves) { return halves == kBothHalves; });
}

const StructuralJacobian& ObservabilityAnalysis::jacobian() {
  if (!jacobian_) jacobian_ = std::make_shared<const StructuralJacobian>(*structure_, *topology_);
  return *jacobian_;
}

std::vector<ExactRow> ObservabilityAnalysis::rows(const StructuralJacobian& of, Presence present,
                                                  const ObservabilityResult& result) const {
  const Structure& structure = *structure_;
  const MeasurementSet& readings = structure.readings;
  std::vector<ExactRow> rows = of.constraints();
  const auto add = [&](Index k) {
    const bool with_rotation =
        readings.kind[k].is_angle() && !angles_at(structure.node_of(k), result).voltage_angles;
    rows.push_back(of.row(readings.kind[k], readings.items[k], with_rotation));
  };
  for (Index k = 0; k < structure.given_count; ++k) {
    if (present[k] != 0) add(k);
  }
  for (const Structure::Reference& reference : topology_->references) {
    if (is_enforced(reference, angles_at(reference.node, result))) add(reference.reading);
  }
  return rows;
}

std::pair<std::vector<Residue>, Index> ObservabilityAnalysis::find_null_space(
    Presence present, ObservabilityResult& result) {
  const Echelon echelon(rows(jacobian(), present, result), jacobian().column_count());
  RandomResidues random;
  std::vector<Residue> null_vector = echelon.null_vector(random);
  result.unseen_nodes.clear();
  for (std::size_t node = 0; node < structure_->circuit.island.size(); ++node) {
    if (null_vector[2 * node] || null_vector[2 * node + 1])
      result.unseen_nodes.push_back(static_cast<Index>(node));
  }
  return {std::move(null_vector), count(echelon.free_columns())};
}

void ObservabilityAnalysis::mark_undetermined(const std::vector<Residue>& null_vector,
                                              ObservabilityResult& result) const {
  const Structure& structure = *structure_;
  const auto mark = [&](const QuantityTraits& power, std::vector<std::uint8_t>& undetermined) {
    undetermined.assign(structure.circuit.site_count(power.site), kNeitherHalf);
    for (const Kind kind : {Kind::of(power, parts::kReal), Kind::of(power, parts::kImaginary)}) {
      for (Index item = 0; item < count(undetermined); ++item) {
        if (dot(jacobian_->row(kind, std::array{item}), null_vector))
          undetermined[item] |= kind.half();
      }
    }
  };
  mark(quantities::kNodePower, result.undetermined_nodes);
  mark(quantities::kTerminalPower, result.undetermined_terminals);
  mark(quantities::kLoadPower, result.undetermined_loads);
  const MeasurementSet& readings = structure.readings;
  for (Index k = 0; k < structure.given_count; ++k) {
    const ExactRow row = jacobian_->row(readings.kind[k], readings.items[k]);
    result.undetermined_readings.push_back(dot(row, null_vector) ? kBothHalves : kNeitherHalf);
  }
}

}  // namespace gridlens
