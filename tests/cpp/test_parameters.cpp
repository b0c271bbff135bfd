#include <algorithm>
#include <array>
#include <numeric>

#include "check.hpp"
#include "gridlens/batch/batch.hpp"
#include "gridlens/estimation/flows.hpp"
#include "gridlens/estimation/model_sensitivity.hpp"
#include "gridlens/parameters/types.hpp"
#include "sample.hpp"

namespace testing {
namespace {

using parameters::kSeriesImpedance;
using parameters::kShuntAdmittance;
using parameters::kTurnsRatio;

// One more type, to show that a type needs nothing but its list of terms.
constexpr ParameterType kMeterGain{"meter_gain", [](const PerUnitCircuit&, const Branches&,
                                                    Index reading, std::vector<ScaledTerm>& terms) {
                                     terms.push_back({ScaledTerm::reading, reading});
                                     return true;
                                   }};

// Parameter 0 is a ganged tap on the far side of line 1, with the shunts there. Parameter 1 scales
// one shunt of line 5, and parameter 2 is a tap on one conductor of an ideal branch.
ParameterSet taps_and_a_shunt() {
  ParameterSet set{3, {{1, &kShuntAdmittance, 30, 1}, {2, &kTurnsRatio, 13, -1}}};
  for (const Index k : {7, 9, 11})
    set.effects.insert(set.effects.end(),
                       {{0, &kTurnsRatio, k, -1}, {0, &kShuntAdmittance, k, -2}});
  return set;
}

void add_impedance_factor(ParameterSet& set, Index line) {
  for (Index phase = 0; phase < 3; ++phase)
    set.effects.push_back({set.size, &kSeriesImpedance, 3 * line + phase, 1});
  ++set.size;
}

Sample fully_metered(bool branch_currents) {
  Sample sample(21, 16);
  sample.circuit.branch_currents = branch_currents;
  sample.meter_injections();
  sample.meter_everything();
  return sample;
}

// The sample with its coefficients at these values of the parameters.
Sample compiled_at(Sample sample, const ParameterSet& set, std::span<const double> values) {
  for (const auto& [parameter, type, item, power] : set.effects) {
    const double factor = std::pow(1 + values[parameter], power);
    if (type == &kTurnsRatio) sample.circuit.entry_weight[item] *= factor;
    if (type == &kShuntAdmittance) sample.circuit.shunt_value[item] *= factor;
    for (Index j = 0; type == &kSeriesImpedance && j < 3; ++j)
      sample.circuit.impedance[3 * item + j] *= factor;
    if (type == &kMeterGain) sample.readings.scale[item] /= factor;
  }
  return sample;
}

TEST(parameters_are_recovered_from_readings_of_the_changed_circuit) {
  const std::array truth{0.06, 8.0, -0.004};
  Sample sample(21, 16);
  sample.meter_injections();
  sample.meter_everything();
  for (Index node = 0; node < sample.circuit.node_count(); ++node)
    sample.readings.add(kVoltage, kMagnitude, std::array{node}, 1e-3);
  PerUnitCircuit& circuit = sample.circuit;
  circuit.relay_from = {6};
  circuit.relay_to = {kNone};
  circuit.relay_terminal = {7};
  circuit.relay_impedance = {{0.02, 0.05}};
  sample.readings.add(kRelayVoltage, kMagnitude, std::array{0}, 1e-3);
  Sample compiled = compiled_at(sample, taps_and_a_shunt(), truth);
  sample.estimated = taps_and_a_shunt();
  std::vector<double> values = compiled.true_values();
  const Index first = count(values);
  for (Index k = 0; k < 3; ++k) {
    sample.readings.add(kParameter, kReal, std::array{k}, k == 1 ? 1e5 : 1e2);
    values.push_back(0);
  }

  Estimator estimator(sample.model());
  const Summary summary = estimator.solve(values, {}, {});
  check(summary.status == Status::converged && summary.iterations < 12);
  const Flows flows(*estimator.model(), estimator.state(), *estimator.observability());
  for (Index k = 0; k < 3; ++k) check_near(flows.readings()[first + k], truth[k], 1e-6);
  const Complex relayed =
      flows.node_voltages()[6] + circuit.relay_impedance[0] * flows.terminal_currents()[7];
  check_near(std::abs(relayed), values[first - 1], 1e-8);

  const Linearized model = estimator.linearize(State(estimator.state()), {values});
  double redundancy = 0;
  for (Index k = 0; k < count(values); ++k)
    redundancy += model.score_variances()[k] * squared(sample.readings.sigma[k]);
  check_near(redundancy, summary.degrees_of_freedom, 1e-3);
  check(model.terminal_power_variances()[7].real() > 0);

  // Read exactly, they give the compiled circuit's estimate.
  std::vector<double> noisy = compiled.noisy({values.begin(), values.begin() + first});
  Estimator constant(compiled.model());
  const Summary expected = constant.solve(noisy, {}, {});
  noisy.insert(noisy.end(), truth.begin(), truth.end());
  std::vector<double> sigmas = compiled.readings.sigma;
  sigmas.resize(noisy.size());
  const Summary fixed = estimator.solve(noisy, sigmas, {});
  check(fixed.status == Status::converged &&
        fixed.degrees_of_freedom == expected.degrees_of_freedom);
  check_near(fixed.objective, expected.objective, 1e-6);
}

TEST(the_curvature_of_parameters_is_the_derivative_of_their_gradient) {
  constexpr double kPerturbation = 1e-6;
  Sample sample(21, 16);
  sample.meter_injections();
  sample.estimated = taps_and_a_shunt();
  const auto model = sample.model();
  const Topology topology(*model);
  DeviceEquations devices(*model);
  devices.load(topology, 100);
  const Pattern& pattern = model->layout.pattern;
  const auto any = [&] { return Complex{sample.uniform(-0.3, 0.3), sample.uniform(-0.3, 0.3)}; };
  std::vector<Quad> state(pattern.size());
  for (Quad& x : state) x = {any(), any()};
  LargeVector<Block> blocks(pattern.block_count());
  std::ranges::fill(blocks, Block{});
  devices.add_curvature(state.data(), blocks.data());

  for (const Index parameter : model->devices.parameters) {
    const auto gradient = [&](double by) {
      std::vector<Quad> moved = state;
      std::vector<Quad> rhs(state.size());
      moved[parameter].value += by;
      devices.assemble(moved.data(), rhs.data(), nullptr);
      return rhs;
    };
    const auto above = gradient(kPerturbation);
    const auto below = gradient(-kPerturbation);
    double largest = 0;
    for (Index k = 0; k < pattern.size(); ++k) {
      const Complex difference = (below[k].value - above[k].value) / (2 * kPerturbation);
      if (difference == 0.0) continue;
      largest = std::max(largest, std::abs(difference));
      check_near(std::abs(pattern.gain(k, parameter).read(blocks.data()).first - difference), 0,
                 1e-7);
    }
    check(largest > 1e-5);
  }
}

TEST(an_impedance_factor_is_recovered_as_a_variable) {
  Sample sample(21, 16);
  sample.meter_injections();
  for (Index node = 0; node < sample.circuit.node_count(); ++node)
    sample.readings.add(kVoltage, kMagnitude, std::array{node}, 1e-4);
  ParameterSet set;
  add_impedance_factor(set, 0);
  std::vector<double> values = compiled_at(sample, set, std::array{0.3}).true_values();
  sample.estimated = set;
  sample.readings.add(kParameter, kReal, std::array{0}, 1e3);
  values.push_back(0);
  Estimator estimator(sample.model());
  check(estimator.solve(values, {}, {}).status == Status::converged);
  check_near(
      Flows(*estimator.model(), estimator.state(), *estimator.observability()).readings().back(),
      0.3, 1e-6);
}

TEST(shared_parameters_match_a_changed_circuit_and_allow_simd_batches) {
  constexpr double kStep = 1e-6;
  for (const bool branch_currents : {false, true}) {
    Sample sample = fully_metered(branch_currents);
    ParameterSet shared = taps_and_a_shunt();
    add_impedance_factor(shared, 5);
    for (const Index reading : {0, 8, sample.readings.size() - 7})
      shared.effects.push_back({shared.size++, &kMeterGain, reading, 1});
    const std::vector<double> values = sample.true_values();
    const auto solved_at = [&](std::span<const double> parameters) {
      const Solution at = Estimator(compiled_at(sample, shared, parameters).model())
                              .estimate({values}, {.tolerance = 1e-12});
      check(at.status == Status::converged);
      const Flows flows(*at.model, at.state, *at.observability);
      return std::pair{flows.node_voltages(), flows.readings()};
    };

    Estimator estimator(sample.model());
    check(SimdBatch::suits(*estimator.model(), {}));
    const ParameterDerivatives derivatives(*estimator.model(), shared);
    const State state = estimator.estimate({values}, {.tolerance = 1e-12}).state;
    Linearized linearized = estimator.linearize(state, {values});
    const auto point = derivatives.at(*estimator.topology(), state);
    for (Index k = 0; k < shared.size; ++k) {
      std::vector<double> direction(shared.size);
      direction[k] = -kStep;
      const auto below = solved_at(direction);
      direction[k] = kStep;
      const auto above = solved_at(direction);
      const auto response = linearized.respond(derivatives.along(direction, point));
      double largest = 0;
      for (std::size_t j = 0; j < values.size(); ++j) {
        const double moved = (above.second[j] - below.second[j]) / 2;
        check_near(response.estimates[j], moved, 1e-4 * std::abs(moved) + 1e-11);
        largest = std::max(largest, std::abs(moved));
      }
      check(largest > 1e-4 * kStep);
      for (std::size_t node = 0; node < above.first.size(); ++node)
        check_near(
            std::abs(response.voltages[node] - (above.first[node] - below.first[node]) / 2.0), 0,
            1e-5 * largest + 1e-13);
    }
  }
}

TEST(the_gradient_of_the_scores_is_the_transpose_of_their_response) {
  for (const bool branch_currents : {false, true}) {
    Sample sample = fully_metered(branch_currents);
    ParameterSet shared = taps_and_a_shunt();
    add_impedance_factor(shared, 5);
    shared.effects.push_back({shared.size++, &kMeterGain, 8, 1});
    const std::vector<double> values = sample.true_values();
    Estimator estimator(sample.model());
    Linearized linearized = estimator.linearize(estimator.estimate({values}, {}).state, {values});
    ModelSensitivity sensitivity(linearized, shared);
    std::vector<double> weights = sample.readings.sigma;
    for (double& weight : weights) weight *= sample.uniform(-1, 1);
    const auto gradient = sensitivity.gradient(weights);
    const auto check_sum = [&](const std::vector<double>& scores, double expected) {
      const double sum = std::inner_product(weights.begin(), weights.end(), scores.begin(), 0.0);
      check(expected != 0);
      check_near(sum, expected, 1e-5 * std::abs(expected));
    };
    for (Index k = 0; k < shared.size; ++k) {
      std::vector<double> direction(shared.size);
      direction[k] = 1;
      check_sum(sensitivity.scores(direction, {}), gradient.parameters[k]);
    }
    std::vector<Complex> currents(8);
    currents.back() = {0.6, -0.8};
    check_sum(sensitivity.scores({}, currents), dot(gradient.currents[7], currents.back()));
  }
}

TEST(parameters_that_do_not_fit_are_refused) {
  using Effect = ParameterSet::Effect;
  for (const Effect effect :
       {Effect{3, &kTurnsRatio, 0, -1}, Effect{0, &kTurnsRatio, 9999, -1},
        Effect{0, &kShuntAdmittance, -1, 1}, Effect{0, &kShuntAdmittance, 0, 2},
        Effect{0, nullptr, 0, 1}, Effect{1, &kTurnsRatio, 7, -1}, Effect{0, &kMeterGain, 0, 1}}) {
    Sample sample(21, 16);
    sample.meter_injections();
    sample.estimated = taps_and_a_shunt();
    sample.estimated.effects.push_back(effect);
    check(is_refused([&] { check(sample.model() != nullptr); }));
  }
}

}  // namespace
}  // namespace testing
