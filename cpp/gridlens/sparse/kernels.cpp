#include "gridlens/sparse/kernels.hpp"

#include <cstdlib>
#include <string_view>

#include "gridlens/sparse/processor.hpp"

namespace gridlens {
namespace {

struct Lanes {
  double a, b, c, d;

  static Lanes load(const double* at) { return {at[0], at[1], at[2], at[3]}; }
  static Lanes load(const float* at) { return {at[0], at[1], at[2], at[3]}; }
  static Lanes all(double x) { return {x, x, x, x}; }
  static Lanes of(double a, double b, double c, double d) { return {a, b, c, d}; }
  static Lanes sums(Lanes p, Lanes q, Lanes r, Lanes s) {
    return {p.sum(), q.sum(), r.sum(), s.sum()};
  }
  void store(double* at) const {
    at[0] = a;
    at[1] = b;
    at[2] = c;
    at[3] = d;
  }
  [[nodiscard]] double sum() const { return (a + b) + (c + d); }
  [[nodiscard]] Lanes swap_neighbours() const { return {b, a, d, c}; }
  [[nodiscard]] Lanes swap_halves() const { return {c, d, a, b}; }
  Lanes operator+(Lanes o) const { return {a + o.a, b + o.b, c + o.c, d + o.d}; }
  Lanes operator-(Lanes o) const { return {a - o.a, b - o.b, c - o.c, d - o.d}; }
  Lanes operator*(Lanes o) const { return {a * o.a, b * o.b, c * o.c, d * o.d}; }
  [[nodiscard]] Lanes plus(Lanes x, Lanes y) const { return *this + x * y; }
  [[nodiscard]] Lanes minus(Lanes x, Lanes y) const { return *this - x * y; }
};

#include "gridlens/sparse/factor_kernels.inc"
#include "gridlens/sparse/network_kernels.inc"

}  // namespace

const Kernels& portable_kernels() {
  static constexpr Kernels kernels{"portable",   expand,  factor,   forward, backward,
                                   round_blocks, forward, backward, select,  multiply};
  return kernels;
}

#ifdef GRIDLENS_AVX2
extern const Kernels kAvx2Kernels;
const Kernels* avx2_kernels() { return instruction_sets().avx2 ? &kAvx2Kernels : nullptr; }
#else
const Kernels* avx2_kernels() { return nullptr; }
#endif

const Kernels& default_kernels() {
  const char* wish = std::getenv("GRIDLENS_KERNELS");
  const bool portable = wish != nullptr && std::string_view(wish) == "portable";
  return portable || avx2_kernels() == nullptr ? portable_kernels() : *avx2_kernels();
}

}  // namespace gridlens
