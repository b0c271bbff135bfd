#pragma once

#include "gridlens/formulation/topology.hpp"

namespace gridlens {

/// The derivatives of a model by parameters that are not among its variables.
///
/// The model knows nothing of them, so its snapshots are solved as usual, in vector lanes too. That
/// suits parameters that a whole series shares. The derivatives are those at zero.
class ParameterDerivatives {
 public:
  /// What moving the parameters changes while the state is fixed, to first order.
  struct Change {
    std::vector<Complex> equations;  // the residual of each variable's equation
    std::vector<double> readings;    // the estimate of each, in its own unit
  };

  /// The model must outlive this. Throws std::invalid_argument if the parameters do not fit it.
  ParameterDerivatives(const Model& model, const ParameterSet& shared);

  /// `direction` has the change of each parameter. Linearized::respond gives the estimate's change.
  [[nodiscard]] Change along(std::span<const double> direction, const Topology& topology,
                             const State& state) const;

 private:
  void add_to_readings(std::span<const Complex> drawn, const State& state,
                       std::span<double> readings) const;

  const Model* model_;
  Index size_;
  std::vector<ScaledTerm> terms_;
};

}  // namespace gridlens
