#pragma once

#include "gridlens/batch/lanes.hpp"
#include "gridlens/estimation/estimator.hpp"

namespace gridlens {

/// The columns of a matrix of sensitivities. A control moves some exact readings of a power flow,
/// and some parameters.
struct Controls {
  /// A unit of the control moves the item by this amount, in the item's own unit.
  struct Move {
    Index control;
    Index item;
    double amount;
  };

  Index size = 0;
  std::vector<Move> of_readings;
  std::vector<Move> of_parameters;
  ParameterSet parameters;  // which scale no reading
};

/// Its rows. Each is the change of a node's voltage dotted with a weight, plus that of a terminal's
/// current dotted with another. Magnitudes, angles and powers all have that form.
struct Responses {
  std::vector<Index> node;
  std::vector<Complex> voltage_weight;
  std::vector<Index> terminal;  // these two are empty if no row has a current
  std::vector<Complex> current_weight;
};

/// Writes the matrix, column after column, at the estimator's last solution. That must be of a
/// power flow with no breakers and no estimated parameters. The Jacobian is factored once, and the
/// columns are solved for side by side in vector lanes.
///
/// Returns false if the Jacobian is singular. Throws std::invalid_argument if a size does not fit.
bool find_sensitivities(Estimator& estimator, const Controls& controls, const Responses& responses,
                        std::span<double> matrix,
                        const LaneKernels& kernels = default_lane_kernels());

}  // namespace gridlens
