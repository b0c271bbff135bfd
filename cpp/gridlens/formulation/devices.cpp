#include "gridlens/formulation/devices.hpp"

namespace gridlens {
namespace {

// The surrogate admittance over the ratio of typical power and voltage sigmas. A smaller one turns
// unmetered powers into large voltages that must cancel, and a larger one magnifies the rounding
// error of the multipliers.
constexpr double kSurrogateRatio = 1e3;
// That error grows as the fourth power of the same ratio for the finest meter, such as one on an
// idle bay, and can make a status look unchecked. So that ratio is bounded too, within reason.
constexpr double kMostRatioToFinest = 2e3;
constexpr double kLeastSurrogateRatio = 30;

double surrogate(const Structure& structure) {
  const Structure::Typical& typical = structure.typical;
  if (typical.power == 0) return kSurrogateRatio;
  const double ratio = std::clamp(kMostRatioToFinest * typical.finest_power / typical.power,
                                  kLeastSurrogateRatio, kSurrogateRatio);
  return std::clamp(ratio * typical.power / typical.voltage, 1.0, 1e4);
}

Devices::Term as_term(const ScaledTerm& term, const Structure& structure, const Layout& layout) {
  return {layout.variable(structure.operand_of(term)), term.weight,
          layout.variable(structure.parameter_unknown(term.parameter)), term.power};
}

}  // namespace

Devices::Devices(const Structure& structure, const Layout& layout) {
  for (Index extra = 0; extra < count(structure.parameters.terminals); ++extra)
    add_extra(structure, layout, extra);
  const auto& currents = structure.branch_currents;
  std::vector<Index> deferred(currents.size(), kNone);
  for (Index k = 0; k < count(currents); ++k) {
    if (currents[k].deferred) deferred[k] = layout.variable(structure.current_unknown(k));
  }
  for (const Index k : positions_by_key(deferred, layout.size()).items)
    add_branch_current(structure, layout, k);
  for (Index k = 0; k < structure.parameters.size(); ++k) {
    if (structure.parameters.node[k] != kNone)
      parameters.push_back(layout.variable(structure.parameter_unknown(k)));
  }
  locate(layout);
}

// The row is the branch's N V - Z I.
void Devices::add_branch_current(const Structure& structure, const Layout& layout, Index current) {
  const Branches& branches = structure.branches;
  const Index branch = structure.branch_currents[current].branch;
  const Index own_variable = layout.variable(structure.current_unknown(current));
  const double y = std::min(branches.block(branch).largest_admittance, surrogate(structure));
  rows.push_back({own_variable, current, structure.branch_currents[current].breaker, y, 0});
  for (const auto& [node, weight] : branches.incidence[branch]) {
    const Index variable = layout.variable(node);
    terms.items.push_back({variable, weight});
    const auto own = std::span(nodes.items).subspan(nodes.start.back());
    if (const auto same = std::ranges::find(own, variable, &Entry::at); same != own.end()) {
      same->weight += weight;
    } else {
      nodes.items.push_back({variable, weight});
    }
  }
  Index other = branches.block(branch).first;
  for (const Complex z : branches.z_row(branch)) {
    const Index variable = layout.variable(structure.current_of_branch(other++));
    if (z != 0.0) terms.items.push_back({variable, -z});
  }
  const auto own = std::span(terms.items).subspan(terms.start.back());
  for (const Index k : structure.parameters.of_branch(branch)) {
    const Term scaled = as_term(structure.parameters.terms[k], structure, layout);
    const auto unscaled = std::ranges::find_if(own, [&](const Term& term) {
      return term.at == scaled.at && term.weight == scaled.weight && term.parameter == kNone;
    });
    if (unscaled != own.end()) *unscaled = scaled;
  }
  nodes.close();
  terms.close();
}

// The row is the extra current, less each scaled term's excess over its unscaled value.
void Devices::add_extra(const Structure& structure, const Layout& layout, Index extra) {
  const Index node = structure.circuit.terminal_node[structure.parameters.terminals[extra]];
  const Index own = layout.variable(structure.extra_unknown(extra));
  rows.push_back({own, kNone, kNone, 0, 0});
  nodes.items.push_back({layout.variable(node), 1});
  terms.items.push_back({own, 1});
  for (const Index k : structure.parameters.of_extra[extra]) {
    const Term scaled = as_term(structure.parameters.terms[k], structure, layout);
    if (scaled.at == kNone || scaled.weight == 0.0) continue;
    terms.items.push_back({scaled.at, scaled.weight});
    terms.items.push_back({scaled.at, -scaled.weight, scaled.parameter, scaled.power});
  }
  nodes.close();
  terms.close();
}

void Devices::locate(const Layout& layout) {
  const auto place = [&](Index i, Index j) { places.push_back(layout.jacobian(i, j)); };
  const auto place_terms = [&](Index equation, Index row) {
    for (const Term& term : terms[row]) {
      place(equation, term.at);
      if (term.parameter != kNone) place(equation, term.parameter);
    }
  };
  for (Index k = 0; k < count(rows); ++k) {
    rows[k].first_place = count(places);
    for (const Entry& node : nodes[k]) place(node.at, rows[k].variable);
    place_terms(rows[k].variable, k);
    if (rows[k].current == kNone) continue;
    for (const Entry& node : nodes[k]) place_terms(node.at, k);
  }
}

}  // namespace gridlens
