#pragma once

#include "gridlens/kkt/measurement_equations.hpp"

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
    std::vector<Complex> terminal_currents;
  };

  /// What is added to the model's terms, or the weight of each such addition.
  struct Additions {
    std::vector<Complex> series;  // the voltage in each live branch
    std::vector<Complex> drawn;   // the current at each terminal
    std::vector<double> readings;
  };

  /// What the derivatives take from one state. The topology must outlive it.
  struct Point {
    /// A reading's estimate changes by `slope` dotted with the change of a terminal's current.
    struct Slope {
      Index reading;
      Index terminal;
      Complex slope;
    };

    const Topology* topology;
    std::vector<Complex> terms;  // the derivative of each by its parameter
    std::vector<Slope> slopes;
  };

  /// The model must outlive this. Throws std::invalid_argument if the parameters do not fit it.
  ParameterDerivatives(const Model& model, const ParameterSet& shared);

  /// For Linearized::respond, give its `rows`: a power factor's slope there depends on its value.
  [[nodiscard]] Point at(const Topology& topology, const State& state,
                         const MeasurementEquations* rows = nullptr) const;
  /// `direction` has the change of each parameter, or is empty for none. Linearized::respond gives
  /// the estimate's change.
  [[nodiscard]] Change along(std::span<const double> direction, const Point& point) const;
  /// The transpose of `along`: by parameter, its change of the equations and readings, each dotted
  /// with its weight.
  [[nodiscard]] std::vector<double> gradient(std::span<const Complex> equations,
                                             std::span<const double> readings,
                                             const Point& point) const;

  /// The two halves of `along`.
  [[nodiscard]] Additions additions(std::span<const double> direction, const Point& point) const;
  [[nodiscard]] Change change_by(Additions added, const Point& point) const;
  /// The transpose of `change_by`.
  [[nodiscard]] Additions weights_of(std::span<const Complex> equations,
                                     std::span<const double> readings, const Point& point) const;

 private:
  [[nodiscard]] std::vector<Point::Slope> slopes_at(const State& state,
                                                    const MeasurementEquations* rows) const;

  const Model* model_;
  Index size_;
  std::vector<ScaledTerm> terms_;
};

}  // namespace gridlens
