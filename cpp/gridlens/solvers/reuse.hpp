#pragma once

#include <vector>

#include "gridlens/formulation/model.hpp"

namespace gridlens {

/// What the first step of a solve is taken on.
enum class FirstStep : std::uint8_t {
  fresh,
  /// A matrix that the readings' values do not enter. Flat starts can share its factors, and each
  /// still gives, to the last bit, what it would have given alone.
  flat_start,
  resumed,  // the factors that the last solve ended with
};

/// All that a matrix depends on but the state.
class Weights {
 public:
  /// Takes these, and says whether it had them already.
  bool renew(const Snapshot& snapshot, double regularization) {
    const bool same = regularization == regularization_ && snapshot.variance == variance_;
    if (!same) variance_ = snapshot.variance;
    regularization_ = regularization;
    return same;
  }

 private:
  std::vector<double> variance_;
  double regularization_ = kNaN;
};

/// What one solve leaves for the next.
struct Reuse {
  FirstStep first = FirstStep::fresh;

  /// The last opening: its weights, the turn of each island, and the loads as a share of rated.
  Weights flat_start_weights;
  std::vector<Complex> rotation;
  double level = 0;
  bool same_flat_start = false;

  Weights last_weights;
  bool resumable = false;  // the factors are of `last_weights`, and served the last solve well
};

}  // namespace gridlens
