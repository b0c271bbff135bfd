#include "gridlens/observability/observability.hpp"

namespace gridlens {
namespace {

constexpr std::ptrdiff_t kSamplePerSource = 20;  // readings, for each of its phases

}  // namespace

ObservabilityAnalysis::Roles::Roles(const Structure& structure)
    : unknown(structure.given_count), unknown_count(2 * structure.injections.size()) {
  std::vector<bool> is_source(structure.circuit.node_count());
  for (const Index node : structure.circuit.reference_node) is_source[node] = true;
  for (Index k = 0; k < structure.given_count; ++k) {
    const Kind kind = structure.readings.kind[k];
    const auto items = structure.readings.items[k];
    const Index injection = structure.injections.sole_injection(kind, items);
    if (injection != kNone) {
      unknown[k] = 2 * injection + (kind.half() == kReactive ? 1 : 0);
      continue;
    }
    unknown[k] = unknown_count++;
    if (kind.is_absolute_angle()) absolute_angles.push_back(k);
    if (kind.is_of(Dimension::voltage) && items.size() == 1 && is_source[items[0]])
      source_voltages.push_back(k);
  }
}

std::vector<AngleReference> ObservabilityAnalysis::find_angle_references(Presence present) const {
  std::vector<AngleReference> angle_references(topology_->island_count);
  for (const Index k : roles_->absolute_angles) {
    if (present[k] == 0) continue;
    AngleReference& angles = angle_references[topology_->island[structure_->node_of(k)]];
    (structure_->readings.kind[k].is_flow() ? angles.current_angles : angles.voltage_angles) = true;
  }
  for (AngleReference& angles : angle_references)
    angles.fixed_spacing = !angles.voltage_angles && !angles.current_angles;
  return angle_references;
}

ObservabilityResult ObservabilityAnalysis::analyse(Presence present, bool assume_observable) {
  const Structure& structure = *structure_;
  if (!roles_) roles_ = std::make_shared<const Roles>(structure);
  read_.assign(roles_->unknown_count, 0);
  Index equations = 0;
  const Index* unknown = roles_->unknown.data();
  std::uint8_t* read = read_.data();
  for (const std::uint8_t flag : present) {
    read[*unknown++] |= flag;
    equations += flag;
  }

  ObservabilityResult result;
  result.angle_references = find_angle_references(present);
  const bool unconstrained =
      std::ranges::any_of(topology_->contact, [](Contact c) { return c >= Contact::unknown; });
  const bool fully_metered = assume_observable || is_fully_metered(present, result);
  Index nullity = 0;
  if (unconstrained || !fully_metered) {
    const bool known = is_as_eliminated(present, result, assume_observable);
    if (known || unconstrained ||
        !is_spanned(structure, *topology_, present, result.angle_references)) {
      const std::vector<std::uint8_t> sample =
          known ? std::vector<std::uint8_t>() : sample_of(present);
      if (!sample.empty()) eliminate(sample, result, assume_observable);
      const bool enough =
          known || (!sample.empty() && eliminated_->nullity == 0 &&
                    eliminated_->result.angle_references == result.angle_references);
      if (!enough) eliminate(present, result, assume_observable);
      result = eliminated_->result;
      nullity = eliminated_->nullity;
    }
  }
  result.fully_metered = fully_metered;

  for (const Structure::Reference& reference : topology_->references)
    equations += is_enforced(reference, angles_at(reference.node, result)) ? 1 : 0;
  result.degrees_of_freedom =
      equations - (2 * topology_->free_count + structure.parameters.size() - nullity);
  return result;
}

// How many lack a P or a Q, besides one at each reference node, which balances the rest.
Index ObservabilityAnalysis::unread_injections() const {
  const Injections& injections = structure_->injections;
  const auto is_unread = [&](std::size_t k) {
    return (read_[2 * k] & read_[2 * k + 1]) == 0 && topology_->is_live(injections.all[k].from);
  };
  const auto can_balance = [&](Index k) { return is_unread(k) && injections[k].to == kNone; };
  Index unread = 0;
  for (const Index node : topology_->reference_node)
    unread -= std::ranges::any_of(injections.at_node[node], can_balance) ? 1 : 0;
  for (Index k = 0; k < injections.size(); ++k) unread += is_unread(k) ? 1 : 0;
  return unread;
}

// Whether each source's voltage and every other injection is read, as in a power flow.
bool ObservabilityAnalysis::is_fully_metered(Presence present,
                                             const ObservabilityResult& result) const {
  const MeasurementSet& readings = structure_->readings;
  std::vector<std::uint8_t> known(structure_->circuit.node_count());
  for (const Index k : roles_->source_voltages) {
    if (present[k] != 0) known[readings.items[k][0]] |= readings.kind[k].half();
  }
  const auto is_known = [&](Index node) {
    return (known[node] | (angles_at(node, result).fixed_spacing ? kActive : kNeitherHalf)) ==
           kBothHalves;
  };
  return std::ranges::all_of(topology_->reference_node, is_known) && unread_injections() == 0;
}

// If every injection is read, a few of the other readings are likely to fix the sources' voltages.
// The rest can then come and go with no test. This is empty unless that saves many.
std::vector<std::uint8_t> ObservabilityAnalysis::sample_of(Presence present) const {
  const Index first = 2 * structure_->injections.size();
  const auto others = std::count(read_.begin() + first, read_.end(), 1);
  const auto stride = others / (kSamplePerSource * (count(topology_->reference_node) + 1));
  if (stride < 2 || unread_injections() > 0) return {};
  std::vector<std::uint8_t> sample(present.begin(), present.end());
  RandomResidues random;
  for (Index k = 0; k < count(sample); ++k) {
    if (roles_->unknown[k] >= first && random.next().value % stride != 0) sample[k] = 0;
  }
  return sample;
}

// Whether these readings determine just what those of the last elimination did.
bool ObservabilityAnalysis::is_as_eliminated(Presence present, const ObservabilityResult& result,
                                             bool assume_observable) const {
  if (!eliminated_) return false;
  const Elimination& last = *eliminated_;
  if (last.angles_read != result.angle_references || last.assumed_observable != assume_observable)
    return false;
  const bool spacing_added = last.angles_read != last.result.angle_references;
  for (Index k = 0; (spacing_added || last.nullity > 0) && k < count(present); ++k) {
    const bool is_new = present[k] != 0 && last.rows[roles_->unknown[k]] == kNone;
    if (is_new && (spacing_added || last.result.undetermined_readings[k] != kNeitherHalf))
      return false;
  }
  std::vector<Index> removed;
  for (Index k = 0; k < count(read_); ++k) {
    if (read_[k] == 0 && last.rows[k] != kNone) removed.push_back(last.rows[k]);
  }
  return last.operations.keeps_rank_without(removed);
}

void ObservabilityAnalysis::eliminate(Presence present, const ObservabilityResult& read,
                                      bool assume_observable) {
  eliminated_ = nullptr;
  Elimination made{
      read, 0, read.angle_references, assume_observable, std::vector<Index>(read_.size(), kNone),
      {}};
  std::vector<std::uint8_t> distinct(present.size());
  for (Index k = 0, next = count(jacobian().constraints()); k < count(present); ++k) {
    Index& row = made.rows[roles_->unknown[k]];
    if (present[k] == 0 || row != kNone) continue;
    distinct[k] = 1;
    row = next++;
  }
  std::vector<Residue> null_vector = find_null_space(distinct, made);
  // A PMU that misses a phase, or sits behind a delta winding, leaves the source's phases free.
  ObservabilityResult& result = made.result;
  for (const Index node : topology_->reference_node) {
    if (std::ranges::binary_search(result.unseen_nodes, node))
      result.angle_references[topology_->island[node]].fixed_spacing = true;
  }
  if (result.angle_references != made.angles_read) null_vector = find_null_space(distinct, made);
  if (assume_observable) result.unseen_nodes.clear();
  structure_->reduction.add_dependent_nodes(structure_->circuit.node_count(), result.unseen_nodes);
  if (made.nullity > 0) mark_undetermined(null_vector, result);
  eliminated_ = std::make_shared<const Elimination>(std::move(made));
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

std::vector<Residue> ObservabilityAnalysis::find_null_space(Presence present, Elimination& made) {
  ObservabilityResult& result = made.result;
  made.operations = {};
  const Echelon echelon(rows(jacobian(), present, result), jacobian().column_count(), {},
                        &made.operations);
  made.nullity = count(echelon.free_columns());
  RandomResidues random;
  std::vector<Residue> null_vector = echelon.null_vector(random);
  result.unseen_nodes.clear();
  for (std::size_t node = 0; node < structure_->circuit.island.size(); ++node) {
    if (null_vector[2 * node] || null_vector[2 * node + 1])
      result.unseen_nodes.push_back(static_cast<Index>(node));
  }
  return null_vector;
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
  structure.reduction.extend_to_terminals(result.undetermined_terminals);
  mark(quantities::kLoadPower, result.undetermined_loads);
  const MeasurementSet& readings = structure.readings;
  for (Index k = 0; k < structure.given_count; ++k) {
    const ExactRow row = jacobian_->row(readings.kind[k], readings.items[k]);
    result.undetermined_readings.push_back(dot(row, null_vector) ? kBothHalves : kNeitherHalf);
  }
}

}  // namespace gridlens
