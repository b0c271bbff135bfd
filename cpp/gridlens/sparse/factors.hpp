#pragma once

#include "gridlens/sparse/large_vector.hpp"
#include "gridlens/sparse/pattern.hpp"

namespace gridlens {

inline const double* doubles(const void* aligned) { return static_cast<const double*>(aligned); }
inline double* doubles(void* aligned) { return static_cast<double*>(aligned); }

/// A symmetric block matrix on a pattern, and after `factor` its factors. There is no pivoting:
/// the pattern's order must keep every pivot regular. The pattern must outlive this.
class Factors {
 public:
  Factors(const Pattern& pattern, const Kernels& kernels)
      : pattern_(pattern.view()), kernels_(&kernels), blocks_(pattern.block_count()) {}

  /// Starts again from G = R = 0 and a complex A, given as A(i, j) and A(j, i) for each block.
  void reset(std::span<const Quad> jacobian) {
    kernels_->expand(count(blocks_), doubles(jacobian.data()), doubles(blocks_.data()));
  }

  [[nodiscard]] const PatternView& pattern() const { return pattern_; }
  [[nodiscard]] Block* blocks() { return blocks_.data(); }
  [[nodiscard]] const Block* blocks() const { return blocks_.data(); }

  /// See Kernels::factor.
  [[nodiscard]] bool factor(bool convexify = false) {
    convexified_ = convexify;
    return kernels_->factor(pattern_, doubles(blocks_.data()), convexified_);
  }
  /// Whether the last factorization had to make some pivot convex.
  [[nodiscard]] bool convexified() const { return convexified_; }

  void solve(std::span<Quad> in_place) const {
    forward(in_place);
    backward(in_place);
  }
  void forward(std::span<Quad> in_place) const {
    kernels_->forward(pattern_, doubles(blocks_.data()), doubles(in_place.data()));
  }
  void backward(std::span<Quad> in_place) const {
    kernels_->backward(pattern_, doubles(blocks_.data()), doubles(in_place.data()));
  }

  /// The blocks of the inverse that lie within the pattern.
  void selected_inverse(LargeVector<Block>& inverse) const {
    inverse.resize(blocks_.size());
    kernels_->select(pattern_, doubles(blocks_.data()), doubles(inverse.data()));
  }

 private:
  PatternView pattern_;
  const Kernels* kernels_;
  LargeVector<Block> blocks_;
  bool convexified_ = false;
};

}  // namespace gridlens
