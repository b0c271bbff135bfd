#pragma once

#include "gridlens/sparse/large_vector.hpp"
#include "gridlens/sparse/pattern.hpp"

namespace gridlens {

inline const double* doubles(const void* aligned) { return static_cast<const double*>(aligned); }
inline double* doubles(void* aligned) { return static_cast<double*>(aligned); }

enum class Precision : std::uint8_t { full, of_a_step };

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
    is_rounded_ = false;
    return kernels_->factor(pattern_, doubles(blocks_.data()), convexified_);
  }
  /// Whether the last factorization had to make some pivot convex.
  [[nodiscard]] bool convexified() const { return convexified_; }

  /// Too large for the cache.
  [[nodiscard]] bool is_large() const { return count(blocks_) >= kFewestLarge; }
  /// Large factors take longer to read than to apply, so this copies them in single precision.
  /// That serves for the steps of an iteration, whose solution depends only on its residuals.
  void round() {
    is_rounded_ = is_large() && count(blocks_) <= kMostRounded;
    if (!is_rounded_) return;
    rounded_.resize(16 * blocks_.size());
    kernels_->round(count(blocks_), doubles(blocks_.data()), rounded_.data());
  }
  /// That copy, or null.
  [[nodiscard]] const float* rounded() const { return is_rounded_ ? rounded_.data() : nullptr; }

  void solve(std::span<Quad> in_place, Precision precision = Precision::full) const {
    forward(in_place, precision);
    backward(in_place, precision);
  }
  void forward(std::span<Quad> in_place, Precision precision) const {
    double* quads = doubles(in_place.data());
    if (is_rounded_ && precision == Precision::of_a_step) {
      kernels_->forward_rounded(pattern_, rounded_.data(), quads);
    } else {
      kernels_->forward(pattern_, doubles(blocks_.data()), quads);
    }
  }
  void backward(std::span<Quad> in_place, Precision precision) const {
    double* quads = doubles(in_place.data());
    if (is_rounded_ && precision == Precision::of_a_step) {
      kernels_->backward_rounded(pattern_, rounded_.data(), quads);
    } else {
      kernels_->backward(pattern_, doubles(blocks_.data()), quads);
    }
  }

  /// The blocks of the inverse that lie within the pattern.
  void selected_inverse(LargeVector<Block>& inverse) const {
    inverse.resize(blocks_.size());
    kernels_->select(pattern_, doubles(blocks_.data()), doubles(inverse.data()));
  }

 private:
  static constexpr Index kFewestLarge = 1 << 16;  // blocks
  static constexpr Index kMostRounded = 1 << 22;  // a copy of more would take too much memory

  PatternView pattern_;
  const Kernels* kernels_;
  LargeVector<Block> blocks_;
  LargeVector<float> rounded_;
  bool is_rounded_ = false;
  bool convexified_ = false;
};

}  // namespace gridlens
