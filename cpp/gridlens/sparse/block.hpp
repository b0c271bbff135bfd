#pragma once

#include "gridlens/types.hpp"

namespace gridlens {

/// What one variable holds: its complex value, then the multiplier of its complex equation.
/// In a right-hand side: the gradient, then the equation's residual.
struct alignas(32) Quad {
  Complex value;
  Complex multiplier;
};

/// Block (i, j) of the symmetric matrix [G A'; A -R], row by row:
///   G(i,j)   A(j,i)'
///   A(i,j)  -R(i,j)
/// Only blocks with i <= j are stored. On the diagonal, A(j,i)' is never read.
struct alignas(64) Block {
  double at[16];
};

/// A real 2x2 matrix, as the images of 1 and j.
struct Tile {
  Complex first;
  Complex second;

  Tile operator-() const { return {-first, -second}; }
  Tile operator+(const Tile& other) const { return {first + other.first, second + other.second}; }
  Tile operator*(const Tile& other) const { return {*this * other.first, *this * other.second}; }
  [[nodiscard]] Tile transposed() const {
    return {{first.real(), second.real()}, {first.imag(), second.imag()}};
  }
  Complex operator*(Complex x) const { return first * x.real() + second * x.imag(); }
  [[nodiscard]] Complex transposed_times(Complex x) const {
    return {dot(first, x), dot(second, x)};
  }

  /// x -> a x + b conj(x)
  static Tile of(Complex a, Complex b) { return {a + b, times_j(a - b)}; }
  /// x -> left (right . x)
  static Tile outer(Complex left, Complex right) {
    return {left * right.real(), left * right.imag()};
  }
};

/// x -> a x
inline Tile scaling(Complex a) { return Tile::of(a, 0); }

/// Where a tile lives among the blocks: its offset in doubles, plus 1 if it is stored transposed.
struct Place {
  std::uint32_t code;

  void add(Block* blocks, const Tile& tile) const {
    double* at = blocks[code / 16].at + (code & 14U);
    const bool flipped = (code & 1U) != 0;
    at[0] += tile.first.real();
    at[flipped ? 4 : 1] += tile.second.real();
    at[flipped ? 1 : 4] += tile.first.imag();
    at[5] += tile.second.imag();
  }

  [[nodiscard]] Tile read(const Block* blocks) const {
    const double* at = blocks[code / 16].at + (code & 14U);
    const bool flipped = (code & 1U) != 0;
    return {{at[0], at[flipped ? 1 : 4]}, {at[flipped ? 4 : 1], at[5]}};
  }
};

}  // namespace gridlens
