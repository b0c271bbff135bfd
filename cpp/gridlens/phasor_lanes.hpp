#pragma once

#include "gridlens/types.hpp"

namespace gridlens {

/// Several phasors side by side. A linear formula that is written for any type of phasor then
/// takes them all at once, in vector instructions.
struct PhasorLanes {
  static constexpr Index kWidth = 8;

  std::array<double, kWidth> re{}, im{};

  Complex operator[](Index lane) const { return {re[lane], im[lane]}; }
  void add(Index lane, Complex x) {
    re[lane] += x.real();
    im[lane] += x.imag();
  }

  friend PhasorLanes operator+(const PhasorLanes& a, const PhasorLanes& b) {
    return each([&](Index k) { return a[k] + b[k]; });
  }
  friend PhasorLanes operator-(const PhasorLanes& a, const PhasorLanes& b) {
    return each([&](Index k) { return a[k] - b[k]; });
  }
  friend PhasorLanes operator*(Complex c, const PhasorLanes& a) {
    return each([&](Index k) { return c.real() * a[k] + c.imag() * times_j(a[k]); });
  }
  void operator+=(const PhasorLanes& other) { *this = *this + other; }
  void operator-=(const PhasorLanes& other) { *this = *this - other; }

 private:
  template <class Formula>
  [[gnu::always_inline]] static PhasorLanes each(Formula formula) {
    PhasorLanes made;
    for (Index k = 0; k < kWidth; ++k) {
      const Complex x = formula(k);
      made.re[k] = x.real();
      made.im[k] = x.imag();
    }
    return made;
  }
};

}  // namespace gridlens
