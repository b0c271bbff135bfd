#include "gridlens/kkt/floating_sections.hpp"

#include "gridlens/disjoint_sets.hpp"

namespace gridlens {
namespace {

constexpr double kRoundingSigma = 1e-5;  // in per unit: what rounding may add to the common voltage
constexpr double kMostOfBranch = 1e-3;   // the larger shunts, over the weakest branch's admittance

// Joins the nodes between which a winding, a line or an injection carries a current from one to the
// other. Any other current returns through the ground, which is the last item.
DisjointSets join_nodes(const Structure& structure) {
  const PerUnitCircuit& circuit = structure.circuit;
  const Index ground = circuit.node_count();
  DisjointSets sets(ground + 1);
  for (Index branch = 0; branch < structure.branches.branch_count(); ++branch) {
    const auto entries = structure.branches.incidence[branch];
    for (const Entry& entry : entries) {
      const auto other = std::ranges::find(entries, -entry.weight, &Entry::weight);
      sets.merge(entry.at, other == entries.end() ? ground : other->at);
    }
  }
  for (const Injection& injection : structure.injections.all)
    sets.merge(injection.from, injection.to == kNone ? ground : injection.to);
  for (const Index node : circuit.reference_node) sets.merge(node, ground);
  return sets;
}

}  // namespace

void FloatingSections::find_sections() {
  const Structure& structure = model_->structure;
  const PerUnitCircuit& circuit = structure.circuit;
  if (std::exchange(found_, true) || circuit.balanced) return;
  DisjointSets sets = join_nodes(structure);
  std::vector<Complex> to_ground(circuit.node_count());
  for (Index k = 0; k < count(circuit.shunt_value); ++k) {
    const Index row = circuit.live_node(circuit.shunt_row[k]), column = circuit.shunt_node(k);
    if (row != kNone && column != kNone && sets.find(row) == sets.find(column))
      to_ground[column] += circuit.shunt_value[k];
  }
  std::vector<Index> section_of(circuit.node_count() + 1, kNone);
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (!circuit.is_live(node) || sets.find(node) == sets.find(circuit.node_count())) continue;
    Index& section = section_of[sets.find(node)];
    if (section == kNone) section = count(sections_);
    if (section == count(sections_)) sections_.emplace_back();
    sections_[section].nodes.push_back({model_->layout.variable(node), to_ground[node]});
  }
  const auto section_at = [&](Index node) { return section_of[sets.find(node)]; };
  for (Index branch = 0; branch < structure.branches.branch_count(); ++branch) {
    const auto entries = structure.branches.incidence[branch];
    if (entries.empty()) continue;
    const Index first = section_at(entries.front().at), last = section_at(entries.back().at);
    for (const Index section : {first, last}) {
      if (section == kNone) continue;
      double& weakest = sections_[section].weakest_branch;
      weakest = std::min(weakest, structure.branches.block(branch).largest_admittance);
      sections_[section].windings += first == last ? 0 : 1;
    }
  }
  for (const Injection& injection : structure.injections.all) {
    if (section_at(injection.from) != kNone)
      sections_[section_at(injection.from)].has_injection = true;
  }
  // No covariance reaches the unloaded secondary of one bank.
  std::erase_if(sections_, [](const Section& s) { return !s.has_injection && s.windings <= 3; });
  for (Section& section : sections_) {
    Complex total = 0;
    for (const Entry& node : section.nodes) total += node.weight;
    section.grounding = std::abs(total);
  }
}

double FloatingSections::extra_for(const Section& section, double variance) {
  const double needed =
      std::sqrt(std::numeric_limits<double>::epsilon() * variance) / kRoundingSigma;
  const double wanted = std::min(needed, kMostOfBranch * section.weakest_branch);
  return section.grounding > 0 ? std::max(0.0, wanted / section.grounding - 1) : 0;
}

bool FloatingSections::need_scaling(double variance) {
  find_sections();
  return std::ranges::any_of(
      sections_, [&](const Section& section) { return extra_for(section, variance) > 0; });
}

void FloatingSections::scale(double variance, Block* blocks) {
  scaled_ = need_scaling(variance);
  for (Section& section : sections_) {
    section.extra = extra_for(section, variance);
    for (const Entry& node : section.nodes)
      model_->layout.jacobian(node.at, node.at).add(blocks, scaling(section.extra * node.weight));
  }
}

void FloatingSections::before_solve(std::span<Quad> rhs) const {
  if (!scaled_) return;
  const std::vector<Index>& row_of = model_->layout.row_of;
  for (const Section& section : sections_) {
    Complex sum = 0;
    for (const Entry& node : section.nodes) sum += rhs[row_of[node.at]].multiplier;
    rhs[row_of[section.nodes.back().at]].multiplier += section.extra * sum;
  }
}

void FloatingSections::after_solve(std::span<Quad> step) const {
  if (!scaled_) return;
  const std::vector<Index>& row_of = model_->layout.row_of;
  for (const Section& section : sections_) {
    const Complex common = section.extra * step[row_of[section.nodes.back().at]].multiplier;
    for (const Entry& node : section.nodes) step[row_of[node.at]].multiplier += common;
  }
}

}  // namespace gridlens
