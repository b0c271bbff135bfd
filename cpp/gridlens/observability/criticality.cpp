// Critical readings and sets, and the pseudo-measurements that would restore observability.

#include "gridlens/observability/observability.hpp"

namespace gridlens {
namespace {

// A reading is redundant if it takes part in some linear dependence among the rows. The readings of
// a critical set take part in exactly the same ones, so their coefficients in two generic
// dependences have the same ratio.
void find_critical(const std::vector<ExactRow>& rows, Index columns, Index first_reading,
                   Presence present, Criticality& found) {
  std::vector<ExactRow> transposed(columns);
  for (Index r = 0; r < count(rows); ++r) {
    for (const Cell& cell : rows[r]) transposed[cell.column].push_back({r, cell.value});
  }
  const Echelon dependences(std::move(transposed), count(rows));
  RandomResidues random;
  const std::vector<Residue> first = dependences.null_vector(random);
  const std::vector<Residue> second = dependences.null_vector(random);

  found.critical_set.assign(present.size(), kNone);
  std::vector<std::pair<std::uint64_t, Index>> ratios;
  Index row = first_reading;
  for (Index k = 0; k < count(present); ++k) {
    if (present[k] == 0) continue;
    if (first[row]) {
      ratios.emplace_back((second[row] * first[row].inverse()).value, k);
    } else {
      found.critical_set[k] = Criticality::kCritical;
    }
    ++row;
  }
  std::ranges::sort(ratios);
  Index sets = 0;
  for (std::size_t k = 1; k < ratios.size(); ++k) {
    if (ratios[k].first != ratios[k - 1].first) continue;
    Index& set = found.critical_set[ratios[k - 1].second];
    if (set == kNone) set = ++sets;
    found.critical_set[ratios[k].second] = set;
  }
}

struct Candidate {
  Index node;
  Criticality::Pseudo kind;
  std::uint8_t tier;
};

// The possible pseudo-measurements. They depend on the voltages alone, so none is wasted on a flow.
std::vector<Candidate> list_candidates(const Structure& structure, const Topology& topology) {
  std::vector<Candidate> candidates;
  std::vector<bool> source(structure.circuit.node_count());
  for (const Index node : topology.reference_node) {
    source[node] = true;
    candidates.insert(candidates.end(),
                      {{node, Criticality::kMagnitude, 2}, {node, Criticality::kAngle, 3}});
  }
  for (Index node = 0; node < structure.circuit.node_count(); ++node) {
    if (structure.injections.at_node[node].empty() || !topology.is_live(node)) continue;
    const std::uint8_t tier = source[node] ? 4 : 1;
    candidates.insert(candidates.end(),
                      {{node, Criticality::kBusP, tier}, {node, Criticality::kBusQ, tier}});
  }
  return candidates;
}

// Candidates are rows of later tiers, which the elimination uses only where no real row serves.
std::vector<Index> needed(const StructuralJacobian& jacobian, std::vector<ExactRow> rows,
                          const std::vector<Candidate>& candidates) {
  // By Criticality::Pseudo.
  constexpr std::array kKinds{Kind::of(quantities::kNodePower, parts::kReal),
                              Kind::of(quantities::kNodePower, parts::kImaginary),
                              Kind::of(quantities::kVoltage, parts::kMagnitude),
                              Kind::of(quantities::kVoltage, parts::kAngle)};
  const Index real_count = count(rows);
  std::vector<std::uint8_t> tiers(rows.size());
  for (const auto& [node, kind, tier] : candidates) {
    rows.push_back(jacobian.row(kKinds[kind], std::array{node}));
    tiers.push_back(tier);
  }
  std::vector<Index> used = Echelon(std::move(rows), jacobian.column_count(), tiers).pivot_rows();
  std::erase_if(used, [=](Index row) { return row < real_count; });
  for (Index& row : used) row -= real_count;
  std::ranges::sort(used);
  return used;
}

}  // namespace

Criticality analyse_criticality(const Structure& structure, ObservabilityAnalysis& analysis,
                                Presence present) {
  Criticality found;
  static_cast<ObservabilityResult&>(found) = analysis.analyse(present, false);
  const StructuralJacobian& jacobian = analysis.jacobian();
  std::vector<ExactRow> rows = analysis.rows(jacobian, present, found);
  find_critical(rows, jacobian.column_count(), count(jacobian.constraints()), present, found);
  if (found.observable()) return found;

  // With generic impedances a P could replace a missing Q, which real ones barely allow. So the
  // candidates that a lossless network needs are preferred.
  std::vector<Candidate> candidates = list_candidates(structure, analysis.topology());
  const StructuralJacobian lossless(structure, analysis.topology(), true);
  const std::vector<Index> essential =
      needed(lossless, analysis.rows(lossless, present, found), candidates);
  for (Candidate& candidate : candidates) candidate.tier += 4;
  for (const Index k : essential) candidates[k].tier -= 4;
  for (const Index k : needed(jacobian, std::move(rows), candidates)) {
    found.pseudo_nodes.push_back(candidates[k].node);
    found.pseudo_kinds.push_back(candidates[k].kind);
  }
  return found;
}

}  // namespace gridlens
