// Compiled with AVX2 and FMA, and called only where the processor has both.

#include <immintrin.h>

#include <cstddef>

#include "gridlens/sparse/kernels.hpp"

namespace gridlens {
namespace {

struct Lanes {
  __m256d v;

  static Lanes load(const double* at) { return {_mm256_load_pd(at)}; }
  static Lanes load(const float* at) { return {_mm256_cvtps_pd(_mm_loadu_ps(at))}; }
  static Lanes all(double x) { return {_mm256_set1_pd(x)}; }
  static Lanes of(double a, double b, double c, double d) { return {_mm256_setr_pd(a, b, c, d)}; }
  static Lanes sums(Lanes p, Lanes q, Lanes r, Lanes s) {
    const __m256d pq = _mm256_hadd_pd(p.v, q.v);
    const __m256d rs = _mm256_hadd_pd(r.v, s.v);
    return {_mm256_permute2f128_pd(pq, rs, 0x21) + _mm256_blend_pd(pq, rs, 0xC)};
  }
  void store(double* at) const { _mm256_store_pd(at, v); }
  [[nodiscard]] Lanes swap_neighbours() const { return {_mm256_permute_pd(v, 0x5)}; }
  [[nodiscard]] Lanes swap_halves() const { return {_mm256_permute2f128_pd(v, v, 0x1)}; }
  Lanes operator+(Lanes o) const { return {v + o.v}; }
  Lanes operator-(Lanes o) const { return {v - o.v}; }
  Lanes operator*(Lanes o) const { return {v * o.v}; }
  [[nodiscard]] Lanes plus(Lanes x, Lanes y) const { return {_mm256_fmadd_pd(x.v, y.v, v)}; }
  [[nodiscard]] Lanes minus(Lanes x, Lanes y) const { return {_mm256_fnmadd_pd(x.v, y.v, v)}; }
};

#include "gridlens/sparse/factor_kernels.inc"
#include "gridlens/sparse/network_kernels.inc"

}  // namespace

extern const Kernels kAvx2Kernels{"avx2",       expand,  factor,   forward, backward,
                                  round_blocks, forward, backward, select,  multiply};

}  // namespace gridlens
