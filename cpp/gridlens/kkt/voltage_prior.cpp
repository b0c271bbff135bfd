#include "gridlens/kkt/voltage_prior.hpp"

namespace gridlens {

void VoltagePrior::set_nominal(std::span<const Complex> no_load) {
  nominal_.resize(no_load.size());
  for (std::size_t k = 0; k < no_load.size(); ++k)
    nominal_[k] = layout_->kind[k] == Layout::kVoltage ? nominal_magnitude(no_load[k]) : 0;
}

// Visits each voltage that has a nominal value, with its direction and its excess over that.
template <class Visit>
void VoltagePrior::for_each(const Quad* state, Visit visit) const {
  for (Index k = 0; k < count(nominal_); ++k) {
    const double size = std::sqrt(squared(state[k].value));
    if (nominal_[k] > 0 && size > 0) visit(k, state[k].value / size, size - nominal_[k]);
  }
}

void VoltagePrior::assemble(const Quad* state, bool full_hessian, Quad* rhs, Block* blocks) const {
  for_each(state, [&](Index k, Complex along, double excess) {
    rhs[k].value -= weight * excess * along;
    if (blocks == nullptr) return;
    const double curvature = full_hessian ? weight * excess / (nominal_[k] + excess) : 0;
    const Complex across = times_j(along);
    layout_->pattern.gain(k, k).add(
        blocks, Tile::outer(weight * along, along) + Tile::outer(curvature * across, across));
  });
}

double VoltagePrior::sum_of_squares(const Quad* state) const {
  double total = 0;
  for_each(state, [&](Index, Complex, double excess) { total += squared(excess); });
  return total;
}

double VoltagePrior::slope(const Quad* state, const Quad* step) const {
  double total = 0;
  for_each(state, [&](Index k, Complex along, double excess) {
    total += excess * dot(along, step[k].value);
  });
  return total;
}

}  // namespace gridlens
