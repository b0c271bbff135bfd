#pragma once

#include "gridlens/estimation/linearized.hpp"

// Whatever is wrong with a model or a meter acts, to first order, as some *disturbances*: additions
// to the model's equations. A disturbance has a *score*, as a reading has. With scores s and their
// covariance M, disturbances of sizes d change the objective by d'Md - 2 d's.

namespace gridlens {

/// The place of a disturbance, in the circuit's own numbering. Its size is complex, in per unit,
/// except that a reading's is real and in the reading's unit.
struct Disturbance {
  enum class Kind : std::uint8_t {
    reading,           // added to its estimate
    series_voltage,    // added to N V - Z I of a branch
    terminal_current,  // drawn by a terminal
    node_current,      // drawn from a node by nothing that is metered
  };

  Kind kind;
  Index item;
};

/// Throws std::invalid_argument unless the model has all of these places.
void require_places(const Model& model, std::span<const Disturbance> disturbances);

/// What some additions have at a place. They have nothing at a node, or in a dead branch.
Complex added_at(const Model& model, const ParameterDerivatives::Additions& added, Disturbance at);

/// The covariance of the disturbances' scores at one estimate, a solve for each column.
class DisturbanceCovariance {
 public:
  /// `at` must outlive this.
  explicit DisturbanceCovariance(Linearized& at);

  /// Writes M d for disturbances of these `sizes` at `places`, at each place of `rows`.
  void multiply(std::span<const Disturbance> places, std::span<const Complex> sizes,
                std::span<const Disturbance> rows, std::span<Complex> product);
  [[nodiscard]] const Model& model() const { return *point_.topology->model; }

 private:
  Linearized* at_;
  ParameterDerivatives derivatives_;
  ParameterDerivatives::Point point_;
};

}  // namespace gridlens
