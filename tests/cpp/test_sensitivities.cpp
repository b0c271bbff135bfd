#include "check.hpp"
#include "gridlens/batch/sensitivities.hpp"
#include "gridlens/estimation/flows.hpp"
#include "gridlens/parameters/turns_ratio.hpp"
#include "sample.hpp"

namespace testing {
namespace {

constexpr Index kReadings = 19;  // the source's phasors, and then powers: more than two groups
constexpr double kStep = 1e-5;

// The real part of each voltage, plus the imaginary part of each of as many terminal currents.
std::vector<double> responses_of(const Sample& sample, const std::vector<double>& values) {
  Estimator estimator(sample.model());
  check(estimator.solve(values, {}, {.tolerance = 1e-12}).status == Status::converged);
  const Flows flows(*estimator.model(), estimator.state(), *estimator.observability());
  const std::vector<Complex> voltages = flows.node_voltages(), drawn = flows.terminal_currents();
  std::vector<double> found(voltages.size());
  for (Index k = 0; k < count(found); ++k) found[k] = voltages[k].real() + drawn[k].imag();
  return found;
}

// The readings come first. Each of the last two controls scales one entry of N.
std::vector<double> moved(Sample sample, Index control, double by) {
  if (control < kReadings) {
    sample.given[control] += by;
  } else {
    sample.circuit.entry_weight[std::size_t{12} * (control - kReadings)] *= 1 + by;
  }
  return responses_of(sample, sample.given);
}

TEST(sensitivities_in_lanes_of_every_width_are_central_differences) {
  Sample sample(3, 12);
  sample.meter_injections();
  std::ranges::fill(sample.readings.sigma, 0);
  Controls controls{kReadings + 2, {}, {}, {2, {}}};
  for (Index k = 0; k < kReadings; ++k) controls.of_readings.push_back({k, k, 1});
  for (Index k = 0; k < 2; ++k) {
    controls.of_parameters.push_back({kReadings + k, k, 1});
    controls.parameters.effects.push_back({k, &parameters::kTurnsRatio, 12 * k, 1});
  }
  const Index rows = sample.circuit.node_count();
  std::vector<Index> each(rows);
  std::iota(each.begin(), each.end(), 0);
  const Responses responses{each, std::vector<Complex>(rows, 1), each,
                            std::vector<Complex>(rows, {0, 1})};

  Estimator estimator(sample.model());
  std::vector<double> matrix(each.size() * controls.size);
  check(!find_sensitivities(estimator, controls, responses, matrix));
  check(estimator.solve(sample.given, {}, {}).status == Status::converged);
  for (const char* name : {"portable", "avx2", "avx512"}) {
    if (lane_kernels(name) == nullptr) continue;
    std::ranges::fill(matrix, kNaN);
    check(find_sensitivities(estimator, controls, responses, matrix, *lane_kernels(name)));
    for (Index control = 0; control < controls.size; ++control) {
      const std::vector<double> up = moved(sample, control, kStep);
      const std::vector<double> down = moved(sample, control, -kStep);
      for (Index row = 0; row < rows; ++row) {
        const double expected = (up[row] - down[row]) / (2 * kStep);
        check(std::abs(matrix[control * rows + row] - expected) < 1e-4 * (1 + std::abs(expected)));
      }
    }
  }
}

}  // namespace
}  // namespace testing
