#pragma once

// The basic types, and the standard headers that the whole core takes from here.

#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <cstdint>
#include <iterator>
#include <limits>
#include <span>
#include <utility>
#include <vector>

namespace gridlens {

using Index = std::int32_t;
using Complex = std::complex<double>;

/// Stands for ground, and for anything that has no number.
inline constexpr Index kNone = -1;
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
inline constexpr double kInfinity = std::numeric_limits<double>::infinity();

template <class Container>
Index count(const Container& items) {
  return static_cast<Index>(std::size(items));
}

/// Complex numbers also serve as real vectors of length 2.
inline double dot(Complex a, Complex b) { return a.real() * b.real() + a.imag() * b.imag(); }
inline double squared(Complex a) { return dot(a, a); }
inline double squared(double a) { return a * a; }
inline double or_else(double x, double fallback) { return std::isnan(x) ? fallback : x; }
inline Complex times_j(Complex a) { return {-a.imag(), a.real()}; }

/// A complex number also holds a pair such as P and Q. An even index picks the first of the pair.
inline double component(const Complex& z, Index which) {
  return reinterpret_cast<const double*>(&z)[static_cast<unsigned>(which) % 2];
}
inline void set_component(Complex& z, Index which, double x) {
  reinterpret_cast<double*>(&z)[static_cast<unsigned>(which) % 2] = x;
}

/// One term of a linear form.
struct Entry {
  Index at;
  Complex weight;
};

}  // namespace gridlens
