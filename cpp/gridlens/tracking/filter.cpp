#include "gridlens/tracking/filter.hpp"

#include <stdexcept>

#include "gridlens/estimation/flows.hpp"
#include "gridlens/estimation/review.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

constexpr double kIntervalFading = 0.2;  // the weight of an interval in the usual one's logarithm
constexpr double kLeastSteps = 1e-3;
constexpr double kSpacingFading = 0.3;
constexpr Index kMostResets = 3;
constexpr double kStaleVoltage = 0.015, kStaleLevel = 0.3;  // as sigmas
// A bridged snapshot that gives a voltage less well than this does not show it.
constexpr double kBridgedVoltageSigma = 0.01;

// What the other readings and the loads' priors say of each source's voltage, from the scores of
// the loose readings that start at `first`. The loads' priors are the last readings.
std::vector<SourceReading> read_sources(Linearized& statistics, const RatedInput& input,
                                        const LoadFilter& loads, Index first, Index phases,
                                        double widest_sigma) {
  std::vector<SourceReading> readings(phases);
  std::vector<double> weights(first + phases);
  for (Index k = first; k < first + phases; ++k) {
    const double inverse = statistics.score_variances()[k];
    const double variance = 1 / inverse - squared(input.sigmas[k]);
    if (std::isnan(input.values[k]) || !(inverse > 0 && variance < squared(widest_sigma))) continue;
    readings[k - first].voltage = {input.values[k] - statistics.scores()[k] / inverse,
                                   std::max(variance, 1e-14)};
    weights[k] = 1;
  }
  // Part of the error in the sum of those voltages comes from the loads' priors, and will recur.
  const std::vector<double> covariances = statistics.respond({}, {}, weights).estimates;
  double whole = 0, lasting = 0;
  for (Index k = first; k < first + phases; ++k) whole += weights[k] * covariances[k];
  const Index first_power = first + Sources::kReadingsAPhase * phases;
  for (Index k = 0; k < count(input.values) - first_power; ++k) {
    const double slope = covariances[first_power + k] / loads.variance(k);
    lasting += or_else(squared(slope) * loads.lasting_variance(k), 0);
  }
  for (SourceReading& each : readings) each.lasting_share = std::min(ratio(lasting, whole), 1.0);
  return readings;
}

}  // namespace

void Sources::validate(const Model& model) const {
  const PerUnitCircuit& circuit = model.structure.circuit;
  std::size_t entries = 0;
  bool rising = !start.empty() && start.front() == 0 && start.back() == count(node);
  for (std::size_t k = 1; k < start.size(); ++k) {
    rising = rising && start[k] > start[k - 1];
    entries += static_cast<std::size_t>(squared(1.0 * (start[k] - start[k - 1])));
  }
  require_valid(rising && entries == impedance.size() && same_size(node, load, is_reference) &&
                    all_within(node, 0, circuit.node_count()) &&
                    all_within(load, 0, count(circuit.load_from)),
                "sources");
}

void FilterState::advance(double time) {
  const double interval = time - clock.time;
  if (interval < 0) {
    clock = {};
    std::ranges::fill(sources, SourcePhase{});
    std::ranges::fill(powers, FilteredPower{});
  }
  if (interval > 0) {
    const double each = interval / (clock.untimed + 1), usual = or_else(clock.interval, each);
    clock.steps += std::max(interval / usual - clock.untimed, kLeastSteps);
    // A gap hardly changes what is usual.
    clock.interval = usual * std::pow(std::min(each / usual, 3.0), kIntervalFading);
  } else {
    ++clock.steps;
  }
  if (std::isnan(time) || interval == 0) {
    ++clock.untimed;
  } else {
    clock.time = time;
    clock.untimed = 0;
  }
}

Filter::Filter(Estimator like, Sources sources)
    : estimator_(std::move(like)), sources_(std::move(sources)) {
  sources_.validate(*estimator_.model());
}

std::vector<double> Filter::drops(const Solution& at) const {
  std::vector<double> found(sources_.node.size());
  if (std::ranges::all_of(sources_.impedance, [](Complex z) { return z == 0.0; })) return found;
  const std::vector<Complex> drawn = Flows(*at.model, at.state, *at.observability).load_powers();
  auto impedance = sources_.impedance.begin();
  for (std::size_t source = 1; source < sources_.start.size(); ++source) {
    const Index first = sources_.start[source - 1], end = sources_.start[source];
    for (Index k = first; k < end; ++k) {
      Complex behind = voltage(at, k);
      for (Index j = first; j < end; ++j)
        behind -= *impedance++ * std::conj(drawn[sources_.load[j]] / voltage(at, j));
      found[k] = or_else(std::abs(behind) - std::abs(voltage(at, k)), 0);
    }
  }
  return found;
}

void Filter::follow_spacings(std::span<SourcePhase> phases, const Solution& at) const {
  for (std::size_t source = 1; source < sources_.start.size(); ++source) {
    const Index first = sources_.start[source - 1];
    for (Index k = first + 1; k < sources_.start[source]; ++k) {
      if (sources_.is_reference[k] == 0) continue;
      double& spacing = phases[k].spacing;
      const Complex apart = voltage(at, k) * std::conj(voltage(at, first));
      spacing = std::isnan(spacing)
                    ? std::arg(apart)
                    : spacing + kSpacingFading * std::arg(apart * std::polar(1.0, -spacing));
    }
  }
}

void Filter::filter_sources(AidedEstimate& aided, std::vector<SourceReading> readings,
                            const Solution& alone, Index first) const {
  const std::vector<double> drop = drops(alone);
  const std::span<SourcePhase> phases = aided.state.sources;
  for (Index k = 0; k < count(drop); ++k) readings[k].voltage.mean += drop[k];
  for (std::size_t source = 1; source < sources_.start.size(); ++source) {
    const Index from = sources_.start[source - 1], size = sources_.start[source] - from;
    update_source(phases.subspan(from, size), std::span(readings).subspan(from, size),
                  aided.state.clock.steps);
  }
  for (Index k = 0; k < count(drop); ++k) {
    phases[k].at_bus = phases[k].estimate().mean - drop[k];
    if (sources_.is_reference[k] == 0) continue;
    const Normal prior = prior_between(readings[k].voltage, phases[k].estimate());
    const double sigma = or_else(std::sqrt(prior.variance), kInfinity);
    aided.input.values[first + k] = prior.mean - drop[k];
    aided.input.sigmas[first + k] = sigma;
    aided.sources_stale |=
        std::isnan(readings[k].voltage.mean) && prior.variance > squared(kStaleVoltage);
  }
}

AidedEstimate Filter::estimate(FilterState state, const Guess& guess, RatedInput input,
                               const Solution& alone, SolverSettings settings) {
  const Structure& structure = estimator_.model()->structure;
  const Index phases = count(sources_.node), powers = count(guess.ratings().rated);
  const Index first = structure.first_limit - powers - Sources::kReadingsAPhase * phases;
  require_valid(alone.model == estimator_.model() && first >= 0 && state.clock.steps > 0 &&
                    count(state.sources) == phases && count(state.powers) == powers &&
                    count(input.values) == structure.first_limit &&
                    same_size(input.values, input.sigmas) && count(input.lower) >= powers &&
                    same_size(input.lower, input.upper),
                "filter");
  AidedEstimate aided{std::move(state), std::move(input), {}};
  RatedInput& own = aided.input;
  bool bridged = false;
  for (Index k = 0; k < phases; ++k) {
    bridged |= !std::isnan(own.values[first + k]);
    if (sources_.is_reference[k] == 0) continue;
    own.values[first + k] = std::abs(voltage(alone, k));
    own.sigmas[first + k] = kLooseSigma;
  }
  const auto powers_at = [&](const Solution& at) {
    return estimated_powers(guess.ratings(), *at.model, at.state, *at.observability);
  };
  LoadFilter loads(guess, powers_at(alone), aided.state.clock.steps, bridged, aided.state.powers);
  const auto last = [&](std::vector<double>& all) { return std::span(all).last(powers); };
  const auto of_powers = [&](const std::vector<double>& by_reading) {
    return std::span(by_reading).subspan(structure.first_limit - powers, powers);
  };

  std::vector<SourceReading> readings(phases);
  std::vector<double> variances(powers, kNaN);
  try {
    for (Index resets = 0;; ++resets) {
      loads.write(last(own.values), last(own.sigmas), last(own.lower), last(own.upper));
      Linearized statistics = estimator_.linearize(alone.state, own.view());
      if (resets < kMostResets && loads.reset_jumps(of_powers(statistics.scores()),
                                                    of_powers(statistics.score_variances())))
        continue;
      std::ranges::copy(of_powers(statistics.estimate_variances()), variances.begin());
      readings = read_sources(statistics, own, loads, first, phases,
                              bridged ? kBridgedVoltageSigma : kLooseSigma);
      break;
    }
  } catch (const std::runtime_error&) {  // the matrix is singular, so the snapshot shows nothing
    aided.state.clock.steps = 0;
    return aided;
  }
  filter_sources(aided, std::move(readings), alone, first);
  if (!bridged) follow_spacings(aided.state.sources, alone);
  aided.level_stale = loads.level_sigma() > kStaleLevel;
  aided.state.clock.steps = 0;

  settings.start = Start::previous;
  settings.limits.relax = false;
  estimator_.start_from(alone.state);
  Solution solution = estimator_.estimate(own.view(), settings);
  const bool fits =
      solution.status == Status::converged && !solution.collapsed &&
      !fails_chi_square(solution.misfit, solution.degrees_of_freedom, settings.limits);
  loads.learn(powers_at(fits ? solution : alone), variances, independence(aided.state.sources));
  if (fits) aided.solution = std::move(solution);
  return aided;
}

}  // namespace gridlens
