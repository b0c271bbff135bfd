#pragma once

#include "gridlens/formulation/layout.hpp"

namespace gridlens {

/// The magnitude that a voltage should be near, given its value at no load: 1 pu for an ordinary
/// phase, that value for one such as a high leg, and 0, meaning none, for a neutral.
inline double nominal_magnitude(Complex no_load) {
  const double size = std::sqrt(squared(no_load));
  return size < 0.5 ? 0 : size > 0.7 && size < 1.4 ? 1 : size;
}

/// A reading of every voltage's magnitude at its nominal value, all with one weight.
class VoltagePrior {
 public:
  /// The layout must outlive this.
  explicit VoltagePrior(const Layout& layout) : layout_(&layout) {}

  void set_nominal(std::span<const Complex> no_load);

  /// Subtracts its gradient from the right-hand side, and adds it to `blocks` unless that is null.
  void assemble(const Quad* state, bool full_hessian, Quad* rhs, Block* blocks) const;
  /// The sum of the squared distances from nominal, with no weight.
  [[nodiscard]] double sum_of_squares(const Quad* state) const;
  /// Half the derivative of that sum along a step.
  [[nodiscard]] double slope(const Quad* state, const Quad* step) const;
  /// A variable's magnitude over its nominal one, or 1 if it has none.
  [[nodiscard]] double relative(const Quad* state, Index variable) const {
    return nominal_[variable] > 0 ? std::sqrt(squared(state[variable].value)) / nominal_[variable]
                                  : 1;
  }
  /// Whether that is within these bounds, which are either side of 1, for every variable.
  [[nodiscard]] bool is_within(const Quad* state, double lowest, double highest) const {
    bool within = true;
    for (std::size_t k = 0; k < nominal_.size(); ++k) {
      const double size = squared(state[k].value), nominal = nominal_[k];
      within &= nominal == 0 || !(size < squared(std::max(lowest, 0.0) * nominal) ||
                                  size > squared(highest * nominal));
    }
    return within;
  }

  double weight = 0;

 private:
  template <class Visit>
  void for_each(const Quad* state, Visit visit) const;

  const Layout* layout_;
  std::vector<double> nominal_;  // by variable
};

}  // namespace gridlens
