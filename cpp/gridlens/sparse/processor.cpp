// __builtin_cpu_supports would do, but it needs a library that Clang does not link on Windows.

#include "gridlens/sparse/processor.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace gridlens {
namespace {

InstructionSets ask_processor() {
#ifdef __x86_64__
  const auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  if (__get_cpuid(1, &eax, &ebx, &ecx, &edx) == 0 || !has(ecx, bit_OSXSAVE)) return {};
  const bool fma = has(ecx, bit_FMA);
  if (__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) return {};

  // XCR0 says which registers the operating system saves when it switches threads.
  constexpr unsigned kYmmRegisters = 0x06, kZmmRegisters = 0xE6;
  unsigned saved = 0;
  asm volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  return {.avx2 = fma && has(ebx, bit_AVX2) && has(saved, kYmmRegisters),
          .avx512 = has(ebx, bit_AVX512F) && has(saved, kZmmRegisters)};
#else
  return {};
#endif
}

}  // namespace

InstructionSets instruction_sets() {
  static const InstructionSets sets = ask_processor();  // CPUID is slow in a virtual machine
  return sets;
}

}  // namespace gridlens
