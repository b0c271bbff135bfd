// Compiled with AVX-512, and called only where the processor has it.

#include <cstddef>

#include "gridlens/batch/lanes.hpp"

namespace gridlens {
namespace {

constexpr std::int32_t kWidth = 8;
#include "gridlens/batch/lane_kernels.inc"

}  // namespace

extern const LaneKernels kAvx512Lanes{"avx512", kWidth, step, solve_sparse};

}  // namespace gridlens
