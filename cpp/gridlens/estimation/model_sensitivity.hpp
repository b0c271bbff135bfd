#pragma once

#include "gridlens/estimation/linearized.hpp"

namespace gridlens {

/// How an estimate and its residuals depend on what its model takes as given: some parameters, and
/// that no current leaves a node but through its elements. Each call is one solve on the factors.
class ModelSensitivity {
 public:
  /// `at` must outlive this. Throws std::invalid_argument if the parameters do not fit its model.
  ModelSensitivity(Linearized& at, const ParameterSet& parameters);

  /// How the scores move if the parameters move by `direction`, and each node has this much more
  /// current drawn from it. Either may be empty.
  std::vector<double> scores(std::span<const double> direction, std::span<const Complex> currents);

  struct Gradient {
    std::vector<double> parameters;
    std::vector<Complex> currents;  // by node
  };
  /// The transpose of `scores`: the gradient of the scores' sum, each times its weight. With the
  /// residuals as weights, it is the gradient of half the objective.
  Gradient gradient(std::span<const double> weights);

  struct FlowChange {
    std::vector<Complex> voltages;  // by node
    std::vector<Complex> terminal_currents;
    std::vector<Complex> load_powers;
  };
  /// How the estimated flows move if the parameters move by `direction`.
  FlowChange flows(std::span<const double> direction);

 private:
  [[nodiscard]] ParameterDerivatives::Change along(std::span<const double> direction) const {
    return derivatives_.along(direction, point_);
  }

  Linearized* at_;
  const KktSystem* system_;
  const Model* model_;
  ParameterDerivatives derivatives_;
  ParameterDerivatives::Point point_;
};

}  // namespace gridlens
