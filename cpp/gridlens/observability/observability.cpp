#include "gridlens/observability/observability.hpp"

#include <algorithm>
#include <array>
#include <tuple>

#include "gridlens/observability/spanning.hpp"

namespace gridlens {
namespace {

std::vector<ObservabilityResult::AngleReference> find_anchors(
    const Structure& structure, const Topology& topology, std::span<const std::uint8_t> present) {
  std::vector<ObservabilityResult::AngleReference> anchors(topology.island_count);
  for (Index k = 0; k < structure.given_count; ++k) {
    const Kind kind = structure.readings.kind[k];
    if (present[k] == 0 || !kind.is_absolute_angle()) continue;
    ObservabilityResult::AngleReference& anchor = anchors[topology.island[structure.node_of(k)]];
    (kind.is_flow() ? anchor.current_angles : anchor.voltage_angles) = true;
  }
  for (ObservabilityResult::AngleReference& anchor : anchors)
    anchor.spaced = !anchor.voltage_angles && !anchor.current_angles;
  return anchors;
}

std::vector<Index> moved_nodes(const Structure& structure, const std::vector<Residue>& change) {
  std::vector<Index> nodes;
  for (Index node = 0; node < structure.circuit.node_count(); ++node) {
    const auto column = 2 * static_cast<std::size_t>(node);
    if (change[column] || change[column + 1]) nodes.push_back(node);
  }
  return nodes;
}

}  // namespace

ObservabilityResult ObservabilityAnalysis::analyse(std::span<const std::uint8_t> present,
                                                   bool assume_observable) {
  const Structure& structure = *structure_;
  ObservabilityResult observability;
  observability.anchors = find_anchors(structure, *topology_, present);
  const bool unconstrained =
      std::ranges::any_of(topology_->contact, [](Contact c) { return c >= Contact::unknown; });
  observability.plain = assume_observable || is_plain(present, observability);
  Index blind_count = 0;
  if (unconstrained ||
      !(observability.plain || is_spanned(structure, *topology_, present, observability.anchors))) {
    std::vector<Residue> blind;
    std::tie(blind, blind_count) = find_blind_spots(present, observability);
    observability.unseen_nodes = moved_nodes(structure, blind);
    // A PMU that misses a phase, or sits behind a delta winding, leaves the source's phases free.
    bool respaced = false;
    for (const Index node : topology_->reference_node) {
      ObservabilityResult::AngleReference& anchor = observability.anchors[topology_->island[node]];
      if (anchor.spaced || !std::ranges::binary_search(observability.unseen_nodes, node)) continue;
      anchor.spaced = respaced = true;
    }
    if (respaced) {
      std::tie(blind, blind_count) = find_blind_spots(present, observability);
      observability.unseen_nodes = moved_nodes(structure, blind);
    }
    if (assume_observable) observability.unseen_nodes.clear();
    if (blind_count > 0) mark_undetermined(blind, observability);
  }

  auto equations = static_cast<Index>(std::ranges::count(present, 1));
  for (const Structure::Reference& reference : topology_->references) {
    equations += holds(reference, anchor_at(reference.node, observability)) ? 1 : 0;
  }
  observability.degrees_of_freedom =
      equations - (2 * topology_->free_count + structure.parameters.size() - blind_count);
  return observability;
}

// With each source's voltage and every other injection known, the rest is a power flow.
bool ObservabilityAnalysis::is_plain(std::span<const std::uint8_t> present,
                                     const ObservabilityResult& observability) const {
  const Structure& structure = *structure_;
  const MeasurementSet& readings = structure.readings;
  std::vector<std::uint8_t> injection_known(structure.injections.all.size());
  std::vector<std::uint8_t> node_known(structure.circuit.node_count());
  for (Index k = 0; k < structure.given_count; ++k) {
    if (present[k] == 0) continue;
    const Kind kind = readings.kind[k];
    const auto items = readings.items[k];
    if (kind.is_of(Dimension::voltage) && items.size() == 1) node_known[items[0]] |= kind.half();
    const Index injection = structure.injections.sole_injection(kind, items);
    if (injection != kNone) injection_known[injection] |= kind.half();
  }
  for (Index k = 0; k < count(injection_known); ++k) {
    if (topology_->live(structure.injections.all[k].from) == kNone)
      injection_known[k] = kBothHalves;
  }
  for (const Index node : topology_->reference_node) {
    const bool spaced = anchor_at(node, observability).spaced;
    if ((node_known[node] | (spaced ? kActive : kNeitherHalf)) != kBothHalves) return false;
    for (const Index injection : structure.injections.at_node[node]) {
      if (injection_known[injection] == kBothHalves ||
          structure.injections.all[injection].to != kNone)
        continue;
      injection_known[injection] = kBothHalves;  // the one that balances the rest
      break;
    }
  }
  return std::ranges::all_of(injection_known,
                             [](std::uint8_t known) { return known == kBothHalves; });
}

const StructuralJacobian& ObservabilityAnalysis::jacobian() {
  if (!jacobian_) jacobian_ = std::make_shared<const StructuralJacobian>(*structure_, *topology_);
  return *jacobian_;
}

std::vector<ExactRow> ObservabilityAnalysis::rows(const StructuralJacobian& of,
                                                  std::span<const std::uint8_t> present,
                                                  const ObservabilityResult& observability) const {
  const Structure& structure = *structure_;
  const MeasurementSet& readings = structure.readings;

  std::vector<ExactRow> rows = of.laws();
  const auto add = [&](Index k) {
    const bool turning = readings.kind[k].is_angle() &&
                         !anchor_at(structure.node_of(k), observability).voltage_angles;
    rows.push_back(of.row(readings.kind[k], readings.items[k], turning));
  };
  for (Index k = 0; k < structure.given_count; ++k) {
    if (present[k] != 0) add(k);
  }
  for (const Structure::Reference& reference : topology_->references) {
    if (holds(reference, anchor_at(reference.node, observability))) add(reference.reading);
  }
  return rows;
}

std::pair<std::vector<Residue>, Index> ObservabilityAnalysis::find_blind_spots(
    std::span<const std::uint8_t> present, const ObservabilityResult& observability) {
  const Echelon echelon(rows(jacobian(), present, observability), jacobian().column_count());
  RandomResidues random;
  return {echelon.null_vector(random), count(echelon.free_columns())};
}

void ObservabilityAnalysis::mark_undetermined(const std::vector<Residue>& blind,
                                              ObservabilityResult& observability) const {
  const Structure& structure = *structure_;
  const auto mark = [&](const QuantityTraits& power, std::vector<std::uint8_t>& undetermined) {
    undetermined.assign(structure.circuit.site_count(power.site), kNeitherHalf);
    for (const Kind kind : {Kind::of(power, parts::kReal), Kind::of(power, parts::kImaginary)}) {
      for (Index item = 0; item < count(undetermined); ++item) {
        if (dot(jacobian_->row(kind, std::array{item}), blind)) undetermined[item] |= kind.half();
      }
    }
  };
  mark(quantities::kNodePower, observability.undetermined_nodes);
  mark(quantities::kTerminalPower, observability.undetermined_terminals);
  mark(quantities::kLoadPower, observability.undetermined_loads);
  const MeasurementSet& readings = structure.readings;
  for (Index k = 0; k < structure.given_count; ++k) {
    const ExactRow row = jacobian_->row(readings.kind[k], readings.items[k]);
    observability.undetermined_readings.push_back(dot(row, blind) ? kBothHalves : kNeitherHalf);
  }
}

}  // namespace gridlens
