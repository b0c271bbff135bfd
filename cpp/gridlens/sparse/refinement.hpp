#pragma once

#include <functional>

#include "gridlens/sparse/pattern.hpp"

namespace gridlens {

/// Sets out = matrix x, for a matrix that has not been factored.
void multiply_blocks(const Pattern& pattern, const Block* matrix, std::span<const Quad> x,
                     std::span<Quad> out);

/// Solves K x = b with inexact factors of K, and checks the residual.
///
/// Plain iterative refinement diverges if a poor pivot spoils even one direction. So the correction
/// comes from generalized conjugate residuals, which take about one step for each such direction.
class Refinement {
 public:
  using Multiply = std::function<void(std::span<const Quad>, std::span<Quad>)>;
  using Substitute = std::function<void(std::span<Quad>)>;

  /// Replaces b by x. Returns the error that is left, as a share of x.
  double solve(std::span<Quad> x, const Multiply& multiply, const Substitute& substitute);

 private:
  using Vector = std::vector<Quad>;

  [[nodiscard]] double inner(std::span<const Quad> a, std::span<const Quad> b) const;
  double find_error(std::span<const Quad> x, const Multiply& multiply,
                    const Substitute& substitute);

  Vector rhs_;
  Vector error_;  // the residual after substitution, which estimates the error of x
  std::vector<Vector> directions_;
  std::vector<Vector> images_;  // what each direction takes from the error; they are orthonormal
  double multiplier_weight_ = 0;
};

}  // namespace gridlens
