#pragma once

#include <cstdint>

namespace gridlens {

/// An integer modulo the prime 2^61 - 1. Ranks computed here involve no rounding, and random
/// values stand for generic ones: a polynomial of degree d vanishes by chance once in 2^61 / d.
struct Residue {
  static constexpr std::uint64_t kPrime = (std::uint64_t{1} << 61U) - 1;
  std::uint64_t value = 0;

  static Residue reduced(std::uint64_t x) {
    x = (x & kPrime) + (x >> 61U);
    return {x >= kPrime ? x - kPrime : x};
  }
  static Residue of_sign(int sign) { return {sign < 0 ? kPrime - 1 : 1}; }

  explicit operator bool() const { return value != 0; }
  Residue operator-() const { return reduced(kPrime - value); }
  Residue operator+(Residue other) const { return reduced(value + other.value); }
  Residue operator-(Residue other) const { return reduced(value + kPrime - other.value); }
  Residue operator*(Residue other) const {
    __extension__ using Wide = unsigned __int128;
    const Wide product = static_cast<Wide>(value) * other.value;
    return reduced((static_cast<std::uint64_t>(product) & kPrime) +
                   static_cast<std::uint64_t>(product >> 61U));
  }
  [[nodiscard]] Residue inverse() const {
    Residue result{1};
    Residue base = *this;
    for (std::uint64_t exponent = kPrime - 2; exponent != 0; exponent >>= 1U) {
      if ((exponent & 1U) != 0) result = result * base;
      base = base * base;
    }
    return result;
  }
};

/// A complex number over those integers. The prime is 3 modulo 4, so these too form a field.
struct ComplexResidue {
  Residue re;
  Residue im;

  explicit operator bool() const { return re || im; }
  ComplexResidue operator+(ComplexResidue o) const { return {re + o.re, im + o.im}; }
  ComplexResidue operator-(ComplexResidue o) const { return {re - o.re, im - o.im}; }
  ComplexResidue operator*(Residue o) const { return {re * o, im * o}; }
  ComplexResidue operator*(ComplexResidue o) const {
    return {re * o.re - im * o.im, re * o.im + im * o.re};
  }
  [[nodiscard]] ComplexResidue conj() const { return {re, -im}; }
  [[nodiscard]] ComplexResidue times_j() const { return {-im, re}; }
  [[nodiscard]] Residue norm() const { return re * re + im * im; }
};

/// A fixed sequence of well-mixed residues (SplitMix64), so that verdicts are repeatable.
class RandomResidues {
 public:
  Residue next() {
    std::uint64_t x = (state_ += 0x9E3779B97F4A7C15U);
    x = (x ^ (x >> 30U)) * 0xBF58476D1CE4E5B9U;
    x = (x ^ (x >> 27U)) * 0x94D049BB133111EBU;
    return Residue::reduced(x ^ (x >> 31U));
  }

 private:
  std::uint64_t state_ = 0;
};

}  // namespace gridlens
