#include "gridlens/solvers/decoupled/half.hpp"

#include "gridlens/solvers/regularization.hpp"

namespace gridlens {
namespace {

constexpr double kLeastSine = 0.1;     // a branch with no reactance would be open, or far too stiff
constexpr double kFinestShare = 1e-5;  // of a voltmeter's sigma: the least that a row has in a step
constexpr double kSourceShare = 1e8;   // of the regularization: a source balances the rest
// The least variance of a power in a step, as a share of the regularization. A heavier row would
// round the regularization away. With no losses a source's balance follows from the others, so it
// cannot be exact either.
constexpr double kLeastShare = 1e-12;

// The side of a branch whose flow is all that a reading depends on, or else kNone.
Index sole_side(const Structure& structure, const Mesh& mesh, Index reading) {
  const auto items = structure.readings.items[reading];
  if (structure.readings.kind[reading].site() != Site::terminal || items.size() != 1) return kNone;
  const auto sides = mesh.sides_at_terminal[items[0]];
  const auto entries = structure.branches.entries_at_terminal[items[0]];
  return sides.size() == 1 && entries.size() == 1 ? sides[0] : kNone;
}

}  // namespace

Half::Half(Side which, const Topology& topology, const Mesh& mesh, const CombinedReadings& combined,
           Complex rotation, double regularization_in)
    : side(which),
      axis(std::conj(rotation) * (side == kActive ? Complex{1, 0} : Complex{0, 1})),
      regularization(regularization_in),
      variance(topology.model->layout.size()),
      step_variance(variance.size()),
      free(variance.size()),
      rotation_(rotation),
      least_variance_(kLeastShare * initial_regularization(topology.model->structure)) {
  lines.reserve(mesh.branches.size());
  for (const auto& [from, to, ratio, y] : mesh.branches)
    lines.push_back({from, to, ratio, axis * y, 1 / reactance(1.0 / y)});
  for (const Complex y : mesh.node_shunt) shunt.push_back(of(std::conj(y)));
  add_nodes(topology, combined);
  add_branch_currents(*topology.model);
  add_breakers(topology);
  add_rows(topology, mesh, combined, false);
  voltage_rows = count(rows);
  add_rows(topology, mesh, combined, true);
}

// The active half takes the susceptance and the reactive one the reactance. Solved alternately,
// they then make up for the resistance that both leave out.
double Half::reactance(Complex impedance) const {
  const Complex z = impedance * rotation_;
  const double size = std::sqrt(squared(z));
  if (size == 0) return 0;
  const double sine = std::copysign(std::max(std::abs(z.imag()) / size, kLeastSine), z.imag());
  return side == kActive ? size / sine : size * sine;
}

// The variance along the axis. A P or Q that is perpendicular to it may be unmetered.
double Half::along_axis(Complex variances) const {
  const auto share = [](double along, double of) { return along == 0 ? 0 : squared(along) * of; };
  return share(axis.real(), variances.real()) + share(axis.imag(), variances.imag());
}

void Half::set_free(Index equation, double step) {
  free[equation] = 1;
  variance[equation] = step_variance[equation] = step;
}

void Half::add_nodes(const Topology& topology, const CombinedReadings& combined) {
  const Model& model = *topology.model;
  std::vector<bool> source(variance.size());
  for (const Index injection : topology.source_injections)
    source[model.direct.all[injection].from] = true;
  for (Index k = 0; k < count(variance); ++k) {
    if (model.layout.kind[k] != Layout::kVoltage) continue;
    if (topology.variable_island[k] == kNone) {
      coefficients.push_back({k, k, 1});
    } else if (const double read = along_axis(combined.nodes[k].variance); read < kInfinity) {
      variance[k] = read;
      step_variance[k] = std::max(read, source[k] ? least_variance_ : 0);
    } else {
      set_free(k, source[k] ? kSourceShare * regularization : regularization);
      if (!source[k]) regularized.push_back(k);
    }
  }
  for (Index k = 0; k < model.structure.injections.size(); ++k) {
    const Injection& injection = model.structure.injections[k];
    const Index own = model.layout.variable(model.structure.injection_unknown(k));
    if (injection.coupled) coefficients.push_back({model.layout.variable(injection.from), own, 1});
  }
  unconstrained = model.layout.unconstrained;
  for (const Index k : unconstrained) set_free(k, 1);
}

void Half::add_branch_currents(const Model& model) {
  for (Index k = 0; k < count(model.structure.branch_currents); ++k) {
    const BranchCurrent& current = model.structure.branch_currents[k];
    const auto nodes = model.structure.nodes_of_current(k);
    const Index own = model.current_variable(k);
    coefficients.push_back({model.layout.variable(nodes[0].at), own, 1});
    coefficients.push_back({model.layout.variable(nodes[1].at), own, -1});
    if (!current.deferred && !current.in_ideal_loop) add_drop(model, k);
  }
}

void Half::add_drop(const Model& model, Index k) {
  const auto nodes = model.structure.nodes_of_current(k);
  const Index own = model.current_variable(k);
  const Complex z = model.structure.branches.z_row(model.structure.branch_currents[k].branch)[0];
  const Index a = model.layout.variable(nodes[0].at), b = model.layout.variable(nodes[1].at);
  coefficients.insert(coefficients.end(), {{own, a, 1}, {own, b, -1}, {own, own, -reactance(z)}});
}

void Half::add_breakers(const Topology& topology) {
  const Model& model = *topology.model;
  DeviceEquations statuses(model);
  statuses.load(topology, regularization);
  for (Index k = 0; k < count(model.devices.rows); ++k) {
    const Index own = model.devices.rows[k].variable;
    const auto& status = statuses.row(k);
    variance[own] = step_variance[own] = status.variance;
    if (status.contact >= Contact::unknown) {
      unconstrained.push_back(own);
      set_free(own, status.contact == Contact::unknown ? 1 : status.variance);
    }
    if (status.contact == Contact::feeding) regularized.push_back(own);
    if (status.contact == Contact::open) coefficients.push_back({own, own, 1});
    if (status.contact == Contact::open || status.contact == Contact::unknown) continue;
    add_drop(model, model.devices.rows[k].current);
    const auto nodes = model.devices.nodes[k];
    surrogates.push_back({own, nodes.front().at, nodes.back().at, status.admittance});
  }
}

void Half::add_rows(const Topology& topology, const Mesh& mesh, const CombinedReadings& combined,
                    bool powers) {
  const Model& model = *topology.model;
  for (Index m = 0; m < count(combined.functions); ++m) {
    const MeasurementFunctions::Function& function = model.functions.all[m];
    if (function.kind.is_flow() != powers || !topology.is_live(function.node)) continue;
    const Complex both = combined.functions[m].variance;
    const double read = powers ? along_axis(both) : side == kActive ? both.real() : both.imag();
    if (read == kInfinity) continue;
    const double least = squared(kFinestShare * model.structure.typical.voltage * function.size);
    const double finest = std::max(least, powers ? least_variance_ : 0);
    const Index reading = model.functions.row_reading[function.first_row];
    if (const Index at = sole_side(model.structure, mesh, reading); at != kNone && read >= finest) {
      const Complex y = mesh.terminal_shunt[model.structure.readings.items[reading][0]];
      lines[at / 2].flows[at % 2] = {1 / read, of(std::conj(y))};
      metered_sides.emplace_back(at, m);
      continue;
    }
    const Index node = model.layout.variable(function.node);
    if (powers) {
      add_slopes(model, mesh, reading);
    } else {
      slopes.items.push_back({node, 1});
    }
    slopes.close();
    if (read < finest) capped.push_back(count(rows));
    rows.push_back({m, node, read, 1 / std::max(read, finest)});
  }
}

void Half::add_slopes(const Model& model, const Mesh& mesh, Index reading) {
  const Structure& structure = model.structure;
  const auto add = [&](Index unknown, double value) {
    slopes.items.push_back({model.layout.variable(unknown), value});
  };
  const auto add_terminal = [&](Index terminal) {
    for (const Index at : mesh.sides_at_terminal[terminal]) {
      const Line& line = lines[at / 2];
      const double slope = at % 2 == 0 ? line.susceptance : -line.susceptance;
      slopes.items.insert(slopes.items.end(), {{line.from, slope}, {line.to, -slope}});
    }
    for (const Index entry : structure.branches.entries_at_terminal[terminal]) {
      const Index branch = structure.branches.of_entry[entry];
      if (branch == kNone || structure.current_index[branch] == kNone) continue;
      const Index from = structure.branches.incidence[branch][0].at;
      add(structure.current_of_branch(branch),
          from == structure.circuit.terminal_node[terminal] ? 1 : -1);
    }
  };
  const Site site = structure.readings.kind[reading].site();
  for (const Index item : structure.readings.items[reading]) {
    if (site == Site::terminal) add_terminal(item);
    structure.for_each_injection(site, item, [&](Index unknown, int /*sign*/) { add(unknown, 1); });
  }
}

}  // namespace gridlens
