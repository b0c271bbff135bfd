#include "gridlens/kkt/system.hpp"

namespace gridlens {
namespace {

constexpr Index kMostBlocksStoredTwice = 1 << 22;
constexpr double kZeroCurrentVariance = 1e-30;

}  // namespace

KktSystem::KktSystem(const Model& model, const Kernels& kernels,
                     std::shared_ptr<const Topology> topology)
    : state{std::vector<Quad>(model.layout.size()), std::vector<Complex>(model.direct.all.size())},
      injections(model, *topology),
      measurements(model, *topology),
      devices(model),
      prior(model.layout),
      model_(&model),
      topology_(std::move(topology)),
      kernels_(&kernels),
      step_(model.layout.size()),
      scratch_(model.network.largest_block()),
      regularization_(model.layout.unconstrained.size(), 1),
      saved_currents_(model.layout.currents.size()),
      floating_(model) {
  factors_.reserve(2);
  factors_.emplace_back(model.layout.pattern, kernels);
}

void KktSystem::set_topology(std::shared_ptr<const Topology> topology) {
  topology_ = std::move(topology);
  injections.set_topology(*topology_);
  measurements.set_topology(*topology_);
  no_load_is_stale_ = true;
  no_load_is_near_ = false;
}

void KktSystem::load_injections(const Snapshot& snapshot, double regularization) {
  devices.load(*topology_, regularization);
  update_.clear();
  injections.set_regularization(regularization);
  measurements.set_regularization(regularization);
  injections.load(snapshot);
  std::ranges::fill(regularization_, regularization);
  // A power flow leaves the current around an ideal loop undetermined, so it is fixed at zero. A
  // regularized one would cancel only to rounding, which the weights of exact readings magnify.
  const Layout& layout = model_->layout;
  if (model_->structure.circuit.load_law.empty()) return;
  for (Index k = 0; k < count(layout.unconstrained); ++k) {
    if (layout.kind[layout.unconstrained[k]] == Layout::kBranchCurrent)
      regularization_[k] = kZeroCurrentVariance;
  }
}

void KktSystem::approximate_no_load(const KktSystem& like) {
  if (like.no_load_is_stale_ && !like.no_load_is_near_) return;
  no_load_ = like.no_load_;
  no_load_is_near_ = true;
  prior.set_nominal(no_load_);
}

void KktSystem::start_flat(Complex guess, bool rough) {
  update_.clear();
  if (!(rough && no_load_is_near_) && std::exchange(no_load_is_stale_, false)) {
    flat_start_ = kNone;
    no_load_ = no_load_state(*model_, *topology_, factors_[active_]);
    prior.set_nominal(no_load_);
  }
  for (std::size_t k = 0; k < no_load_.size(); ++k) state.variables[k] = {no_load_[k], 0};
  injections.start(state, guess);
  const Structure& structure = model_->structure;
  const Layout& layout = model_->layout;
  for (Index k = 0; !layout.unconstrained.empty() && k < structure.injections.size(); ++k) {
    const Injection& injection = structure.injections[k];
    if (!injection.coupled) continue;
    const Complex u = no_load_[layout.variable(injection.from)] -
                      (injection.to == kNone ? 0.0 : no_load_[layout.variable(injection.to)]);
    const Complex power = injection.power != 0.0 ? injection.power : guess;
    state.variables[layout.variable(structure.injection_unknown(k))].value =
        std::conj(power) * u / std::max(squared(u), 0.1);
  }
}

bool KktSystem::has_collapsed(const State& at) const {
  for (Index k = 0; k < count(no_load_); ++k) {
    const double unloaded = squared(no_load_[k]);
    const bool low = unloaded > 0.5 && squared(at.variables[k].value) < 0.25 * unloaded;
    if (low && model_->layout.kind[k] == Layout::kVoltage) return true;
  }
  return false;
}

void KktSystem::rotate(std::span<const Complex> by_island) {
  for (Index k = 0; k < count(state.variables); ++k) {
    if (topology_->variable_island[k] == kNone) continue;
    const Complex factor = by_island[topology_->variable_island[k]];
    state.variables[k].value *= factor;
    state.variables[k].multiplier *= factor;
  }
}

void KktSystem::multiply(const std::vector<Quad>& in, std::vector<Quad>& out) {
  kernels_->multiply(model_->network.view(), doubles(in.data()), doubles(out.data()),
                     doubles(scratch_.data()));
  for (const Index variable : model_->layout.unconstrained) out[variable].multiplier = 0;
  devices.multiply(in.data(), out.data());
}

double KktSystem::solve(Precision precision) {
  double error = 0;
  devices.before_solve(step_.data());
  model_->layout.swap_rows(step_.data());
  if (safeguards_.on && !factors().convexified()) {
    error = solve_and_refine();
  } else {
    substitute(step_, precision);
  }
  model_->layout.swap_rows(step_.data());
  devices.after_solve(step_.data());
  return error;
}

void KktSystem::substitute(std::span<Quad> x, Precision precision) const {
  floating_.before_solve(x);
  update_.empty() ? factors().solve(x, precision) : update_.solve(factors(), x, precision);
  floating_.after_solve(x);
}

Block* KktSystem::reset_matrix() {
  update_.clear();
  floating_.reset();
  const Layout& layout = model_->layout;
  if (active_ == flat_start_ && flat_start_recurs_ &&
      layout.pattern.block_count() <= kMostBlocksStoredTwice) {
    if (factors_.size() == 1) factors_.emplace_back(layout.pattern, *kernels_);
    active_ = 1 - active_;
  }
  if (active_ == flat_start_) flat_start_ = kNone;
  factors_[active_].reset(model_->network.jacobian());
  Block* blocks = factors_[active_].blocks();
  for (std::size_t k = 0; k < layout.unconstrained.size(); ++k) {
    const Index variable = layout.unconstrained[k];
    layout.pattern.gain(variable, variable).add(blocks, scaling(1 / regularization_[k]));
    layout.pattern.covariance(variable, variable).add(blocks, scaling(-1));
  }
  return blocks;
}

void KktSystem::forget_multipliers() {
  for (Quad& x : state.variables) x.multiplier = 0;
  measurements.forget_multipliers();
}

// With I what the network draws from a node, d(conj(V) I) / conj(V) = dI + I conj(dV) / conj(V).
// That last term takes the place of the injections' own. The step holds -I when this is called.
void KktSystem::add_power_form(Block* blocks) {
  const Layout& layout = model_->layout;
  for (Index k = 0; k < layout.size(); ++k) {
    if (layout.kind[k] != Layout::kVoltage) continue;
    const Complex v = state.variables[k].value;
    const Complex conj_slope = -step_[k].multiplier * v / std::max(squared(v), 1e-2);
    layout.jacobian(k, k).add(blocks, Tile::of(0, conj_slope));
  }
}

KktSystem::Step KktSystem::find_step(Matrix matrix, bool convexify) {
  return solve_step(matrix, matrix == Matrix::reused ? nullptr : reset_matrix(), kNaN, convexify);
}

void KktSystem::assemble(Matrix matrix, Block* blocks, double loading) {
  const Quad* x = state.variables.data();
  multiply(state.variables, step_);
  if (blocks != nullptr && matrix == Matrix::power_form) add_power_form(blocks);
  const double direct = injections.assemble(state, matrix, step_.data(), blocks, loading);
  const Fit rows = measurements.assemble(state, matrix, step_.data(), blocks);
  devices.assemble(x, step_.data(), blocks);
  if (prior.weight > 0) prior.assemble(x, matrix == Matrix::full_hessian, step_.data(), blocks);
  if (blocks != nullptr && matrix == Matrix::full_hessian) devices.add_curvature(x, blocks);
  if (blocks != nullptr && safeguards_.on) add_damping(blocks);

  double mismatch = 0;
  for (const Quad& each : step_) mismatch = std::max(mismatch, squared(each.multiplier));
  assembled_fit_ = {direct + rows.objective + devices.objective(x),
                    std::max(rows.violation, std::sqrt(mismatch))};
  injections.add_partial_steps(step_.data());
}

KktSystem::Step KktSystem::solve_step(Matrix matrix, Block* blocks, double loading,
                                      bool convexify) {
  assemble(matrix, blocks, loading);
  convexify = convexify && matrix == Matrix::full_hessian;
  if (blocks != nullptr && safeguards_.on)
    return factor_and_check(blocks, convexify) ? measure_step() : Step{kNaN, kNaN};
  if (blocks != nullptr) {
    ++factorizations_;
    if (!factors_[active_].factor(convexify)) return {kNaN, kNaN};
  }
  solve(Precision::of_a_step);
  return measure_step();
}

KktSystem::Step KktSystem::measure_step() {
  const std::vector<Index>& currents = model_->layout.currents;
  Step size{0, 0};
  double total = 0;  // which, unlike a maximum, does not lose a NaN
  for (std::size_t k = 0; k < currents.size(); ++k) {
    saved_currents_[k] = std::exchange(step_[currents[k]].value, 0);
    const double change =
        squared(saved_currents_[k]) / (1 + squared(state.variables[currents[k]].value));
    size.current = std::max(size.current, change);
    total += change;
  }
  for (const Quad& change : step_) {
    size.voltage = std::max(size.voltage, squared(change.value));
    total += squared(change.value);
  }
  for (std::size_t k = 0; k < currents.size(); ++k) step_[currents[k]].value = saved_currents_[k];
  return {std::isfinite(total) ? std::sqrt(size.voltage) : kNaN, std::sqrt(size.current)};
}

void KktSystem::advance(double length, bool polar, bool far) {
  injections.advance(state, step_.data(), length);
  if (!far) measurements.advance(step_.data(), length);
  advance_variables(length, polar);
}

void KktSystem::advance_variables(double length, bool polar) {
  if (polar) {
    advance_along_arcs(length);
    return;
  }
  for (std::size_t k = 0; k < step_.size(); ++k) {
    state.variables[k].value += length * step_[k].value;
    state.variables[k].multiplier += length * step_[k].multiplier;
  }
}

// Takes the step in polar coordinates. A branch current rotates with the voltage beside it, so that
// its power changes linearly.
void KktSystem::advance_along_arcs(double length) {
  Complex relative = 0;
  Complex rotation = 1;
  for (Index k = 0; k < count(step_); ++k) {
    Quad& x = state.variables[k];
    const Complex change = length * step_[k].value;
    x.multiplier += length * step_[k].multiplier;
    const Layout::Kind kind = model_->layout.kind[k];
    if (kind == Layout::kBranchCurrent) {
      x.value = (x.value + change + x.value * std::conj(relative)) * rotation /
                std::max(1 + relative.real(), 0.5);
    } else if (kind == Layout::kOther || squared(x.value) < 1e-2) {
      x.value += change;
      relative = 0;
      rotation = 1;
    } else {
      relative = change * std::conj(x.value) / squared(x.value);
      rotation = std::polar(1.0, relative.imag());
      x.value *= (1 + relative.real()) * rotation;
    }
    x.multiplier *= rotation;
  }
}

Fit KktSystem::fit(const State& at, const Snapshot& snapshot) const {
  Fit total = measurements.fit(at);
  const Fit direct = injections.fit(at, snapshot);
  total.objective = total.objective + direct.objective + devices.objective(at.variables.data());
  total.violation = std::max(total.violation, direct.violation);
  return total;
}

void KktSystem::respond_to(const Perturbation& by, const Snapshot& snapshot) {
  std::ranges::fill(step_, Quad{});
  for (Index node = 0; node < count(by.voltage_weights); ++node) {
    const Index variable = model_->layout.variable(node);
    if (variable != kNone) step_[variable].value = by.voltage_weights[node];
  }
  for (Index k = 0; k < count(by.equations); ++k) step_[k].multiplier = -by.equations[k];
  injections.perturb(by, snapshot, step_.data());
  measurements.perturb(by, step_.data());
  for (const Devices::Row& row : model_->devices.rows) {
    if (row.breaker != kNone && topology_->contact[row.current] < Contact::unknown)
      step_[row.variable].multiplier += by.statuses[row.breaker];
  }
  solve();
}

bool KktSystem::has_regularized_injections() const {
  return injections.unmetered_count() > (update_.empty() ? 0 : update_.columns()) ||
         count(model_->direct.all) < model_->structure.injections.size();
}

RegularizationTest KktSystem::test_regularization(const std::vector<bool>& determined) {
  const Layout& layout = model_->layout;
  const Structure& structure = model_->structure;
  std::ranges::fill(step_, Quad{});
  injections.perturb_unmetered(step_.data());
  // A current around a loop of switches is not tested, since it need not be determined.
  const auto is_injection = [&](Index variable) {
    return layout.kind[variable] != Layout::kBranchCurrent;
  };
  for (Index k = 0; k < count(layout.unconstrained); ++k) {
    if (!is_injection(layout.unconstrained[k])) continue;
    const Complex direction{pseudo_random(-2 * k - 2), pseudo_random(-2 * k - 3)};
    step_[layout.unconstrained[k]].value = direction / std::sqrt(regularization_[k]);
  }
  solve();

  // The change in what each node's injections draw is minus that in what the passive network draws.
  for (const Index variable : layout.unconstrained) {
    if (is_injection(variable)) step_[variable].value = 0;
  }
  response_.resize(step_.size());
  multiply(step_, response_);
  RegularizationTest found = injections.test_regularization(response_.data(), determined);
  for (Index k = 0; !layout.unconstrained.empty() && k < structure.injections.size(); ++k) {
    const Index node = layout.variable(structure.injections[k].from);
    if (!structure.injections[k].coupled || !determined[node]) continue;
    const auto place = std::ranges::lower_bound(layout.unconstrained,
                                                layout.variable(structure.injection_unknown(k)));
    double& regularization = regularization_[place - layout.unconstrained.begin()];
    const double sensitivity =
        std::sqrt(squared(response_[node].multiplier) / (2 * regularization));
    regularization *= found.note(sensitivity, regularization);
  }
  return found;
}

}  // namespace gridlens
