#include "gridlens/estimation/linearized.hpp"

#include <functional>
#include <stdexcept>

#include "gridlens/estimation/flows.hpp"
#include "gridlens/solvers/regularization.hpp"
#include "gridlens/solvers/stages.hpp"

namespace gridlens {
namespace {

// The variance of a row's score is a difference that an exact reading's weight rounds away. So each
// exact row gets a solve of its own, or if they are many, a sigma just large enough.
constexpr std::size_t kMostSolvedSingly = 64;
constexpr double kAlmostExact = 3e-4;   // of a usual sigma
constexpr double kMostRounding = 1e-4;  // of a voltage's variance
constexpr double kLeastDamping = 1e-6;  // these two are summed over the variables
constexpr double kMostDamping = 1e6;

std::vector<Index> exact_functions(Workspace& work) {
  const Structure& structure = work.structure();
  std::vector<Index> exact;
  for (const Index k : work.model->functions.row_reading) {
    if (k < structure.given_count && work.snapshot.variance[k] == 0) exact.push_back(k);
  }
  if (exact.size() <= kMostSolvedSingly) return exact;
  for (const Index k : exact) {
    const Kind kind = structure.readings.kind[k];
    const bool voltage = kind.is_of(Dimension::voltage) || kind.is_angle();
    work.snapshot.variance[k] =
        squared(kAlmostExact * (voltage ? structure.typical.voltage : structure.typical.power));
  }
  return {};
}

bool has_negative_variance(const Layout& layout, const Block* inverse) {
  for (Index k = 0; k < layout.size(); ++k) {
    if (layout.kind[k] != Layout::kVoltage) continue;
    const Tile covariance = layout.pattern.gain(k, k).read(inverse);
    if (!(std::min(covariance.first.real(), covariance.second.imag()) > -kMostRounding))
      return true;
  }
  return false;
}

// At an optimum that only second derivatives determine, the matrix is singular, and rounding gives
// the infinite variance either sign. The least damping that makes it positive leaves it huge.
void invert(Workspace& work, LargeVector<Block>& inverse) {
  KktSystem& system = work.system;
  if (system.has_weak_grounding()) system.find_safeguarded_step(0);
  system.factors().selected_inverse(inverse);
  const Layout& layout = work.model->layout;
  for (double damping = kLeastDamping; has_negative_variance(layout, inverse.data());
       damping *= 100) {
    if (damping > kMostDamping)
      throw std::runtime_error("the readings do not determine this state");
    system.find_safeguarded_step(damping / layout.size());
    system.factors().selected_inverse(inverse);
  }
}

}  // namespace

Linearized::Linearized(Workspace& work, LargeVector<Block>& inverse)
    : work_(&work),
      model_(work.model),
      structure_(&work.structure()),
      scores_(structure_->readings.size()),
      score_variances_(scores_.size()),
      estimate_variances_(scores_.size()) {
  KktSystem& system = work.system;
  const std::vector<Index> exact = exact_functions(work);
  enter_final_stage(work);
  system.injections.tighten_sources();
  if (std::isfinite(system.find_step(Matrix::gauss_newton).voltage) &&
      needs_regularization_test(work)) {
    raise_regularization(work);
    system.injections.tighten_sources();
    system.find_step(Matrix::gauss_newton);
  }
  invert(work, inverse);
  inverse_ = inverse.data();
  system.injections.scores(&system.state, work.snapshot, system.step().data(), scores_);
  system.measurements.scores(system.step().data(), scores_);
  system.injections.variances(work.snapshot, inverse_, score_variances_, estimate_variances_);
  system.measurements.variances(system.state, inverse_, score_variances_, estimate_variances_);
  to_own_units(scores_, 1);
  to_own_units(score_variances_, 2);
  to_own_units(estimate_variances_, -2);
  mask(estimate_variances_, work.observability->undetermined_readings);
  multipliers_.resize(system.step().size());
  for (std::size_t k = 0; k < multipliers_.size(); ++k)
    multipliers_[k] = system.state.variables[k].multiplier + system.step()[k].multiplier;
  find_status_variances();
  add_status_scores(&system.state, scores_);
  // The scores' covariance C equals C diag(sigma^2) C.
  for (const Index reading : exact) {
    const std::vector<double> column = score_column(reading);
    double variance = 0;
    for (Index k = 0; k < structure_->given_count; ++k) {
      if (work.snapshot.present(k))
        variance += squared(column[k] / structure_->readings.scale[k]) * work.snapshot.variance[k];
    }
    score_variances_[reading] = variance;
  }
}

void Linearized::find_status_variances() {
  const Devices& devices = model_->devices;
  status_covariances_.resize(structure_->circuit.breaker_branch.size());
  score_variances_.resize(structure_->given_count + 2 * status_covariances_.size());
  for (Index k = 0; k < count(devices.rows); ++k) {
    const Index breaker = devices.rows[k].breaker;
    if (breaker == kNone) continue;
    const Tile covariance = work_->system.devices.covariance(k, inverse_);
    const Index first = structure_->given_count + 2 * breaker;
    score_variances_[first] = std::max(0.0, covariance.first.real());
    score_variances_[first + 1] = std::max(0.0, covariance.second.imag());
    status_covariances_[breaker] = covariance.first.imag();
  }
}

void Linearized::add_status_scores(const State* state, std::vector<double>& scores) const {
  scores.resize(score_variances_.size());
  for (const Devices::Row& row : model_->devices.rows) {
    const Index first = structure_->given_count + 2 * row.breaker;
    if (row.breaker == kNone || score_variances_[first] + score_variances_[first + 1] == 0)
      continue;
    const Complex multiplier = work_->system.step()[row.variable].multiplier +
                               (state == nullptr ? 0.0 : state->variables[row.variable].multiplier);
    scores[first] = -multiplier.real();
    scores[first + 1] = -multiplier.imag();
  }
}

void Linearized::to_own_units(std::vector<double>& figures, int power) const {
  figures.resize(structure_->given_count);
  for (std::size_t k = 0; k < figures.size(); ++k) {
    const double scale = structure_->readings.scale[k];
    const double factor = std::abs(power) == 1 ? scale : scale * scale;
    figures[k] = power < 0 ? figures[k] / factor : figures[k] * factor;
  }
}

std::vector<double> Linearized::solve_perturbed(const Perturbation& by) {
  const std::span<const double> changes = by.changes;
  const MeasurementSet& readings = structure_->readings;
  std::vector<double> moved(readings.size());
  std::vector<double> weights(readings.size());
  const Index given = structure_->given_count;
  std::vector<Complex> statuses(status_covariances_.size());
  for (Index k = given; k < count(changes); ++k)
    set_component(statuses[(k - given) / 2], k - given, changes[k]);
  for (Index k = 0; k < std::min(given, count(changes)); ++k)
    moved[k] = work_->snapshot.present(k) ? changes[k] * readings.scale[k] : 0;
  for (Index k = 0; k < count(by.weights); ++k) weights[k] = by.weights[k] / readings.scale[k];
  KktSystem& system = work_->system;
  system.respond_to({moved, weights, statuses, by.voltage_weights, by.equations}, work_->snapshot);
  std::vector<double> scores(readings.size());
  system.injections.scores(nullptr, work_->snapshot, system.step().data(), scores);
  system.measurements.scores(system.step().data(), scores);
  for (const DirectInjections::Row& row : model_->direct.rows) {
    const double variance = work_->snapshot.variance[row.reading];
    if (variance > 0) scores[row.reading] += moved[row.reading] / variance;
  }
  to_own_units(scores, 1);
  add_status_scores(nullptr, scores);
  return scores;
}

std::vector<double> Linearized::score_column(Index reading) {
  if (reading < 0 || reading >= count(score_variances_))
    throw std::out_of_range("there is no such reading");
  std::vector<double> changes(reading + 1);
  changes[reading] = 1;
  std::vector<double> column = solve_perturbed({changes, {}, {}, {}, {}});
  if (reading >= structure_->given_count || work_->snapshot.variance[reading] == 0)
    column[reading] = score_variances_[reading];
  return column;
}

Linearized::Response Linearized::respond(std::span<const double> changes,
                                         std::span<const Complex> voltage_weights,
                                         std::span<const double> reading_weights) {
  const Structure& structure = model_->structure;
  if (changes.size() > scores_.size() || count(reading_weights) > structure.given_count ||
      count(voltage_weights) > structure.circuit.node_count()) {
    throw std::invalid_argument("there are more figures than readings or nodes");
  }
  return response_with(solve_perturbed({changes, reading_weights, {}, voltage_weights, {}}));
}

// For the residuals, raising an estimate is the same as lowering its reading.
std::vector<double> Linearized::score_changes(const ParameterDerivatives::Change& change) {
  if (count(change.equations) != model_->layout.size() ||
      count(change.readings) != structure_->given_count)
    throw std::invalid_argument("the change is of another model");
  std::vector<double> values(change.readings.size());
  std::ranges::transform(change.readings, values.begin(), std::negate{});
  return solve_perturbed({values, {}, {}, {}, change.equations});
}

Linearized::Response Linearized::respond(const ParameterDerivatives::Change& change) {
  Response response = response_with(score_changes(change));
  std::ranges::transform(response.estimates, change.readings, response.estimates.begin(),
                         std::plus{});
  return response;
}

Linearized::Response Linearized::response_with(std::vector<double> scores) const {
  const Structure& structure = model_->structure;
  Response response{std::vector<Complex>(structure.circuit.node_count()),
                    std::vector<double>(structure.readings.size()), std::move(scores)};
  const KktSystem& system = work_->system;
  for (Index node = 0; node < count(response.voltages); ++node)
    response.voltages[node] = model_->layout.value(system.step(), node);
  system.injections.shifts(system.step().data(), response.estimates);
  system.measurements.shifts(system.step().data(), response.estimates);
  to_own_units(response.estimates, -1);
  return response;
}

std::vector<Complex> Linearized::constraint_scores() const {
  const Layout& layout = model_->layout;
  std::vector<Complex> scores(structure_->circuit.node_count(), {kNaN, kNaN});
  for (Index node = 0; node < count(scores); ++node) {
    const Index variable = layout.variable(node);
    if (!work_->topology().is_live(node) || !structure_->injections.at_node[node].empty()) continue;
    const Quad& at = work_->system.state.variables[variable];
    const Complex multiplier = multipliers_[variable];
    const Tile covariance = -layout.covariance(variable, variable).read(inverse_);
    const Complex along =
        squared(at.value) > squared(kNegligiblePhasor) ? at.value / std::abs(at.value) : 1.0;
    const auto score = [&](Complex direction) {
      const double variance = dot(direction, covariance * direction);
      // Information that comes only from the regularization of an unmetered injection is no check.
      const bool checked = variance * work_->regularization > 100;
      return checked ? dot(direction, multiplier) / std::sqrt(variance) : kNaN;
    };
    scores[node] = {score(along), score(-times_j(along))};
  }
  return scores;
}

std::vector<Complex> Linearized::voltage_variances() const {
  std::vector<Complex> variances(structure_->circuit.node_count());
  for (Index node = 0; node < count(variances); ++node) {
    const Index variable = model_->layout.variable(node);
    if (!work_->topology().is_live(node)) continue;
    const Tile covariance = model_->layout.pattern.gain(variable, variable).read(inverse_);
    const Complex v = work_->system.state.variables[variable].value;
    variances[node] = {part_variance(covariance, v, parts::kMagnitude),
                       part_variance(covariance, v, parts::kAngle)};
  }
  return variances;
}

// Builds a measurement function at every site. The pattern has all the blocks that they need.
std::vector<Complex> Linearized::metered_variances(const QuantityTraits& quantity) const {
  const PartTraits& first = quantity.has_rectangular_parts ? parts::kReal : parts::kMagnitude;
  const PartTraits& second = quantity.has_rectangular_parts ? parts::kImaginary : parts::kAngle;
  const Index size = structure_->circuit.site_count(quantity.site);
  const Kind kind = Kind::of(quantity, first);
  MeasurementSet everywhere;
  for (Index item = 0; item < size; ++item) everywhere.add(kind, std::array{item}, 1);
  MeasurementFunctions functions = write_functions(model_->structure, everywhere);
  functions.renumber(model_->layout.variable_of);
  functions.locate(model_->layout.pattern);
  FunctionCovariance covariances(functions);
  const Quad* state = work_->system.state.variables.data();
  std::vector<Complex> variances(size);
  for (const MeasurementFunctions::Function& function : functions.all) {
    if (!work_->topology().is_live(function.node)) continue;
    const Tile covariance = covariances.of(functions, function, state, inverse_);
    const Complex q = functions.value(function, state);
    variances[functions.row_reading[function.first_row]] = {part_variance(covariance, q, first),
                                                            part_variance(covariance, q, second)};
  }
  return variances;
}

std::vector<Complex> Linearized::terminal_power_variances() const {
  return masked(metered_variances(quantities::kTerminalPower),
                work_->observability->undetermined_terminals);
}

std::vector<Complex> Linearized::terminal_current_variances() const {
  std::vector<Complex> variances = metered_variances(quantities::kTerminalCurrent);
  mask(variances, work_->observability->undetermined_terminals, {kNaN, kNaN});
  return variances;
}

std::vector<Complex> Linearized::load_power_variances() const {
  const Injections& injections = structure_->injections;
  std::vector<Complex> variances = metered_variances(quantities::kLoadPower);
  for (Index k = 0; k < count(model_->direct.origin); ++k) {
    variances[injections[model_->direct.origin[k]].first_load] =
        work_->system.injections.power_variance(k, inverse_);
  }
  for (Index load = 0; load < count(variances); ++load) {
    if (injections.of_load[load] == kNone) continue;
    const Injection& injection = injections[injections.of_load[load]];
    if (injection.loads > 1 && work_->topology().is_live(injection.from))
      variances[load] = {kNaN, kNaN};
  }
  return masked(std::move(variances), work_->observability->undetermined_loads);
}

}  // namespace gridlens
