#include "gridlens/kkt/injection_equations.hpp"

#include "gridlens/network/voltage_law.hpp"

namespace gridlens {
namespace {

// A source balances the other unmetered injections. Its nodes are eliminated last, so its variance
// is added to no other and can be far larger, unless one of its P and Q is metered.
constexpr double kSourceRegularization = 1e8;
constexpr double kLeastSourceRegularization = 1e10;
constexpr double kHalfSourceRegularization = 10;
// With every other power exact, an exact one at the source would make the last pivot singular.
constexpr double kSourceFloor = 1e-18;
constexpr double kLikeRated = 0.9;  // a squared cosine

double weighted_square(double x, double variance) { return variance > 0 ? x * x / variance : 0; }
Complex componentwise(Complex a, Complex b) { return {a.real() * b.real(), a.imag() * b.imag()}; }
Complex at_least(Complex a, double floor) {
  return {std::max(a.real(), floor), std::max(a.imag(), floor)};
}

// The variance of whichever of P and Q is unmetered.
Complex unmetered(Complex target, Complex variance) {
  return {std::isnan(target.real()) ? variance.real() : 0,
          std::isnan(target.imag()) ? variance.imag() : 0};
}

}  // namespace

InjectionEquations::InjectionEquations(const Model& model, const Topology& topology)
    : model_(&model),
      injections_(model.direct.all.size()),
      regularization_(injections_.size()),
      cross_terms_(injections_.size()) {
  set_topology(topology);
}

void InjectionEquations::set_topology(const Topology& topology) {
  topology_ = &topology;
  for (Power& injection : injections_) injection.floor = 0;
  for (const Index k : topology.source_injections) injections_[k].floor = kSourceFloor;
}

void InjectionEquations::load(const Snapshot& snapshot) {
  for (Index k = 0; k < count(injections_); ++k) {
    injections_[k].target = {kNaN, kNaN};
    injections_[k].variance = {regularization_[k], regularization_[k]};
  }
  for (Index k = 0; safeguards_.power_damping > 0 && k < count(injections_); ++k)
    injections_[k].variance /= 1 + safeguards_.power_damping * regularization_[k];

  scatter_ = 0;
  held_limits_.clear();
  unmetered_count_ = 2 * count(injections_);
  Index last_slot = kNone;  // the rows are in the order of their slots
  for (const auto& [reading, slot] : model_->direct.rows) {
    if (!snapshot.present(reading)) continue;
    Power& injection = injections_[slot / 2];
    double target = snapshot.value[reading] + snapshot.shift[reading];
    double variance = snapshot.variance[reading];
    if (std::exchange(last_slot, slot) == slot) {
      const double earlier = component(injection.target, slot);
      scatter_ += weighted_square(earlier - target, variance + component(injection.variance, slot));
      merge_reading(target, variance, earlier - target, component(injection.variance, slot));
    } else {
      --unmetered_count_;
    }
    set_component(injection.target, slot, target);
    set_component(injection.variance, slot, variance);
  }
  for (const Index k : topology_->dead_injections) {
    for (const Index half : {0, 1})
      unmetered_count_ -= std::isnan(component(injections_[k].target, half)) ? 1 : 0;
    injections_[k].target = injections_[k].variance = 0;
  }
  for (const Index k : topology_->source_injections) {
    Power& injection = injections_[k];
    const Complex free = unmetered(injection.target, injection.variance);
    if (is_free_source(injection)) unmetered_count_ -= 2;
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

double InjectionEquations::loading(const State& state) const {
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
[[gnu::always_inline]] inline void InjectionEquations::add_tile(const DirectInjection& injection,
                                                                TileKind kind, const Tile& tile,
                                                                Block* blocks) const {
  const Place* place = &model_->direct.places[injection.first_place + kind];
  place[0].add(blocks, tile);
  if (injection.to == kNone) return;
  constexpr std::ptrdiff_t run = kTiles;
  place[run].add(blocks, tile);
  place[2 * run].add(blocks, -tile);
  if (kind == kJacobian) place[3 * run].add(blocks, -tile);
}

// Adds the second derivatives of the injection's term in the Lagrangian, Re(l S / u). Eliminating S
// carries its mixed derivative into G and A. That is left out if P or Q is unmetered, since the
// huge variance would swamp the pivot, unless the other is metered and the solve will be refined.
void InjectionEquations::add_curvature(Index k, Complex by_u, Complex l, Block* blocks) {
  const Power& injection = injections_[k];
  const Complex t = injection.inverse;
  const Complex r = at_least(injection.variance, injection.floor);
  const bool p = std::isnan(injection.target.real()), q = std::isnan(injection.target.imag());
  const bool free = safeguards_.on ? p && q : p || q;
  const Complex cross = cross_terms_[k] = free ? 0 : -std::conj(l) * t * t;
  const auto eliminated = [&](Complex left) {
    return Tile::outer(-r.real() * left, cross) +
           Tile::outer(-r.imag() * times_j(left), times_j(cross));
  };
  const DirectInjection& nodes = model_->direct.all[k];
  add_tile(nodes, kGain, Tile::of(0, -2.0 * by_u * t * std::conj(l)) + eliminated(cross), blocks);
  add_tile(nodes, kJacobian, eliminated(t), blocks);
}

inline Tile InjectionEquations::covariance(Index k) const {
  const Complex r = at_least(injections_[k].variance, injections_[k].floor);
  const Complex along = injections_[k].inverse;
  const Complex sideways = times_j(along);
  return Tile::outer(-r.real() * along, along) + Tile::outer(-r.imag() * sideways, sideways);
}

void InjectionEquations::add_covariances(Block* blocks) const {
  for (Index k = 0; k < count(injections_); ++k)
    add_tile(model_->direct.all[k], kCovariance, covariance(k), blocks);
}

void InjectionEquations::multiply_covariances(const Quad* x, Quad* out) const {
  const std::vector<Index>& row_of = model_->layout.row_of;
  for (Index k = 0; k < count(injections_); ++k) {
    const DirectInjection& nodes = model_->direct.all[k];
    const DirectInjection rows{row_of[nodes.from], nodes.to == kNone ? kNone : row_of[nodes.to], 0};
    const Complex product = covariance(k) * rows.across(x, &Quad::multiplier);
    out[rows.from].multiplier += product;
    if (rows.to != kNone) out[rows.to].multiplier -= product;
  }
}

template <bool fresh>
double InjectionEquations::assemble_all(const State& state, Matrix matrix, Quad* rhs, Block* blocks,
                                        double loading) {
  const DirectInjections& direct = model_->direct;
  const PerUnitCircuit& circuit = model_->structure.circuit;
  const Injections& all = model_->structure.injections;
  const bool has_laws = !circuit.load_law.empty();
  double objective = scatter_;
  for (Index k = 0; k < count(injections_); ++k) {
    Power& injection = injections_[k];
    const DirectInjection& nodes = direct.all[k];
    const Complex u = nodes.across(state.variables.data(), &Quad::value);
    const Complex l = nodes.across(state.variables.data(), &Quad::multiplier);
    const Complex inverse = u * (1 / std::max(squared(u), 1e-30));
    const Complex power = state.power[k];
    LoadPower drawn{power, 0};
    if (has_laws) drawn = load_power_at(circuit, all[direct.origin[k]].first_load, power, u);
    const Complex current = std::conj(drawn.power) * inverse;
    const Complex by_u = -current * inverse;  // dI = by_u conj(du)

    if constexpr (fresh) injection.inverse = inverse;
    if (fresh && blocks != nullptr) {
      const Complex factored =
          std::isnan(loading) ? by_u : -loading * std::conj(direct.rated[k]) * inverse * inverse;
      Tile jacobian = Tile::of(0, matrix == Matrix::power_form ? 0 : factored);
      if (has_laws) {
        jacobian = jacobian +
                   Tile::outer(std::conj(drawn.slope) * inverse, u * std::sqrt(squared(inverse)));
      }
      add_tile(nodes, TileKind::kJacobian, jacobian, blocks);
      if (!safeguards_.on) add_tile(nodes, TileKind::kCovariance, covariance(k), blocks);
      if (full_hessian_) add_curvature(k, by_u, l, blocks);
    }
    const Complex gap{or_else(injection.target.real() - power.real(), 0),
                      or_else(injection.target.imag() - power.imag(), 0)};
    objective += weighted_square(gap.real(), injection.variance.real()) +
                 weighted_square(gap.imag(), injection.variance.imag());
    injection.partial_step = gap - componentwise(injection.variance, inverse * std::conj(l));
    Complex gradient = by_u * std::conj(l);
    if (full_hessian_) gradient += cross_terms_[k] * std::conj(injection.partial_step);
    rhs[nodes.from].value -= gradient;
    rhs[nodes.from].multiplier -= current;
    if (nodes.to == kNone) continue;
    rhs[nodes.to].value += gradient;
    rhs[nodes.to].multiplier += current;
  }
  return objective;
}

double InjectionEquations::assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks,
                                    double loading) {
  retarget_limits(state, blocks != nullptr);
  if (matrix == Matrix::reused) return assemble_all<false>(state, matrix, rhs, blocks, loading);
  full_hessian_ = matrix == Matrix::full_hessian;
  return assemble_all<true>(state, matrix, rhs, blocks, loading);
}

Complex InjectionEquations::change(Index k, const Quad* step) const {
  const Power& injection = injections_[k];
  const DirectInjection& nodes = model_->direct.all[k];
  Complex multiplier = injection.inverse * std::conj(nodes.across(step, &Quad::multiplier));
  if (full_hessian_) multiplier += cross_terms_[k] * std::conj(nodes.across(step, &Quad::value));
  return injection.partial_step -
         componentwise(at_least(injection.variance, injection.floor), multiplier);
}

double InjectionEquations::power_after(const State& state, const Quad* step, Index slot) const {
  const Index k = slot / 2;
  return component(state.power[k] + (step == nullptr ? 0.0 : change(k, step)), slot);
}

void InjectionEquations::add_power_change(Index k, Complex power, Quad* rhs) const {
  const DirectInjection& nodes = model_->direct.all[k];
  const Complex current = std::conj(power) * injections_[k].inverse;
  rhs[nodes.from].multiplier -= current;
  if (nodes.to != kNone) rhs[nodes.to].multiplier += current;
}

void InjectionEquations::add_partial_steps(Quad* rhs) const {
  for (Index k = 0; k < count(injections_); ++k)
    add_power_change(k, injections_[k].partial_step, rhs);
}

void InjectionEquations::advance(State& state, const Quad* step, double length) const {
  for (Index k = 0; k < count(injections_); ++k) state.power[k] += length * change(k, step);
}

void InjectionEquations::limited_powers(const State& state, const Quad* step,
                                        std::span<double> powers) const {
  const Index first = model_->structure.first_limit;
  for (const auto& [reading, slot] : model_->direct.rows) {
    if (reading >= first) powers[reading - first] = power_after(state, step, slot);
  }
}

void InjectionEquations::residuals(const State& state, const Snapshot& snapshot, const Quad* step,
                                   std::span<double> residuals) const {
  for (const auto& [reading, slot] : model_->direct.rows)
    residuals[reading] = power_after(state, step, slot) - snapshot.value[reading];
}

Fit InjectionEquations::fit(const State& state, const Snapshot& snapshot) const {
  Fit fit;
  for (const auto& [reading, slot] : model_->direct.rows) {
    const double value = snapshot.value[reading];
    const double residual = component(state.power[slot / 2], slot) - value;
    if (snapshot.variance[reading] > 0) {
      if (reading < model_->structure.first_limit)
        fit.objective += squared(residual) / snapshot.variance[reading];
    } else {
      fit.violation = std::max(fit.violation, std::abs(residual) / (1 + std::abs(value)));
    }
  }
  return fit;
}

void InjectionEquations::raise_regularization(Index k, double variance) {
  if (variance <= regularization_[k]) return;
  Power& injection = injections_[k];
  injection.variance +=
      (variance / regularization_[k] - 1) * unmetered(injection.target, injection.variance);
  regularization_[k] = variance;
}

bool InjectionEquations::has_half_read_source() const {
  return std::ranges::any_of(topology_->source_injections, [&](Index k) {
    return std::isnan(injections_[k].target.real()) != std::isnan(injections_[k].target.imag());
  });
}

void InjectionEquations::perturb_unmetered(Quad* rhs) const {
  for (Index k = 0; k < count(injections_); ++k) {
    const Power& injection = injections_[k];
    if (is_free_source(injection)) continue;
    const Complex regularization = unmetered(injection.target, injection.variance);
    const Complex shift{std::sqrt(regularization.real()) * pseudo_random(2 * k),
                        std::sqrt(regularization.imag()) * pseudo_random(2 * k + 1)};
    add_power_change(k, shift, rhs);
  }
}

RegularizationTest InjectionEquations::test_regularization(const Quad* response,
                                                           const std::vector<bool>& determined) {
  RegularizationTest found;
  for (Index k = 0; k < count(injections_); ++k) {
    Power& injection = injections_[k];
    const Index node = model_->direct.all[k].from;
    const Complex r = unmetered(injection.target, injection.variance);
    if (is_free_source(injection) || r == 0.0 || !determined[node]) continue;
    const double applied = (r.real() + r.imag()) * squared(injection.inverse);
    const double sensitivity = std::sqrt(squared(response[node].multiplier) / applied);
    const double factor = found.note(sensitivity, std::max(r.real(), r.imag()));
    raise_regularization(k, factor * regularization_[k]);
  }
  return found;
}

}  // namespace gridlens
