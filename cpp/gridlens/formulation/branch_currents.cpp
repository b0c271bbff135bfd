#include "gridlens/formulation/branch_currents.hpp"

#include <deque>

namespace gridlens {
namespace {

// A flow reading weighs (y sigma_V / sigma)^2 times as much as a voltmeter in the gain matrix.
// Above this ratio of sigmas, its branch's current becomes a variable.
constexpr double kMeteredSigmaRatio = 1e4;
// An angle's sigma times the current's size is a sigma in current. This size is assumed.
constexpr double kSmallCurrent = 1e-3;

// Why a branch's current should be a variable. The spanning forest takes these in order.
enum Need : std::uint8_t { kIdeal, kTooStiff, kMetered, kNoNeed };

// The impedance blocks that have a breaker, or a current that some parameter's term depends on.
std::vector<bool> find_deferred_blocks(const PerUnitCircuit& circuit, const Branches& branches,
                                       const ParameterVariables& parameters) {
  std::vector<bool> deferred(branches.impedance_blocks.size());
  const auto mark = [&](Index branch) {
    if (branch != kNone) deferred[branches.block_of[branch]] = true;
  };
  for (const Index given : circuit.breaker_branch) mark(branches.live_branch[given]);
  for (const ScaledTerm& term : parameters.terms) {
    if (term.equation == ScaledTerm::branch_voltage) mark(term.row);
    if (term.operand == ScaledTerm::branch_current) mark(term.column);
  }
  return deferred;
}

std::vector<Need> find_needs(const PerUnitCircuit& circuit, const Branches& branches,
                             const MeasurementSet& readings, double voltage_sigma) {
  std::vector<double> finest(branches.impedance_blocks.size(), kInfinity);
  for (Index k = 0; k < readings.size(); ++k) {
    if (readings.kind[k].site() != Site::terminal) continue;
    double scale = readings.kind[k].is_angle() ? kSmallCurrent : 1;
    if (k >= readings.size() - readings.limit_count) scale = 0;  // an active limit is exact
    for (const Index terminal : readings.items[k]) {
      for (const Index entry : branches.entries_at_terminal[terminal]) {
        const Index branch = branches.of_entry[entry];
        if (branch == kNone) continue;
        double& sigma = finest[branches.block_of[branch]];
        sigma = std::min(sigma, scale > 0 ? scale * readings.sigma[k] * readings.scale[k] : 0);
      }
    }
  }

  std::vector<Need> needs(branches.branch_count(), kNoNeed);
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    const Index block = branches.block_of[branch];
    const double y = branches.impedance_blocks[block].largest_admittance;
    if (y > kStiffAdmittance) {
      needs[branch] = branches.ideal(branch) ? kIdeal : kTooStiff;
    } else if (circuit.branch_currents || y * voltage_sigma > kMeteredSigmaRatio * finest[block]) {
      needs[branch] = kMetered;
    }
  }
  return needs;
}

// Prim's algorithm on series branches: one that has a single unreached node left can reach it.
class Forest {
 public:
  Forest(const PerUnitCircuit& circuit, const Branches& branches, const std::vector<Need>& needs)
      : child(branches.branch_count(), kNone),
        floating(circuit.node_count()),
        root(circuit.node_count(), kNone),
        incidence_(branches.incidence),
        needs_(needs),
        branches_at_(lists_by_key(incidence_, circuit.node_count(), [](Entry e) { return e.at; })),
        reached_(circuit.node_count()),
        missing_(incidence_.size()) {
    for (Index branch = 0; branch < incidence_.size(); ++branch) {
      missing_[branch] = count(incidence_[branch]);
      if (missing_[branch] == 1) ready_[needs_[branch]].push_back(branch);
    }
    for (const Index node : circuit.reference_node) reach(node);
    grow();
    // Behind an ungrounded winding no branch has a single unreached node, so one is made a root.
    for (Index k = 0; k < count(touched_); ++k) {
      for (const Entry& entry : incidence_[touched_[k]]) take_floating(entry.at);
    }
    for (Index node = 0; node < circuit.node_count(); ++node) {
      if (circuit.is_live(node)) take_floating(node);
    }
  }

  std::vector<Index> child;
  std::vector<bool> floating;
  std::vector<Index> root;  // the floating node from which each was reached, if any

 private:
  void take_floating(Index node) {
    if (reached_[node]) return;
    floating[node] = true;
    last_root_ = node;
    reach(node);
    grow();
  }

  void reach(Index node) {
    reached_[node] = true;
    root[node] = last_root_;
    for (const Index branch : branches_at_[node]) {
      if (--missing_[branch] == 1) ready_[needs_[branch]].push_back(branch);
      if (missing_[branch] > 1) touched_.push_back(branch);
    }
  }

  void grow() {
    while (true) {
      // NOLINTNEXTLINE(readability-qualified-auto): it is no pointer in Microsoft's library
      auto queue = std::ranges::find_if(ready_, [](const auto& q) { return !q.empty(); });
      if (queue == ready_.end()) return;
      const Index branch = queue->front();
      queue->pop_front();
      if (missing_[branch] != 1) continue;
      const auto unreached = [&](Entry e) { return !reached_[e.at]; };
      child[branch] = std::ranges::find_if(incidence_[branch], unreached)->at;
      reach(child[branch]);
    }
  }

  const Lists<Entry>& incidence_;
  const std::vector<Need>& needs_;
  Lists<Index> branches_at_;
  std::vector<bool> reached_;
  std::vector<Index> missing_;
  std::vector<Index> touched_;
  Index last_root_ = kNone;
  std::array<std::deque<Index>, kNoNeed + 1> ready_;
};

// A branch that closes a loop gains nothing from a current variable unless it is stiff, and a
// floating winding would give no stable pivot.
bool suits(Index branch, Need need, const Branches& branches, const Forest& forest) {
  const auto nodes = branches.incidence[branch];
  if (need == kNoNeed) return false;
  if (nodes.size() <= 2) return need != kMetered || forest.child[branch] != kNone;
  return forest.child[branch] != kNone &&
         std::ranges::none_of(nodes, [&](Entry e) { return forest.floating[e.at]; });
}

}  // namespace

BranchCurrents choose_branch_currents(const PerUnitCircuit& circuit, const Branches& branches,
                                      const ParameterVariables& parameters,
                                      const MeasurementSet& readings, double voltage_sigma) {
  std::vector<Need> needs = find_needs(circuit, branches, readings, voltage_sigma);
  const std::vector<bool> deferred = find_deferred_blocks(circuit, branches, parameters);
  std::vector<Index> breaker_of(branches.branch_count(), kNone);
  for (Index k = 0; k < count(circuit.breaker_branch); ++k) {
    const Index branch = branches.live_branch[circuit.breaker_branch[k]];
    if (branch != kNone) breaker_of[branch] = k;
  }
  BranchCurrents chosen;
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    if (!deferred[branches.block_of[branch]]) continue;
    needs[branch] = kNoNeed;
    chosen.push_back({branch, kNone, false, true, breaker_of[branch]});
  }
  if (std::ranges::all_of(needs, [](Need need) { return need == kNoNeed; })) return chosen;
  const Forest forest(circuit, branches, needs);
  for (const ImpedanceBlock& block : branches.impedance_blocks) {
    if (deferred[branches.block_of[block.first]]) continue;
    const Index last = block.first + block.size;
    bool suited = true;
    for (Index branch = block.first; branch < last; ++branch)
      suited = suited && suits(branch, needs[branch], branches, forest);
    if (!suited && block.largest_admittance < kInfinity) continue;
    for (Index branch = block.first; branch < last; ++branch) {
      const Index child = forest.child[branch];
      chosen.push_back({branch, child, child == kNone && needs[branch] == kIdeal});
      if (child != kNone) chosen.back().floating_root = forest.root[child];
    }
  }
  return chosen;
}

}  // namespace gridlens
