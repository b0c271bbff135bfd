#include "gridlens/formulation/topology.hpp"

#include <stdexcept>

#include "gridlens/disjoint_sets.hpp"

namespace gridlens {
namespace {

Statuses all_closed(const PerUnitCircuit& circuit) {
  return {std::vector(circuit.breaker_branch.size(), Contact::closed), circuit.island,
          circuit.reference_node};
}

bool fits(const PerUnitCircuit& circuit, const Statuses& statuses) {
  const Index nodes = circuit.node_count();
  if (statuses.contact.size() != circuit.breaker_branch.size() || count(statuses.island) != nodes)
    return false;
  std::vector<bool> offered(nodes);
  std::vector<bool> supplied(nodes);
  for (const Index node : circuit.reference_node) offered[node] = true;
  for (Index node = 0; node < nodes; ++node) {
    const Index island = statuses.island[node];
    if (island != kNone && (island < 0 || island >= nodes || !circuit.is_live(node))) return false;
  }
  for (const Index node : statuses.reference_node) {
    if (node < 0 || node >= nodes || !offered[node] || statuses.island[node] == kNone) return false;
    offered[node] = false;
    supplied[statuses.island[node]] = true;
  }
  return std::ranges::all_of(statuses.island, [&](Index k) { return k == kNone || supplied[k]; }) &&
         std::ranges::all_of(statuses.contact, [](Contact c) { return c <= Contact::feeding; });
}

}  // namespace

Topology::Topology(const Model& of) : Topology(of, all_closed(of.structure.circuit)) {}

Topology::Topology(const Model& of, Statuses statuses) : model(&of) {
  for (const Reduction::Conductor& gone : model->structure.reduction.conductors()) {
    if (gone.node < count(statuses.island)) statuses.island[gone.node] = kNone;
  }
  if (!fits(model->structure.circuit, statuses)) throw std::invalid_argument("invalid statuses");
  island = std::move(statuses.island);
  reference_node = std::move(statuses.reference_node);
  for (const Index k : island) island_count = std::max(island_count, k + 1);
  choose_references();
  set_contacts(statuses.contact);
  place_variables();
  place_functions();
}

void Topology::choose_references() {
  const Structure& structure = model->structure;
  std::vector<bool> chosen(island.size());
  for (const Index node : std::exchange(reference_node, {})) chosen[node] = true;
  for (Index k = 0; k < count(structure.circuit.reference_node); ++k) {
    if (!chosen[structure.circuit.reference_node[k]]) continue;
    reference_node.push_back(structure.circuit.reference_node[k]);
    reference_voltage.push_back(structure.circuit.reference_voltage[k]);
  }
  for (const Structure::Reference& reference : structure.references) {
    const auto nodes = structure.readings.items[reference.reading];
    const Index a = nodes.front(), b = nodes.back();
    if (chosen[a] && chosen[b] && island[a] == island[b]) references.push_back(reference);
  }
  for (Index k = 0; k < count(model->direct.origin); ++k) {
    const Injection& injection = structure.injections[model->direct.origin[k]];
    if (!is_live(injection.from)) dead_injections.push_back(k);
    if (chosen[injection.from] && injection.to == kNone) source_injections.push_back(k);
  }
}

// In a loop of closed breakers, the equation of the one that is eliminated last is redundant.
void Topology::set_contacts(std::span<const Contact> breakers) {
  const Structure& structure = model->structure;
  const Index ground = structure.circuit.node_count();
  DisjointSets joined(breakers.empty() ? 0 : ground + 1);
  const auto closes_a_loop = [&](Index branch) {
    const auto nodes = structure.branches.incidence[branch];
    if (breakers.empty() || nodes.size() > 2 || !structure.branches.negligible(branch))
      return false;
    const Index a = joined.find(nodes[0].at);
    const Index b = joined.find(nodes.size() == 2 ? nodes[1].at : ground);
    joined.merge(a, b);
    return a == b;
  };
  for (const BranchCurrent& current : structure.branch_currents) {
    const auto alive = [&](Entry entry) { return is_live(entry.at); };
    const Contact given = current.breaker != kNone ? breakers[current.breaker]
                          : current.in_ideal_loop  ? Contact::unknown
                                                   : Contact::closed;
    const auto nodes = structure.branches.incidence[current.branch];
    contact.push_back(std::ranges::all_of(nodes, alive) ? given : Contact::open);
    if (!current.deferred && contact.back() == Contact::closed) closes_a_loop(current.branch);
  }
  for (const Devices::Row& row : model->devices.rows) {
    if (row.breaker == kNone || contact[row.current] != Contact::closed) continue;
    if (closes_a_loop(structure.branch_currents[row.current].branch))
      contact[row.current] = Contact::unknown;
  }
  for (const Contact status : contact) free_count += status >= Contact::unknown ? 1 : 0;
  for (const Injection& injection : structure.injections.all)
    free_count += is_live(injection.from) ? 1 : 0;
}

void Topology::place_variables() {
  const Structure& structure = model->structure;
  variable_island.assign(model->layout.size(), kNone);
  const auto place = [&](Index unknown, Index node) {
    const Index variable = model->layout.variable(unknown);
    if (variable == kNone) return;
    variable_island[variable] = island[node];
    if (island[node] != kNone) return;
    dead_variables.push_back(variable);
    if (unknown == node) dead_nodes.push_back(variable);
  };
  for (Index node = 0; node < count(island); ++node) place(node, node);
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    const auto nodes = structure.nodes_of_current(k);
    // A breaker beside a dead section keeps its equation, whose multiplier tests its status.
    place(structure.current_unknown(k),
          is_live(nodes.front().at) ? nodes.front().at : nodes.back().at);
  }
  for (Index k = 0; k < structure.injections.size(); ++k)
    place(structure.injection_unknown(k), structure.injections[k].from);
  const std::vector<Index>& terminals = structure.parameters.terminals;
  for (Index k = 0; k < count(terminals); ++k)
    place(structure.extra_unknown(k), structure.circuit.terminal_node[terminals[k]]);
}

void Topology::place_functions() {
  const MeasurementFunctions& functions = model->functions;
  std::vector<bool> zero(model->layout.size());
  for (const Index variable : dead_variables) zero[variable] = true;
  for (const Devices::Row& row : model->devices.rows) {
    if (row.current != kNone && contact[row.current] == Contact::open) zero[row.variable] = true;
  }
  function_island.reserve(functions.all.size());
  for (Index m = 0; m < count(functions.all); ++m) {
    const MeasurementFunctions::Function& function = functions.all[m];
    const bool inert = std::ranges::all_of(functions.supports[m], [&](Index k) { return zero[k]; });
    function_island.push_back(inert ? kNone : island_of(function.node));
    if (function_island[m] != kNone) continue;
    for (const Index k : functions.readings_of(function)) {
      if (model->structure.readings.kind[k].is_angle()) dead_angles.push_back(k);
    }
  }
}

}  // namespace gridlens
