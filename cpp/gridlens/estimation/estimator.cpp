#include "gridlens/estimation/estimator.hpp"

#include <stdexcept>

#include "gridlens/estimation/review.hpp"
#include "gridlens/solvers/regularization.hpp"
#include "gridlens/solvers/stages.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {

Estimator::Estimator(std::shared_ptr<const Model> model, const Kernels& kernels)
    : model_(std::move(model)),
      work_(*model_, kernels),
      barrier_(model_->structure.readings.limit_count),
      analysis_(model_->structure, work_.topology()),
      present_(model_->structure.given_count),
      covariance_(model_->functions) {
  ammeters_.ambiguous.reserve(model_->functions.all.size());
  ammeters_.turns.reserve(model_->functions.all.size());
}

Estimator::Estimator(std::shared_ptr<const Model> changed, const Estimator& other)
    : Estimator(std::move(changed), other.kernels()) {
  auto topology = std::make_shared<Topology>(*other.topology());
  topology->model = model_.get();
  set_topology(std::move(topology));
  analysis_.learn_from(other.analysis_);
  work_.system.approximate_no_load(other.work_.system);
}

void Estimator::set_topology(std::shared_ptr<const Topology> topology) {
  if (topology == work_.system.topology()) return;
  if (topology == nullptr || topology->model != model_.get())
    throw std::invalid_argument("the topology is of another model");
  solved_ = solved_ && topology->island == work_.topology().island;
  work_.observability = nullptr;
  work_.reuse.resumable = false;
  work_.rotation.resize(topology->island_count);
  ObservabilityAnalysis analysis(model_->structure, *topology);
  const Topology& before = work_.topology();
  if (topology->contact == before.contact && topology->island == before.island &&
      topology->reference_node == before.reference_node)
    analysis.learn_from(analysis_);
  analysis_ = std::move(analysis);
  work_.system.set_topology(std::move(topology));
}

void Estimator::start_from(const State& solved) {
  require_valid(
      same_size(solved.variables, state().variables) && same_size(solved.power, state().power),
      "state");
  work_.system.state = solved;
  work_.reuse.resumable = false;
  solved_ = true;
  solved_observability_ = nullptr;
}

void Estimator::set_start(std::span<const Complex> voltages) {
  if (count(voltages) != model_->structure.circuit.node_count())
    throw std::invalid_argument("the start needs one voltage for each node");
  given_start_.assign(voltages.begin(), voltages.end());
}

Summary Estimator::solve(std::span<const double> values, std::span<const double> sigmas,
                         const SolverSettings& settings, const Limits& limits) {
  const std::optional<KnownState> known = std::exchange(known_, std::nullopt);
  settings.validate();
  const SnapshotInput input{values, sigmas, limits};
  load(input);
  update_observability(settings.assume_observable);
  unseen_nodes_ = work_.observability->unseen_nodes;
  ammeters_.ambiguous.clear();
  ammeters_.turns.clear();
  work_.log.clear();
  if (!work_.observability->observable())
    return {.status = Status::not_observable,
            .degrees_of_freedom = work_.observability->degrees_of_freedom};

  Summary summary = solve_with_retries(input, settings, known);
  if (summary.status == Status::converged) summary.iterations = count(work_.log);
  check_solution(settings, summary);
  return summary;
}

Solution Estimator::estimate(const SnapshotInput& input, const SolverSettings& settings) {
  const Summary summary = solve(input.values, input.sigmas, settings, input.limits);
  Solution solution{summary,   model_,          observability(), state(), unseen_nodes_,
                    ammeters_, active_limits(), log(),           {},      {}};
  if (solution.status != Status::converged || input.limits.lower.empty()) return solution;
  if (settings.limits.check_conflicts)
    check_limit_conflicts(*this, input, settings.limits, solution);
  if (solution.status != Status::converged || !settings.limits.relax) return solution;
  return relax_limits(*this, input, settings, std::move(solution));
}

Summary Estimator::attempt(Attempt which, Start from, const SolverSettings& settings) {
  Summary summary{.degrees_of_freedom = work_.observability->degrees_of_freedom};
  work_.attempt = which;
  work_.loss.load(model_->structure, settings, work_.snapshot);
  const std::int64_t factored = work_.system.factorizations();
  if (from == Start::given && !settings.given_is_near) work_.reuse.resumable = false;
  initialize(work_, from, given_start_);
  if (settings.decoupled) {
    decoupled(work_, settings, decoupled_gain_, summary, unseen_nodes_);
  } else if (!barrier_.empty() || work_.loss.is_robust()) {
    if (from != Start::previous || !centred_newton(work_, barrier_, settings, summary))
      interior_point(work_, barrier_, settings, summary);
  } else if (work_.is_damped()) {
    damped_newton(work_, settings, summary);
  } else {
    gauss_newton(work_, settings, summary);
    work_.reuse.resumable = summary.status == Status::converged &&
                            summary.iterations <= settings.reuse_within_iterations &&
                            !needs_regularization_test(work_);
    if (work_.reuse.resumable) work_.reuse.last_weights.renew(work_.snapshot, work_.regularization);
  }
  summary.factorizations += static_cast<Index>(work_.system.factorizations() - factored);
  if (summary.status == Status::converged) prepare_fit_test(summary);
  return summary;
}

// A fit that is no worse than its mean passes as it is.
void Estimator::prepare_fit_test(Summary& summary) {
  summary.misfit = summary.objective;
  if (summary.objective <= summary.degrees_of_freedom) return;
  if (work_.loss.is_robust()) {
    summary.misfit = std::min(summary.objective, least_squares_misfit(work_));
  } else if (work_.is_damped() && barrier_.empty() && infers_injections(work_)) {
    const auto effective = static_cast<Index>(effective_degrees_of_freedom(work_, inverse_));
    summary.degrees_of_freedom = std::max(summary.degrees_of_freedom, effective);
  }
}

// Finds the reasons to doubt a solution, or the nodes that turned out not to be determined.
void Estimator::check_solution(const SolverSettings& settings, Summary& summary) {
  solved_ = summary.status == Status::converged;
  if (summary.status == Status::not_observable) list_moved_nodes();
  if (!solved_) return;
  solved_observability_ = work_.observability;
  summary.collapsed = work_.system.has_collapsed(state());
  if (!work_.system.measurements.has_unpaired_ammeters()) return;
  review_ammeters(work_, inverse_, covariance_, settings.roots, ammeters_);
  summary.ambiguous = !ammeters_.ambiguous.empty();
}

Linearized Estimator::linearize(const State& at, const SnapshotInput& input) {
  State& state = work_.system.state;
  if (at.variables.size() != state.variables.size() || at.power.size() != state.power.size())
    throw std::invalid_argument("the state is of another model");
  load(input);
  update_observability(false);
  state = at;
  return {work_, inverse_};
}

KktSystem* Estimator::factor_at_solution() {
  const bool found = solved_ && std::isfinite(work_.system.find_step(Matrix::gauss_newton).voltage);
  work_.reuse.resumable &= found;
  return found ? &work_.system : nullptr;
}

std::vector<Complex> Solution::rest_of_state(Index nodes) const {
  const Layout& layout = model->layout;
  std::vector<Complex> rest;
  for (Index unknown = std::max(nodes, 0); unknown < count(layout.variable_of); ++unknown) {
    if (layout.variable(unknown) != kNone) rest.push_back(layout.value(state.variables, unknown));
  }
  rest.insert(rest.end(), state.power.begin(), state.power.end());
  return rest;
}

Solution Estimator::restore(std::span<const Complex> voltages, std::span<const Complex> rest,
                            const SnapshotInput& input) {
  const Layout& layout = model_->layout;
  Solution solution{};
  solution.model = model_;
  solution.state.variables.resize(state().variables.size());
  solution.state.power.resize(state().power.size());
  if (solution.rest_of_state(count(voltages)).size() != rest.size())
    throw std::invalid_argument("the state is of another model");
  auto next = rest.begin();
  for (Index unknown = 0; unknown < count(layout.variable_of); ++unknown) {
    if (const Index variable = layout.variable(unknown); variable != kNone)
      solution.state.variables[variable].value =
          unknown < count(voltages) ? voltages[unknown] : *next++;
  }
  solution.state.power.assign(next, rest.end());
  load(input);
  update_observability(false);
  solution.observability = observability();
  return solution;
}

Criticality Estimator::criticality(const SnapshotInput& input) {
  load(input);
  update_observability(false);
  return analyse_criticality(model_->structure, analysis_, present_);
}

// Converts the numbers to per unit, in the workspace's snapshot.
void Estimator::load(const SnapshotInput& input) {
  auto [values, sigmas, limits] = input;
  const Index given = model_->structure.first_limit;
  const Index limited = model_->structure.readings.limit_count;
  if (count(limits.lower) != limited || count(limits.upper) != limited)
    throw std::invalid_argument("there must be a lower and an upper bound for each limit");
  if (count(values) != given || (!sigmas.empty() && count(sigmas) != given))
    throw std::invalid_argument("there must be one value and one sigma for each reading");
  const MeasurementSet& readings = model_->structure.readings;
  if (sigmas.empty()) sigmas = readings.sigma;
  Snapshot& snapshot = work_.snapshot;
  const double typical = squared(model_->structure.typical.power);
  const double max_variance = 1e6 * std::max(1.0, 1e4 * typical);  // above it, a power is missing
  const double least_regularization = initial_regularization(model_->structure);
  double largest = 0;
  auto& missing = work_.missing_powers;
  missing.clear();
  for (Index k = 0; k < given; ++k) {
    const double value = values[k] * readings.scale[k] + readings.offset[k];
    const double variance = squared(sigmas[k] * readings.scale[k]);
    const bool power = readings.kind[k].is_power();
    const bool present = !std::isnan(value) && variance < (power ? max_variance : kInfinity);
    snapshot.shift[k] = 0;
    snapshot.value[k] = present ? value : 0;
    snapshot.variance[k] = !present ? kInfinity : variance > squared(kExactSigma) ? variance : 0;
    if (present && power) largest = std::max(largest, std::abs(value));
    if (present || !power || count(missing) > kMostGaps) continue;
    const double usual =
        variance < max_variance ? variance : squared(readings.sigma[k] * readings.scale[k]);
    if (usual > squared(kExactSigma) && usual < 1e-2 * least_regularization)
      missing.emplace_back(k, usual);
  }
  if (count(missing) > kMostGaps) missing.clear();
  for (const Index k : work_.topology().dead_angles) snapshot.variance[k] = kInfinity;
  largest = std::max(largest, barrier_.load(model_->structure, limits, max_variance, snapshot));
  work_.largest_power = largest;
  work_.regularization = initial_regularization(model_->structure, squared(largest));
}

void Estimator::update_observability(bool assume_observable) {
  unsigned changed = 0;
  const double* variance = work_.snapshot.variance.data();
  for (std::uint8_t& present : present_) {
    const std::uint8_t now = *variance++ < kInfinity ? 1 : 0;
    changed |= std::exchange(present, now) == now ? 0U : 1U;
  }
  if (changed == 0 && work_.observability && assume_observable == assume_observable_) return;
  work_.observability = nullptr;  // in case the analysis throws
  assume_observable_ = assume_observable;
  work_.observability =
      std::make_shared<const ObservabilityResult>(analysis_.analyse(present_, assume_observable));
  const std::vector<std::uint8_t>& undetermined = work_.observability->undetermined_nodes;
  work_.determined.assign(model_->layout.size(), true);
  for (Index node = 0; node < count(undetermined); ++node) {
    const Index variable = model_->layout.variable(node);
    if (variable != kNone) work_.determined[variable] = undetermined[node] == 0;
  }
}

void Estimator::list_moved_nodes() {
  const Index nodes = model_->structure.circuit.node_count();
  std::vector<Complex> changes(nodes);
  model_->node_voltages(work_.system.step(), changes);
  const auto moved = [&](Index node) { return std::abs(changes[node]); };
  double furthest = 0;
  for (Index node = 0; node < nodes; ++node) furthest = std::max(furthest, moved(node));
  for (Index node = 0; node < nodes; ++node) {
    if (moved(node) > 1e-2 * furthest) unseen_nodes_.push_back(node);
  }
}

}  // namespace gridlens
