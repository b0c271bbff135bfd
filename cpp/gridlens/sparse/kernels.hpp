#pragma once

#include <cstdint>

// This header is also compiled for wider instruction sets, so it holds plain data only: an
// inline function built there could be the copy that the linker keeps for everyone.

namespace gridlens {

struct PatternView {
  std::int32_t size;
  const std::int32_t* start;    // each variable's first block, which is its diagonal
  const std::int32_t* column;   // of each block
  const std::int32_t* updates;  // see Pattern::find_updates
};

/// Complex coefficients, as pairs of doubles, on numbered variables.
struct FormsView {
  std::int32_t size;
  const std::int32_t* start;
  const std::int32_t* at;
  const double* weight;
};

/// Impedance blocks of one size whose rows of N are each 1 at one variable and -1 at another.
struct LinesView {
  std::int32_t count;
  const std::int32_t* ends;  // those two variables, for each branch
  const double* admittance;  // the lower triangle of each y, row by row
};

/// The linear part of the equations: M = conj(N)' y N + Y + L + conj(L)'.
struct NetworkView {
  LinesView lines[3];  // of one to three conductors. The next four hold the other blocks.
  std::int32_t impedance_block_count;
  const std::int32_t* impedance_block_size;  // in series branches
  const double* admittance;                  // y: symmetric, a matrix an impedance block
  FormsView incidence;                       // N
  FormsView shunts;                          // Y: symmetric, a row a variable
  FormsView currents;                        // L: a row for each of `current_variable`
  const std::int32_t* current_variable;
};

/// The inner loops. Blocks are 16 doubles and quads 4, both aligned to 32 bytes.
struct Kernels {
  const char* name;
  /// Fills each block (i, j) from a quad that holds the complex A(i, j) and A(j, i).
  void (*expand)(std::int32_t count, const double* quads, double* blocks);
  /// Factors in place as U' D U, leaving the inverse of D. False if a pivot is singular.
  /// `convexify` raises G wherever a pivot has negative curvature, until that curvature has changed
  /// sign, and stays true only if one had.
  bool (*factor)(const PatternView& pattern, double* blocks, bool& convexify);
  /// The two halves of a solve: by the inverse of U' D, and then by that of U.
  void (*forward)(const PatternView& pattern, const double* factors, double* quads);
  void (*backward)(const PatternView& pattern, const double* factors, double* quads);
  /// A copy of factors in single precision, and the same two halves on it.
  void (*round)(std::int32_t count, const double* blocks, float* rounded);
  void (*forward_rounded)(const PatternView& pattern, const float* factors, double* quads);
  void (*backward_rounded)(const PatternView& pattern, const float* factors, double* quads);
  /// The entries of the inverse that lie within the pattern.
  void (*select)(const PatternView& pattern, const double* factors, double* inverse);
  /// Sets out = -(conj(M)' multipliers, M values). Scratch holds a quad for each series branch of
  /// the largest impedance block.
  void (*multiply)(const NetworkView& network, const double* state, double* out, double* scratch);
};

const Kernels& portable_kernels();
/// Null where the build or the processor has no AVX2 and FMA.
const Kernels* avx2_kernels();
/// The fastest set, unless the environment says GRIDLENS_KERNELS=portable.
const Kernels& default_kernels();

}  // namespace gridlens
