// Compiled with AVX2 and FMA, and called only where the processor has both.

#include <cstddef>

#include "gridlens/batch/lanes.hpp"

namespace gridlens {
namespace {

constexpr std::int32_t kWidth = 4;
#include "gridlens/batch/lane_kernels.inc"

}  // namespace

extern const LaneKernels kAvx2Lanes{"avx2", kWidth, step, solve_sparse};

}  // namespace gridlens
