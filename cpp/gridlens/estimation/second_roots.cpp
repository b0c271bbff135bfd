#include "gridlens/estimation/review.hpp"

namespace gridlens {
namespace {

constexpr double kRounding = 1e-6;  // of an objective, relative

// What the solve minimizes, at any state.
double cost_of(Workspace& work, const State& at) {
  if (!work.loss.is_robust()) return work.system.fit(at, work.snapshot).objective;
  work.system.injections.residuals(at, work.snapshot, nullptr, work.loss.residuals());
  work.system.measurements.residuals(at, nullptr, work.loss.residuals());
  return work.loss.total();
}

// Of each node's voltage magnitude.
std::vector<double> differences(const Model& model, const State& a, const State& b) {
  std::vector<double> apart(model.structure.circuit.node_count());
  for (Index node = 0; node < count(apart); ++node) {
    apart[node] = std::abs(std::abs(model.layout.value(a.variables, node)) -
                           std::abs(model.layout.value(b.variables, node)));
  }
  return apart;
}

}  // namespace

bool has_unconfirmed_voltage(const Workspace& work, const RootSettings& settings) {
  const VoltagePrior& prior = work.system.prior;
  const Quad* state = work.system.state.variables.data();
  const MeasurementFunctions& functions = work.model->functions;
  double lowest = 1 - settings.band, highest = 1 + settings.band;
  if (prior.is_within(state, lowest, highest)) return false;
  for (const MeasurementFunctions::Function& function : functions.all) {
    if (!function.kind.is_of(Dimension::voltage) || !work.topology().is_live(function.node))
      continue;
    for (const Index reading : functions.readings_of(function)) {
      if (!work.snapshot.present(reading) || work.structure().readings.kind[reading].is_angle())
        continue;
      const double read = prior.relative(state, work.model->layout.variable(function.node));
      lowest = std::min(lowest, read - settings.confirmed_within);
      highest = std::max(highest, read + settings.confirmed_within);
    }
  }
  return !prior.is_within(state, lowest, highest);
}

bool prefers(Workspace& work, const State& other, const RootSettings& settings) {
  const State& own = work.system.state;
  const double own_cost = cost_of(work, own);
  const double gain = own_cost - cost_of(work, other);
  const bool distinct = std::ranges::max(differences(*work.model, own, other)) > settings.distinct;
  if (!distinct || std::abs(gain) > settings.alike) return gain > -kRounding * (1 + own_cost);
  const VoltagePrior& prior = work.system.prior;
  return prior.sum_of_squares(other.variables.data()) < prior.sum_of_squares(own.variables.data());
}

// If the problem were linear, a state whose objective is higher by d would be within the root of d
// sigmas at every node.
void find_second_root(Workspace& work, LargeVector<Block>& inverse, const RootSettings& settings,
                      Summary& summary) {
  const double least = cost_of(work, work.system.state);
  std::vector<std::pair<double, std::vector<double>>> near;  // each one's excess and distances
  for (const State& rival : work.rivals) {
    const double excess = std::max(0.0, cost_of(work, rival) - least);
    std::vector<double> apart = differences(*work.model, work.system.state, rival);
    if (excess < settings.plausible && std::ranges::max(apart) > settings.distinct)
      near.emplace_back(excess, std::move(apart));
  }
  if (near.empty()) return;
  const std::vector<Complex> variances = Linearized(work, inverse).voltage_variances();
  for (const auto& [excess, apart] : near) {
    const double sigmas = std::max(settings.least_sigmas, settings.sigma_ratio * std::sqrt(excess));
    for (Index node = 0; node < count(apart); ++node) {
      const bool uncovered = squared(apart[node]) > squared(sigmas) * variances[node].real();
      if (!uncovered || apart[node] < std::max(settings.distinct, summary.second_root)) continue;
      summary.second_root = apart[node];
      summary.second_root_node = node;
    }
  }
}

}  // namespace gridlens
