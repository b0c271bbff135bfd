#include <cstddef>
#include <cstdlib>
#include <string_view>

#include "gridlens/batch/lanes.hpp"
#include "gridlens/sparse/processor.hpp"

namespace gridlens {
namespace {

constexpr std::int32_t kWidth = 2;
#include "gridlens/batch/lane_kernels.inc"

constexpr LaneKernels kPortableLanes{"portable", kWidth, step, solve_sparse};

}  // namespace

extern const LaneKernels kAvx2Lanes;
extern const LaneKernels kAvx512Lanes;

const LaneKernels* lane_kernels(const char* name) {
  const std::string_view wish(name);
#ifdef GRIDLENS_AVX2
  if (wish == "avx512" && instruction_sets().avx512) return &kAvx512Lanes;
  if (wish == "avx2" && instruction_sets().avx2) return &kAvx2Lanes;
#endif
  return wish == "portable" ? &kPortableLanes : nullptr;
}

const LaneKernels& default_lane_kernels() {
  const char* const wishes[] = {std::getenv("GRIDLENS_KERNELS"), "avx512", "avx2"};
  for (const char* wish : wishes) {
    if (const LaneKernels* found = wish == nullptr ? nullptr : lane_kernels(wish)) return *found;
  }
  return kPortableLanes;
}

}  // namespace gridlens
