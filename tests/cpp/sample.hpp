#pragma once

#include <memory>
#include <random>

#include "gridlens/estimation/estimator.hpp"

namespace testing {

using namespace gridlens;
using namespace gridlens::quantities;
using namespace gridlens::parts;

/// A seeded three-phase network with coupled lines, loops, ideal and stiff branches, a phase
/// shifter, shunts, and wye and delta loads.
struct Sample {
  Sample(unsigned seed, Index buses);

  /// Every load phase's P and Q, and the source's voltages: just enough.
  void meter_injections();
  /// On top of those, some of every kind of reading.
  void meter_everything();
  /// One beside a P and Q, and one alone. Their weights depend on their values, so the statistics
  /// match finite differences only to a few percent.
  void meter_power_factors();
  [[nodiscard]] std::shared_ptr<const Model> model() const;
  /// What the readings would be with each load phase at its rated power.
  [[nodiscard]] std::vector<double> true_values() const;
  [[nodiscard]] std::vector<double> noisy(std::vector<double> values);

  double uniform(double low, double high) {
    return std::uniform_real_distribution(low, high)(random);
  }
  /// Each standard library has its own uniform_int_distribution, and would draw other networks.
  Index below(Index limit) { return static_cast<Index>(std::uint64_t{random()} * limit >> 32U); }

  std::mt19937 random;
  PerUnitCircuit circuit;
  MeasurementSet readings;
  ParameterSet estimated;
  std::vector<double> given;  // the values of the readings of meter_injections

 private:
  void add_line(Index from, Index to, double scale, Complex ratio);
};

std::vector<const Kernels*> all_kernels();

}  // namespace testing
