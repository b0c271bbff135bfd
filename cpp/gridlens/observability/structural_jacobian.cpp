#include "gridlens/observability/structural_jacobian.hpp"

#include <algorithm>

#include "gridlens/disjoint_sets.hpp"

namespace gridlens {
namespace {

constexpr ComplexResidue kOne{{1}, {}};

ComplexResidue signed_one(int sign) { return {Residue::of_sign(sign), {}}; }

}  // namespace

StructuralJacobian::StructuralJacobian(const Structure& structure, const Topology& topology,
                                       bool lossless)
    : structure_(&structure),
      topology_(&topology),
      unknown_count_(structure.unknown_count()),
      no_load_(structure.circuit.node_count(), kOne) {
  for (Index k = 0; k < structure.branches.branch_count(); ++k)
    admittance_.push_back({lossless ? Residue{} : random_.next(), random_.next()});
  if (!structure.circuit.balanced) find_no_load_voltages();
  unknown_count_ += count(floating_);
  write_laws();
  const auto needs_direction = [](Kind kind) { return kind.first_stage() == Stage::exact; };
  if (std::ranges::any_of(structure.readings.kind, needs_direction))
    loaded_ = Echelon(laws_, column_count()).null_vector(random_);
}

void StructuralJacobian::find_no_load_voltages() {
  const PerUnitCircuit& circuit = structure_->circuit;
  const Branches& branches = structure_->branches;
  std::vector<ExactRow> balances(circuit.node_count());
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    if (!topology_->conducts(branch)) continue;
    for (Index i = branches.incidence.start[branch]; i < branches.incidence.start[branch + 1];
         ++i) {
      for (Index j = branches.incidence.start[branch]; j < branches.incidence.start[branch + 1];
           ++j) {
        const Residue sign = Residue::of_sign(branches.polarity[i] * branches.polarity[j]);
        balances[branches.incidence.items[i].at].push_back(
            {branches.incidence.items[j].at, admittance_[branch].im * sign});
      }
    }
  }
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (topology_->live(node) == kNone) balances[node] = {{node, {1}}};
  }
  for (const Index node : topology_->reference_node) balances[node] = {{node, {1}}};
  find_floating(balances);
  for (const Index node : topology_->reference_node) balances[node].clear();
  balances.insert(balances.end(), anchors_.begin(), anchors_.end());
  const Echelon unloaded(std::move(balances), circuit.node_count());
  const std::vector<Residue> re = unloaded.null_vector(random_);
  const std::vector<Residue> im = unloaded.null_vector(random_);
  for (Index node = 0; node < circuit.node_count(); ++node) no_load_[node] = {re[node], im[node]};
}

// An ungrounded section can shift as a whole. Its shunts hold some mean of its voltages at zero,
// which is taken here over the windings in it.
void StructuralJacobian::find_floating(const std::vector<ExactRow>& balances) {
  const Index nodes = structure_->circuit.node_count();
  const Echelon held(balances, nodes);
  floating_ = held.free_columns();
  if (floating_.empty()) return;
  const std::vector<Residue> drift = held.null_vector(random_);
  DisjointSets sections(nodes);
  std::vector<Index> wound(nodes, kNone);
  const Lists<Entry>& incidence = structure_->branches.incidence;
  for (Index branch = 0; branch < incidence.size(); ++branch) {
    if (!topology_->conducts(branch)) continue;
    Index previous = kNone;
    for (const Entry& entry : incidence[branch]) {
      if (!drift[entry.at]) continue;
      if (previous != kNone) sections.merge(previous, entry.at);
      if (incidence[branch].size() > 2) wound[entry.at] = entry.at;
      previous = entry.at;
    }
  }
  for (const Index node : floating_) wound[node] = node;
  for (Index& node : wound) node = node == kNone ? kNone : sections.find(node);
  const Lists<Index> members = positions_by_key(wound, nodes);
  for (const Index node : floating_) {
    ExactRow& anchor = anchors_.emplace_back();
    for (const Index member : members[sections.find(node)])
      anchor.push_back({member, random_.next()});
  }
}

void StructuralJacobian::add_law(const Form& form) {
  project(laws_.emplace_back(), form, kOne);
  project(laws_.emplace_back(), form, kOne.times_j());
}

void StructuralJacobian::add_branch_current_law(Index branch_current) {
  const Branches& branches = structure_->branches;
  const BranchCurrents::Variable& own = structure_->branch_currents.all[branch_current];
  if (topology_->contact[branch_current] == Contact::open)
    add_law({{structure_->branch_current_unknown(branch_current), kOne}});
  if (topology_->contact[branch_current] != Contact::closed) return;
  Form drop;
  for (Index k = branches.incidence.start[own.branch]; k < branches.incidence.start[own.branch + 1];
       ++k)
    drop.push_back({branches.incidence.items[k].at, signed_one(branches.polarity[k])});
  const bool in_forest = own.child != kNone || own.breaker != kNone;
  if (!in_forest || !branches.negligible(own.branch))
    drop.push_back({structure_->branch_current_unknown(branch_current), admittance_[own.branch]});
  add_law(drop);
}

void StructuralJacobian::write_laws() {
  const Structure& structure = *structure_;
  const Branches& branches = structure.branches;
  std::vector<Form> balances(structure.circuit.node_count());
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    for (Index k = branches.incidence.start[branch]; k < branches.incidence.start[branch + 1]; ++k)
      add_branch_current(balances[branches.incidence.items[k].at], branch, branches.polarity[k]);
    if (const Index branch_current = structure.branch_currents.of_branch[branch];
        branch_current != kNone)
      add_branch_current_law(branch_current);
  }
  for (Index k = 0; k < count(floating_); ++k) {
    balances[floating_[k]].push_back({structure.unknown_count() + k, kOne});
    Form anchor;
    for (const Cell& cell : anchors_[k]) anchor.push_back({cell.column, {cell.value, {}}});
    add_law(anchor);
  }
  for (Index node = 0; node < structure.circuit.node_count(); ++node) {
    const Form drawn = expand({.site = Site::node, .current = node});
    balances[node].insert(balances[node].end(), drawn.begin(), drawn.end());
    add_law(topology_->live(node) == kNone ? Form{{node, kOne}} : balances[node]);
  }
  for (Index k = 0; k < count(structure.injections.all); ++k) {
    if (topology_->live(structure.injections.all[k].from) == kNone)
      add_law({{structure.injection_unknown(k), kOne}});
  }
  for (Index unknown = structure.parameter_unknown(0); unknown < structure.unknown_count();
       ++unknown)
    add_law({{unknown, kOne}});
}

void StructuralJacobian::add_branch_current(Form& form, Index branch, int sign) const {
  const Branches& branches = structure_->branches;
  if (const Index branch_current = structure_->branch_currents.of_branch[branch];
      branch_current != kNone) {
    form.push_back({structure_->branch_current_unknown(branch_current), signed_one(sign)});
    return;
  }
  for (Index k = branches.incidence.start[branch]; k < branches.incidence.start[branch + 1]; ++k) {
    form.push_back({branches.incidence.items[k].at,
                    admittance_[branch] * Residue::of_sign(sign * branches.polarity[k])});
  }
}

StructuralJacobian::Form StructuralJacobian::expand(const LinearForm& given) const {
  const PerUnitCircuit& circuit = structure_->circuit;
  const Branches& branches = structure_->branches;
  Form form;
  const auto add = [&](Index unknown, int sign) { form.push_back({unknown, signed_one(sign)}); };
  if (topology_->live(given.voltage.first) != kNone) add(given.voltage.first, 1);
  if (topology_->live(given.voltage.second) != kNone) add(given.voltage.second, -1);
  structure_->for_each_injection(given.site, given.current, add);
  if (given.site == Site::terminal &&
      topology_->live(circuit.terminal_node[given.current]) != kNone) {
    for (const Index entry : branches.entries_at_terminal[given.current])
      add_branch_current(form, branches.live_branch[circuit.entry_branch[entry]],
                         circuit.entry_polarity[entry]);
  }
  return form;
}

ComplexResidue StructuralJacobian::at_no_load(const Form& form) const {
  ComplexResidue total;
  for (const Weighted& term : form) total = total + term.weight * no_load_[term.unknown];
  return total;
}

ComplexResidue StructuralJacobian::under_load(const Form& form) const {
  ComplexResidue total;
  for (const Weighted& term : form) {
    const auto column = 2 * static_cast<std::size_t>(term.unknown);
    total = total + term.weight * ComplexResidue{loaded_[column], loaded_[column + 1]};
  }
  return total;
}

// Adds the part of the form along `direction`: Re(conj(direction) form).
void StructuralJacobian::project(ExactRow& row, const Form& form, ComplexResidue direction) {
  for (const Weighted& term : form) {
    const ComplexResidue slope = term.weight.conj() * direction;
    row.push_back({2 * term.unknown, slope.re});
    row.push_back({2 * term.unknown + 1, slope.im});
  }
}

// Adds the change of a voltage's angle.
void StructuralJacobian::add_turn(ExactRow& row, const Form& voltage, Residue scale) const {
  const ComplexResidue phasor = at_no_load(voltage);
  project(row, voltage, phasor.times_j() * (scale * phasor.norm().inverse()));
}

// The source phase that this voltage follows at no load, or else the voltage itself. Two readings
// of one current along a line must not seem to show the angle between their places.
StructuralJacobian::Form StructuralJacobian::turned_with(const Form& form) const {
  const ComplexResidue phasor = at_no_load(form);
  for (const Index node : topology_->reference_node) {
    const bool same = !(no_load_[node] - phasor) || !(no_load_[node] + phasor);
    if (same && topology_->island[node] == topology_->island[form[0].unknown])
      return {{node, kOne}};
  }
  return form;
}

// Voltages are taken at no load. Currents are zero there, so they are taken at a generic load.
ComplexResidue StructuralJacobian::value(const Term& term, bool is_flow) const {
  if (!term.is_product) return is_flow ? under_load(term.u) : at_no_load(term.u);
  return at_no_load(term.u) * (term.i_is_current ? under_load(term.i) : at_no_load(term.i)).conj();
}

// Adds the change of a term along `direction`. At no load, a power changes only with its current.
void StructuralJacobian::add_term(ExactRow& row, const Term& term, ComplexResidue direction) const {
  if (!term.i_is_current)
    project(row, term.u, term.is_product ? direction * at_no_load(term.i) : direction);
  if (term.is_product) project(row, term.i, direction.conj() * at_no_load(term.u));
}

ExactRow StructuralJacobian::row(Kind kind, std::span<const Index> items, bool turning) const {
  ExactRow row;
  if (!kind.quantity().counts_for_observability) return row;
  const PartTraits& part = kind.part();
  std::vector<Term> terms;
  ComplexResidue q = part.is_polar ? ComplexResidue{} : kOne;
  for (Index t = 0; t < term_count(kind, items); ++t) {
    const auto [u, i] = term_of(structure_->circuit, kind, items, t);
    terms.push_back(
        {expand(u), i ? expand(*i) : Form{}, i.has_value(), i && i->site != Site::none});
    if (part.is_polar) q = q + value(terms.back(), kind.is_flow());
  }
  for (const Term& term : terms) {
    const ComplexResidue along = kind.weighs_terms() ? value(term, kind.is_flow()) : q;
    add_term(row, term, part.in_quadrature ? along.times_j() : along);
  }
  if (turning && q && kind.is_absolute_angle() && kind.is_flow()) {
    const Form voltage = expand({.voltage = structure_->circuit.nodes_at(kind.site(), items[0])});
    add_turn(row, turned_with(voltage), q.norm());
  }
  return row;
}

}  // namespace gridlens
