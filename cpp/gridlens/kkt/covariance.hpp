#pragma once

#include <vector>

#include "gridlens/measurements/functions.hpp"

namespace gridlens {

/// The 2x2 covariance of measurement functions' complex quantities, from the selected inverse at a
/// state.
class FunctionCovariance {
 public:
  /// Sized for these measurement functions, so that using it allocates nothing.
  explicit FunctionCovariance(const MeasurementFunctions& functions)
      : derivative_(functions.widest_support) {}

  Tile of(const MeasurementFunctions& functions, const MeasurementFunctions::Function& function,
          const Quad* state, const Block* inverse);

 private:
  std::vector<Tile> derivative_;
};

/// The variance of one part of a quantity q that has this covariance.
double part_variance(const Tile& covariance, Complex q, const PartTraits& part);

}  // namespace gridlens
