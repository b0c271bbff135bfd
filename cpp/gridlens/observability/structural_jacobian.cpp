#include "gridlens/observability/structural_jacobian.hpp"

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
  write_constraints();
  const auto needs_direction = [](Kind kind) { return kind.first_stage() == Stage::exact; };
  if (std::ranges::any_of(structure.readings.kind, needs_direction))
    loaded_ = Echelon(constraints_, column_count()).null_vector(random_);
}

void StructuralJacobian::find_no_load_voltages() {
  const PerUnitCircuit& circuit = structure_->circuit;
  const Branches& branches = structure_->branches;
  std::vector<ExactRow> balances(circuit.node_count());
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    if (!topology_->conducts(branch)) continue;
    const auto nodes = branches.incidence[branch];
    const auto polarity = branches.polarity[branch];
    for (Index i = 0; i < count(nodes); ++i) {
      for (Index j = 0; j < count(nodes); ++j) {
        const Residue sign = Residue::of_sign(polarity[i] * polarity[j]);
        balances[nodes[i].at].push_back({nodes[j].at, admittance_[branch].im * sign});
      }
    }
  }
  for (Index node = 0; node < circuit.node_count(); ++node) {
    if (!topology_->is_live(node)) balances[node] = {{node, {1}}};
  }
  for (const Index node : topology_->reference_node) balances[node] = {{node, {1}}};
  find_floating(balances);
  for (const Index node : topology_->reference_node) balances[node].clear();
  balances.insert(balances.end(), groundings_.begin(), groundings_.end());
  const Echelon unloaded(std::move(balances), circuit.node_count());
  const std::vector<Residue> re = unloaded.null_vector(random_);
  const std::vector<Residue> im = unloaded.null_vector(random_);
  for (Index node = 0; node < circuit.node_count(); ++node) no_load_[node] = {re[node], im[node]};
}

// An ungrounded section can shift as a whole. Its shunts hold some mean of its voltages at zero,
// which is taken here over the windings in it.
void StructuralJacobian::find_floating(const std::vector<ExactRow>& balances) {
  const Index nodes = structure_->circuit.node_count();
  const Echelon supplied(balances, nodes);
  floating_ = supplied.free_columns();
  if (floating_.empty()) return;
  const std::vector<Residue> drift = supplied.null_vector(random_);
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
    ExactRow& grounding = groundings_.emplace_back();
    for (const Index member : members[sections.find(node)])
      grounding.push_back({member, random_.next()});
  }
}

void StructuralJacobian::constrain(const Form& form) {
  project(constraints_.emplace_back(), form, kOne);
  project(constraints_.emplace_back(), form, kOne.times_j());
}

void StructuralJacobian::add_drop(Form& form, Index branch, ComplexResidue factor) const {
  const auto nodes = structure_->branches.incidence[branch];
  const auto polarity = structure_->branches.polarity[branch];
  for (Index k = 0; k < count(nodes); ++k)
    form.push_back({nodes[k].at, factor * Residue::of_sign(polarity[k])});
}

void StructuralJacobian::constrain_branch_current(Index k) {
  const BranchCurrent& own = structure_->branch_currents[k];
  if (topology_->contact[k] == Contact::open) constrain({{structure_->current_unknown(k), kOne}});
  if (topology_->contact[k] != Contact::closed) return;
  Form drop;
  add_drop(drop, own.branch, kOne);
  const bool in_forest = own.child != kNone || own.breaker != kNone;
  if (!in_forest || !structure_->branches.negligible(own.branch))
    drop.push_back({structure_->current_unknown(k), admittance_[own.branch]});
  constrain(drop);
}

void StructuralJacobian::write_constraints() {
  const Structure& structure = *structure_;
  const Branches& branches = structure.branches;
  std::vector<Form> balances(structure.circuit.node_count());
  for (Index branch = 0; branch < branches.branch_count(); ++branch) {
    const auto nodes = branches.incidence[branch];
    for (Index k = 0; k < count(nodes); ++k)
      add_branch_current(balances[nodes[k].at], branch, branches.polarity[branch][k]);
    if (const Index k = structure.current_index[branch]; k != kNone) constrain_branch_current(k);
  }
  for (Index k = 0; k < count(floating_); ++k) {
    balances[floating_[k]].push_back({structure.unknown_count() + k, kOne});
    Form grounding;
    for (const Cell& cell : groundings_[k]) grounding.push_back({cell.column, {cell.value, {}}});
    constrain(grounding);
  }
  for (Index node = 0; node < structure.circuit.node_count(); ++node) {
    const Form drawn = expand({.site = Site::node, .current = node});
    balances[node].insert(balances[node].end(), drawn.begin(), drawn.end());
    constrain(topology_->is_live(node) ? balances[node] : Form{{node, kOne}});
  }
  for (Index k = 0; k < structure.injections.size(); ++k) {
    if (!topology_->is_live(structure.injections[k].from))
      constrain({{structure.injection_unknown(k), kOne}});
  }
  for (Index k = structure.parameter_unknown(0); k < structure.unknown_count(); ++k)
    constrain({{k, kOne}});
}

void StructuralJacobian::add_branch_current(Form& form, Index branch, int sign) const {
  if (const Index current = structure_->current_of_branch(branch); current != kNone) {
    form.push_back({current, signed_one(sign)});
  } else {
    add_drop(form, branch, admittance_[branch] * Residue::of_sign(sign));
  }
}

StructuralJacobian::Form StructuralJacobian::expand(const LinearForm& given) const {
  const PerUnitCircuit& circuit = structure_->circuit;
  const Branches& branches = structure_->branches;
  Form form;
  const auto add = [&](Index unknown, int sign) { form.push_back({unknown, signed_one(sign)}); };
  if (topology_->is_live(given.voltage.first)) add(given.voltage.first, 1);
  if (topology_->is_live(given.voltage.second)) add(given.voltage.second, -1);
  structure_->for_each_injection(given.site, given.current, add);
  if (given.site == Site::terminal && topology_->is_live(circuit.terminal_node[given.current])) {
    for (const Index entry : branches.entries_at_terminal[given.current])
      add_branch_current(form, branches.of_entry[entry], circuit.entry_polarity[entry]);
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

// Adds the component of the form along `direction`: Re(conj(direction) form).
void StructuralJacobian::project(ExactRow& row, const Form& form, ComplexResidue direction) {
  for (const Weighted& term : form) {
    const ComplexResidue slope = term.weight.conj() * direction;
    row.push_back({2 * term.unknown, slope.re});
    row.push_back({2 * term.unknown + 1, slope.im});
  }
}

// Adds the change of a voltage's angle.
void StructuralJacobian::add_angle(ExactRow& row, const Form& voltage, Residue scale) const {
  const ComplexResidue phasor = at_no_load(voltage);
  project(row, voltage, phasor.times_j() * (scale * phasor.norm().inverse()));
}

// The source phase that equals this voltage at no load, up to sign, or else the voltage itself.
// Otherwise two readings of one current along a line would seem to give the angle between them.
StructuralJacobian::Form StructuralJacobian::source_phase_of(const Form& form) const {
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

ExactRow StructuralJacobian::row(Kind kind, std::span<const Index> items,
                                 bool with_rotation) const {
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
  if (with_rotation && q && kind.is_absolute_angle() && kind.is_flow()) {
    const Form voltage = expand({.voltage = structure_->circuit.nodes_at(kind.site(), items[0])});
    add_angle(row, source_phase_of(voltage), q.norm());
  }
  return row;
}

}  // namespace gridlens
