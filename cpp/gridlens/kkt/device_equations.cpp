#include "gridlens/kkt/device_equations.hpp"

namespace gridlens {
namespace {

constexpr double kFeedingVariance = 100;     // regularizes the voltage across a feeding breaker
constexpr double kParameterVariance = 1e6;   // regularizes a parameter whose readings are missing
constexpr double kMostAddedVariance = 1e-2;  // to a balance by a status, over the regularization
constexpr double kLeastInformation = 1;      // about a voltage, in per unit: less is no check

}  // namespace

void DeviceEquations::load(const Topology& topology, double regularization) {
  topology_ = &topology;
  regularization_ = regularization;
  rows_.clear();
  const double reported = squared(model_->structure.circuit.status_sigma);
  for (Index k = 0; k < count(devices_->rows); ++k) {
    const Devices::Row& row = devices_->rows[k];
    const auto alive = [&](Entry node) { return topology.variable_island[node.at] != kNone; };
    const bool soft = row.breaker != kNone && std::ranges::all_of(devices_->nodes[k], alive);
    Row& now =
        rows_.emplace_back(row.current == kNone ? Contact::closed : topology.contact[row.current],
                           row.admittance, soft ? reported : 0);
    if (now.contact == Contact::feeding) {
      now.variance = kFeedingVariance;
      now.admittance = std::sqrt(regularization / kFeedingVariance);
    } else if (now.contact != Contact::closed) {
      now.admittance = 0;
    } else if (now.variance > 0) {
      now.admittance =
          std::min(now.admittance, std::sqrt(kMostAddedVariance * regularization / now.variance));
    }
  }
}

void DeviceEquations::multiply(const Quad* state, Quad* rhs) const {
  for (Index k = 0; k < count(devices_->rows); ++k) {
    const Index own = devices_->rows[k].variable;
    for (const Entry& node : devices_->nodes[k]) {
      rhs[node.at].multiplier -= std::conj(node.weight) * state[own].value;
      rhs[own].value -= node.weight * state[node.at].multiplier;
    }
  }
}

inline DeviceEquations::Slopes DeviceEquations::slopes(const Devices::Term& term,
                                                       const Quad* state) {
  if (term.parameter == kNone) return {term.weight, 0};
  const Complex x = state[term.at].value;
  const double factor = 1 + state[term.parameter].value.real();
  if (term.power == 1) return {term.weight * factor, term.weight * x};
  const Complex weight = term.weight / (term.power == -1 ? factor : squared(factor));
  return {weight, weight * x * (term.power / factor)};
}

Complex DeviceEquations::value(Index row, const Quad* state) const {
  if (rows_[row].contact == Contact::open) return state[devices_->rows[row].variable].value;
  Complex total = 0;
  if (rows_[row].contact != Contact::closed) return total;
  for (const Devices::Term& term : devices_->terms[row])
    total += slopes(term, state).by_variable * state[term.at].value;
  return total;
}

void DeviceEquations::assemble(const Quad* state, Quad* rhs, Block* blocks) const {
  for (Index k = 0; k < count(rows_); ++k) {
    if (blocks != nullptr) stamp(k, state, blocks);
    if (rows_[k].contact == Contact::unknown) continue;
    const Index own = devices_->rows[k].variable;
    const Complex l = state[own].multiplier;
    rhs[own].multiplier -= value(k, state) - rows_[k].variance * l;
    if (rows_[k].contact == Contact::open) {
      rhs[own].value -= l;
      continue;
    }
    for (const Devices::Term& term : devices_->terms[k]) {
      const Slopes slope = slopes(term, state);
      rhs[term.at].value -= std::conj(slope.by_variable) * l;
      if (term.parameter != kNone) rhs[term.parameter].value -= dot(slope.by_parameter, l);
    }
  }
  if (blocks == nullptr) return;
  const Layout& layout = model_->layout;
  for (const Index parameter : devices_->parameters) {
    layout.pattern.gain(parameter, parameter).add(blocks, {{1 / kParameterVariance, 0}, {0, 1}});
    layout.pattern.covariance(parameter, parameter).add(blocks, scaling(-1));
  }
  for (const Index node : topology_->dead_nodes)
    layout.jacobian(node, node).add(blocks, scaling(1));
}

void DeviceEquations::add_curvature(const Quad* state, Block* blocks) const {
  const Pattern& pattern = model_->layout.pattern;
  for (Index k = 0; k < count(rows_); ++k) {
    if (rows_[k].contact != Contact::closed) continue;
    const Complex l = state[devices_->rows[k].variable].multiplier;
    for (const Devices::Term& term : devices_->terms[k]) {
      if (term.parameter == kNone) continue;
      const double factor = 1 + state[term.parameter].value.real();
      const Slopes slope = slopes(term, state);
      const Complex mixed =
          term.power == 1 ? term.weight : slope.by_variable * (term.power / factor);
      const double own =
          term.power == 1 ? 0 : dot(slope.by_parameter, l) * (term.power - 1) / factor;
      pattern.gain(term.at, term.parameter).add(blocks, {std::conj(mixed) * l, 0});
      pattern.gain(term.parameter, term.parameter).add(blocks, {own, 0});
    }
  }
}

void DeviceEquations::stamp(Index row, const Quad* state, Block* blocks) const {
  const Pattern& pattern = model_->layout.pattern;
  const Row& now = rows_[row];
  const Index own = devices_->rows[row].variable;
  const Place* place = &devices_->places[devices_->rows[row].first_place];
  for (const Entry& node : devices_->nodes[row])
    (place++)->add(blocks, scaling(std::conj(node.weight)));
  if (now.contact >= Contact::unknown)
    pattern.gain(own, own).add(blocks, scaling(1 / regularization_));
  if (now.contact == Contact::unknown) {
    pattern.covariance(own, own).add(blocks, scaling(-1));
    return;
  }
  if (now.variance > 0) stamp_variance(row, blocks);
  if (now.contact == Contact::open) {
    pattern.jacobian(own, own).add(blocks, scaling(1));
    return;
  }
  const auto stamp_terms = [&](Complex times) {
    for (const Devices::Term& term : devices_->terms[row]) {
      const Slopes slope = slopes(term, state);
      (place++)->add(blocks, scaling(times * slope.by_variable));
      if (term.parameter != kNone) (place++)->add(blocks, {times * slope.by_parameter, 0});
    }
  };
  stamp_terms(1);
  if (now.admittance == 0) return;
  for (const Entry& node : devices_->nodes[row])
    stamp_terms(now.admittance * std::conj(node.weight));
}

void DeviceEquations::stamp_variance(Index row, Block* blocks) const {
  const Layout& layout = model_->layout;
  const Index own = devices_->rows[row].variable;
  const auto nodes = devices_->nodes[row];
  const double y = rows_[row].admittance;
  layout.pattern.covariance(own, own).add(blocks, scaling(-rows_[row].variance));
  for (std::size_t a = 0; a < nodes.size(); ++a) {
    const Complex share = -rows_[row].variance * y * std::conj(nodes[a].weight);
    layout.pattern.covariance(layout.row_of[nodes[a].at], own).add(blocks, scaling(share));
    for (const Entry& other : nodes.first(a + 1)) {
      layout.covariance(nodes[a].at, other.at).add(blocks, scaling(share * y * other.weight));
    }
  }
}

void DeviceEquations::before_solve(Quad* rhs) const {
  for (Index k = 0; k < count(rows_); ++k) {
    const Complex added = rows_[k].admittance * rhs[devices_->rows[k].variable].multiplier;
    for (const Entry& node : devices_->nodes[k])
      rhs[node.at].multiplier += std::conj(node.weight) * added;
  }
}

void DeviceEquations::after_solve(Quad* step) const {
  for (const Index variable : topology_->dead_variables) step[variable] = {};
  for (Index k = 0; k < count(rows_); ++k) {
    Complex across = 0;
    for (const Entry& node : devices_->nodes[k]) across += node.weight * step[node.at].multiplier;
    step[devices_->rows[k].variable].multiplier += rows_[k].admittance * across;
  }
}

double DeviceEquations::objective(const Quad* state) const {
  double total = 0;
  for (Index k = 0; k < count(rows_); ++k) {
    if (rows_[k].variance > 0) total += squared(value(k, state)) / rows_[k].variance;
  }
  return total;
}

double DeviceEquations::status_product(const Quad* a, const Quad* b) const {
  double total = 0;
  for (Index k = 0; k < count(rows_); ++k) {
    const Index own = devices_->rows[k].variable;
    total += rows_[k].variance * dot(a[own].multiplier, b[own].multiplier);
  }
  return total;
}

Tile DeviceEquations::covariance(Index row, const Block* inverse) const {
  const Layout& layout = model_->layout;
  const Row& now = rows_[row];
  const Index own = devices_->rows[row].variable;
  if (now.contact >= Contact::unknown || topology_->variable_island[own] == kNone) return {};
  const auto between = [&](Index i, Index j) { return -layout.covariance(i, j).read(inverse); };
  Tile total = between(own, own);
  for (const Entry& a : devices_->nodes[row]) {
    const Tile left = scaling(now.admittance * a.weight);
    const Tile mixed = left * between(a.at, own);
    total = total + mixed + mixed.transposed();
    for (const Entry& b : devices_->nodes[row])
      total = total + left * between(a.at, b.at) * scaling(now.admittance * std::conj(b.weight));
  }
  // Information that comes only from the regularization of an unmetered injection is no check.
  const double least = now.contact == Contact::open ? 100 / regularization_ : kLeastInformation;
  return total.first.real() + total.second.imag() > least ? total : Tile{};
}

}  // namespace gridlens
