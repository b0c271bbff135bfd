#include "gridlens/kkt/injection_equations.hpp"

#include <algorithm>
#include <cmath>

#include "gridlens/network/voltage_law.hpp"

namespace gridlens {
namespace {

// A source takes up whatever the other unmetered injections leave. Its nodes are eliminated last,
// so its variance meets no other and can be far larger, unless its other part is metered.
constexpr double kSourceRegularization = 1e8;
constexpr double kLeastSourceRegularization = 1e10;
constexpr double kHalfSourceRegularization = 10;
// With every other power exact, an exact one at the source would make the last pivot singular.
constexpr double kSourceFloor = 1e-18;
constexpr double kLikeRated = 0.9;  // a squared cosine

void set_part(Complex& z, Index part, double x) { part % 2 == 0 ? z.real(x) : z.imag(x); }
double or_else(double x, double fallback) { return std::isnan(x) ? fallback : x; }
Complex by_parts(Complex a, Complex b) { return {a.real() * b.real(), a.imag() * b.imag()}; }
Complex at_least(Complex a, double floor) {
  return {std::max(a.real(), floor), std::max(a.imag(), floor)};
}

// The variance of the parts that have no target.
Complex unmetered(Complex target, Complex variance) {
  return {std::isnan(target.real()) ? variance.real() : 0,
          std::isnan(target.imag()) ? variance.imag() : 0};
}

}  // namespace

InjectionEquations::InjectionEquations(const Model& model, const Topology& topology)
    : model_(&model),
      injections_(model.direct.all.size()),
      regularization_(injections_.size()),
      twist_(injections_.size()) {
  set_topology(topology);
}

void InjectionEquations::set_topology(const Topology& topology) {
  topology_ = &topology;
  for (Injection& injection : injections_) injection.floor = 0;
  for (const Index k : topology.source_injections) injections_[k].floor = kSourceFloor;
}

void InjectionEquations::load(const Snapshot& snapshot) {
  for (Index k = 0; k < count(injections_); ++k) {
    injections_[k].target = {kNaN, kNaN};
    injections_[k].variance = {regularization_[k], regularization_[k]};
  }

  for (const auto& [reading, part] : model_->direct.rows) {
    if (!snapshot.present(reading)) continue;
    Injection& injection = injections_[part / 2];
    double target = snapshot.value[reading] + snapshot.shift[reading];
    double variance = snapshot.variance[reading];
    if (const double earlier = part_of(injection.target, part); !std::isnan(earlier)) {
      const double total = variance + part_of(injection.variance, part);
      const double trust = total > 0 ? variance / total : 0.5;
      target += trust * (earlier - target);
      variance *= 1 - trust;
    }
    set_part(injection.target, part, target);
    set_part(injection.variance, part, variance);
  }
  for (const Index k : topology_->dead_injections)
    injections_[k].target = injections_[k].variance = 0;
  for (const Index k : topology_->source_injections) {
    Injection& injection = injections_[k];
    const Complex free = unmetered(injection.target, injection.variance);
    injection.variance = is_free_source(injection)
                             ? at_least(kSourceRegularization * free, kLeastSourceRegularization)
                             : injection.variance + kHalfSourceRegularization * free;
  }
}

void InjectionEquations::start(State& state, Complex guess) const {
  for (Index k = 0; k < count(injections_); ++k) {
    const Complex target = injections_[k].target;
    if (!std::isnan(target.real() + target.imag())) {
      state.power[k] = target;
      continue;
    }
    const Complex rated = model_->direct.rated[k];
    state.power[k] = {or_else(target.real(), rated.real() != 0 ? rated.real() : guess.real()),
                      or_else(target.imag(), rated.imag() != 0 ? rated.imag() : guess.imag())};
  }
}

double InjectionEquations::level(const State& state) const {
  double powers = 0, mixed = 0, rated = 0;
  for (Index k = 0; k < count(injections_); ++k) {
    if (injections_[k].floor > 0) continue;
    powers += squared(state.power[k]);
    mixed += dot(state.power[k], model_->direct.rated[k]);
    rated += squared(model_->direct.rated[k]);
  }
  return squared(mixed) > kLikeRated * powers * rated ? std::round(8 * mixed / rated) / 8 : kNaN;
}

void InjectionEquations::clear_metered(State& state) const {
  for (Index k = 0; k < count(injections_); ++k)
    state.power[k] = unmetered(injections_[k].target, state.power[k]);
}

// A tile on u enters (from, from) and (to, to) as it is, and the two others negated.
[[gnu::always_inline]] inline void InjectionEquations::add_tile(
    const DirectInjections::Injection& injection, DirectInjections::TileKind kind, const Tile& tile,
    Block* blocks) const {
  const Place* place = &model_->direct.places[injection.first_place + kind];
  place[0].add(blocks, tile);
  if (injection.to == kNone) return;
  constexpr std::ptrdiff_t run = DirectInjections::kTiles;
  place[run].add(blocks, tile);
  place[2 * run].add(blocks, -tile);
  if (kind == DirectInjections::kJacobian) place[3 * run].add(blocks, -tile);
}

// The injection's term in the Lagrangian is Re(l S / u). Eliminating S passes its mixed derivative
// on. That is left out where a part has no target, since its huge variance would swamp the pivot.
void InjectionEquations::add_curvature(Index k, Complex turn, Complex l, Block* blocks) {
  const Injection& injection = injections_[k];
  const Complex t = injection.inverse;
  const Complex r = at_least(injection.variance, injection.floor);
  const bool free = std::isnan(injection.target.real() + injection.target.imag());
  const Complex twist = twist_[k] = free ? 0 : -std::conj(l) * t * t;
  const auto passed = [&](Complex left) {
    return Tile::outer(-r.real() * left, twist) +
           Tile::outer(-r.imag() * times_j(left), times_j(twist));
  };
  const DirectInjections::Injection& nodes = model_->direct.all[k];
  add_tile(nodes, DirectInjections::kGain,
           Tile::of(0, -2.0 * turn * t * std::conj(l)) + passed(twist), blocks);
  add_tile(nodes, DirectInjections::kJacobian, passed(t), blocks);
}

inline void InjectionEquations::add_tiles(Index k, const Tile& jacobian, Block* blocks) const {
  const DirectInjections::Injection& nodes = model_->direct.all[k];
  const Complex r = at_least(injections_[k].variance, injections_[k].floor);
  const Complex along = injections_[k].inverse;
  const Complex sideways = times_j(along);
  add_tile(nodes, DirectInjections::kJacobian, jacobian, blocks);
  add_tile(nodes, DirectInjections::kCovariance,
           Tile::outer(-r.real() * along, along) + Tile::outer(-r.imag() * sideways, sideways),
           blocks);
}

template <bool fresh>
void InjectionEquations::assemble_all(const State& state, Matrix matrix, Quad* rhs, Block* blocks,
                                      double level) {
  const DirectInjections& direct = model_->direct;
  const PerUnitCircuit& circuit = model_->structure.circuit;
  const bool laws = !circuit.load_law.empty();
  for (Index k = 0; k < count(injections_); ++k) {
    Injection& injection = injections_[k];
    const DirectInjections::Injection& nodes = direct.all[k];
    const Complex u = DirectInjections::across(nodes, state.variables.data(), &Quad::value);
    const Complex l = DirectInjections::across(nodes, state.variables.data(), &Quad::multiplier);
    const Complex inverse = u * (1 / std::max(squared(u), 1e-30));
    const Complex power = state.power[k];
    LoadPower drawn{power, 0};
    if (laws)
      drawn = load_power_at(circuit, model_->structure.injections.all[direct.origin[k]].first_load,
                            power, u);
    const Complex current = std::conj(drawn.power) * inverse;
    const Complex turn = -current * inverse;  // dI = turn conj(du)

    if constexpr (fresh) injection.inverse = inverse;
    if (fresh && blocks != nullptr) {
      const Complex factored =
          std::isnan(level) ? turn : -level * std::conj(direct.rated[k]) * inverse * inverse;
      Tile jacobian = Tile::of(0, matrix == Matrix::power_form ? 0 : factored);
      if (laws) {
        jacobian = jacobian +
                   Tile::outer(std::conj(drawn.slope) * inverse, u * std::sqrt(squared(inverse)));
      }
      add_tiles(k, jacobian, blocks);
      if (full_hessian_) add_curvature(k, turn, l, blocks);
    }
    const Complex gap = injection.target - power;
    injection.pull = Complex{or_else(gap.real(), 0), or_else(gap.imag(), 0)} -
                     by_parts(injection.variance, inverse * std::conj(l));
    Complex gradient = turn * std::conj(l);
    if (full_hessian_) gradient += twist_[k] * std::conj(injection.pull);
    const Complex residual = current + std::conj(injection.pull) * injection.inverse;
    rhs[nodes.from].value -= gradient;
    rhs[nodes.from].multiplier -= residual;
    if (nodes.to == kNone) continue;
    rhs[nodes.to].value += gradient;
    rhs[nodes.to].multiplier += residual;
  }
}

void InjectionEquations::assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks,
                                  double level) {
  if (matrix == Matrix::reused) {
    assemble_all<false>(state, matrix, rhs, blocks, level);
    return;
  }
  full_hessian_ = matrix == Matrix::full_hessian;
  assemble_all<true>(state, matrix, rhs, blocks, level);
}

Complex InjectionEquations::change(Index k, const Quad* step) const {
  const Injection& injection = injections_[k];
  const DirectInjections::Injection& nodes = model_->direct.all[k];
  Complex force =
      injection.inverse * std::conj(DirectInjections::across(nodes, step, &Quad::multiplier));
  if (full_hessian_)
    force += twist_[k] * std::conj(DirectInjections::across(nodes, step, &Quad::value));
  return injection.pull - by_parts(at_least(injection.variance, injection.floor), force);
}

void InjectionEquations::advance(State& state, const Quad* step, double length) const {
  for (Index k = 0; k < count(injections_); ++k) state.power[k] += length * change(k, step);
}

void InjectionEquations::limited_powers(const State& state, const Quad* step,
                                        std::span<double> powers) const {
  const Index first = model_->structure.first_limit;
  for (const auto& [reading, part] : model_->direct.rows) {
    if (reading >= first)
      powers[reading - first] =
          part_of(state.power[part / 2] + (step == nullptr ? 0.0 : change(part / 2, step)), part);
  }
}

void InjectionEquations::residuals(const State& state, const Snapshot& snapshot, const Quad* step,
                                   std::span<double> residuals) const {
  for (const auto& [reading, part] : model_->direct.rows) {
    const Complex power = state.power[part / 2] + (step == nullptr ? 0.0 : change(part / 2, step));
    residuals[reading] = part_of(power, part) - snapshot.value[reading];
  }
}

Fit InjectionEquations::fit(const State& state, const Snapshot& snapshot) const {
  Fit fit;
  for (const auto& [reading, part] : model_->direct.rows) {
    const double value = snapshot.value[reading];
    const double residual = part_of(state.power[part / 2], part) - value;
    if (snapshot.variance[reading] > 0) {
      if (reading < model_->structure.first_limit)
        fit.objective += squared(residual) / snapshot.variance[reading];
    } else {
      fit.violation = std::max(fit.violation, std::abs(residual) / (1 + std::abs(value)));
    }
  }
  return fit;
}

bool InjectionEquations::has_half_read_source() const {
  return std::ranges::any_of(topology_->source_injections, [&](Index k) {
    return std::isnan(injections_[k].target.real()) != std::isnan(injections_[k].target.imag());
  });
}

void InjectionEquations::perturb_unmetered(Quad* rhs) const {
  for (Index k = 0; k < count(injections_); ++k) {
    const Injection& injection = injections_[k];
    if (is_free_source(injection)) continue;
    const Complex regularization = unmetered(injection.target, injection.variance);
    const Complex shift{std::sqrt(regularization.real()) * jitter(2 * k),
                        std::sqrt(regularization.imag()) * jitter(2 * k + 1)};
    const DirectInjections::Injection& nodes = model_->direct.all[k];
    rhs[nodes.from].multiplier -= std::conj(shift) * injection.inverse;
    if (nodes.to != kNone) rhs[nodes.to].multiplier += std::conj(shift) * injection.inverse;
  }
}

RegularizationTest InjectionEquations::test_regularization(const Quad* response,
                                                           const std::vector<bool>& determined) {
  RegularizationTest found;
  for (Index k = 0; k < count(injections_); ++k) {
    Injection& injection = injections_[k];
    const Index node = model_->direct.all[k].from;
    const Complex regularization = unmetered(injection.target, injection.variance);
    if (is_free_source(injection) || regularization == 0.0 || !determined[node]) continue;
    const double kicked =
        (regularization.real() + regularization.imag()) * squared(injection.inverse);
    const double followed = std::sqrt(squared(response[node].multiplier) / kicked);
    const double factor =
        found.note(followed, std::max(regularization.real(), regularization.imag()));
    injection.variance += (factor - 1) * regularization;
    regularization_[k] *= factor;
  }
  return found;
}

}  // namespace gridlens
