#pragma once

#include "gridlens/solvers/decoupled/gain.hpp"

namespace gridlens {

/// The half steps of one decoupled solve, on the workspace's state. All three must outlive this.
///
/// Residuals are those of the real network. Multipliers are carried as in the full method, so that
/// regularization, capped weights and rounding change only the path.
class HalfSteps {
 public:
  HalfSteps(Workspace& work, const CombinedReadings& combined, const DecoupledGain& gain);

  /// Returns the size of the step, which is not finite after a breakdown.
  double step(Half::Side side);
  /// Divides each node's power mismatch among its direct injections, by their variances.
  void allocate_injections();

 private:
  /// A branch current or a coupled injection's. It changes with the voltage, at constant power.
  struct Current {
    Index variable;
    Entry near;  // the voltage at which it has that power
    Entry far;   // of no weight, for an injection
    Complex impedance;
    bool open;
    Complex power;
  };
  /// What one half keeps from step to step.
  struct Memory {
    std::vector<double> loads;        // the reading of each node
    std::vector<double> flows;        // and of each side of a line
    std::vector<double> multipliers;  // by equation
    std::vector<double> row_multipliers;
  };

  [[nodiscard]] bool is_live(Index k) const {
    return work_->topology().variable_island[k] != kNone;
  }
  [[nodiscard]] Complex voltage(Entry at) const { return at.weight * x_[at.at].value; }
  void list_currents();
  void add_lines(const Half& half);
  void add_currents(const Half& half);
  void add_balances(const Half& half);
  void add_rows(const Half& half);
  double advance(const Half& half);
  void carry_multipliers(const Half& half, double size);

  Workspace* work_;
  const Model* model_;
  const CombinedReadings* combined_;
  const DecoupledGain* gain_;
  std::span<Quad> x_;
  std::vector<RealPair> step_;
  std::vector<double> scale_;  // one over the square of each live voltage
  std::vector<Index> nodes_;   // the live ones
  std::vector<Current> currents_;
  std::array<Memory, 2> memory_;
};

}  // namespace gridlens
