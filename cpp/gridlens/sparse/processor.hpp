#pragma once

namespace gridlens {

/// The vector instructions that both the processor and the operating system support.
struct InstructionSets {
  bool avx2 = false;  // with FMA
  bool avx512 = false;
};

InstructionSets instruction_sets();

}  // namespace gridlens
