#include "gridlens/kkt/covariance.hpp"

#include <algorithm>
#include <cmath>

namespace gridlens {

Tile FunctionCovariance::of(const MeasurementFunctions& functions,
                            const MeasurementFunctions::Function& function, const Quad* state,
                            const Block* inverse) {
  std::fill_n(derivative_.begin(), function.support, Tile{});
  for (Index t = function.first_term; t < function.end_term; ++t) {
    MeasurementFunctions::Operands at = functions.operands(functions.terms[t], state);
    MeasurementFunctions::share_of(function, at);
    functions.differentiate(functions.terms[t], at, derivative_.data());
  }
  const Place* place = functions.places.data() + function.first_place;
  Tile total{};
  for (Index b = 0; b < function.support; ++b) {
    const Tile right = derivative_[b].transposed();
    for (Index a = 0; a <= b; ++a) {
      const Tile share = derivative_[a] * ((place++)->read(inverse) * right);
      total = a == b ? total + share : total + share + share.transposed();
    }
  }
  return total;
}

double part_variance(const Tile& covariance, Complex q, const PartTraits& part) {
  if (!has_direction(q) && part.form == RowForm::angle) return kNaN;
  if (!has_direction(q) && part.form == RowForm::magnitude)  // it grows whichever way q moves
    return std::max(covariance.first.real() + covariance.second.imag(), 0.0);
  const Complex gradient = part.gradient(q);
  return std::max(dot(gradient, covariance * gradient), 0.0);
}

}  // namespace gridlens
