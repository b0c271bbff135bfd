#pragma once

#include "gridlens/measurements/row_form.hpp"
#include "gridlens/sparse/kernels.hpp"

// Like kernels.hpp, this header is compiled for wider instruction sets, and holds plain data only.

namespace gridlens {

inline constexpr std::int32_t kMostLanes = 8;
inline constexpr std::int32_t kRowBundles = 6;  // see LanesView::row_data

/// The unit in which bundles are stored, for their alignment.
struct alignas(64) LaneLine {
  double at[kMostLanes];
};

/// A direct injection as it was when the shared matrix was factored. See InjectionEquations.
struct LaneInjection {
  std::int32_t from;
  std::int32_t to;
  double inverse[2];
  double variance[2];  // of P and Q
  double multiplier_variance[2];
  double floor;
  bool read[2];
};

/// The same for the measurement functions, with u0 and i0 a term's linearization point. See
/// MeasurementFunctions and MeasurementEquations.
struct LaneFactor {
  std::int32_t at;
  double weight[2];
};
struct LaneTerm {
  std::int32_t u, i, end;
  double u0[2];
  double i0[2];
};
struct LaneRow {
  RowForm form;
  double slope[2];
  double weight;
};
struct LaneFunction {
  std::int32_t first_term, end_term, first_row, end_row;
  const void* weighted;  // the function itself if its terms are weighted, and else null
};

/// Several snapshots of one model, side by side, with the factors that they share.
///
/// A *bundle* is one number for each snapshot. The arrays of bundles are aligned to 64 bytes.
struct LanesView {
  PatternView pattern;
  const double* factors;
  const float* rounded_factors;  // null, or the same in half the memory, to be used instead
  NetworkView network;
  const std::uint8_t* is_current;  // by variable
  std::int32_t swap_count;
  const std::int32_t* swapped_rows;  // pairs
  std::int32_t unconstrained_count;
  const std::int32_t* unconstrained;

  std::int32_t injection_count;
  const LaneInjection* injections;
  std::int32_t function_count;
  const LaneFunction* functions;
  const LaneTerm* terms;
  const LaneFactor* forms;
  const LaneRow* rows;
  void (*weigh)(const void* function, double* term);  // replaces a complex term by its weight

  double* state;                      // bundles: a quad for each variable
  double* step;                       // the same
  double* powers;                     // two for each injection
  const double* targets;              // the same
  const double* injection_variances;  // the same, or null where they are those of the factors
  const double* steepness;            // the same, or null if no power has limits; see HeldLimit
  double* row_data;                   // for each row: its axis, target, gain, decay and multiplier
  double* scratch;  // a quad for each branch of an impedance block, or each term of a function
};

/// The squared sizes of a step, by lane.
struct LaneStep {
  double voltage[kMostLanes];  // the largest change of one, or NaN if any is not finite
  double current[kMostLanes];  // the same, as KktSystem measures it
  /// Before the step: the sum, in sigmas, of how far from stationary the powers were that are known
  /// far better than in the factors. Their errors can hardly move the voltages.
  double mismatch[kMostLanes];
};

struct LaneKernels {
  const char* name;
  std::int32_t width;
  /// Takes one whole step on the shared factors.
  void (*step)(const LanesView& lanes, LaneStep& size);
  /// Solves in place for a quad of bundles by row of the matrix. `nonzero` flags the rows that have
  /// a right-hand side, and is overwritten.
  void (*solve_sparse)(const PatternView& pattern, const double* factors, std::uint8_t* nonzero,
                       double* quads);
};

/// "portable", "avx2" or "avx512". Null if the build or the processor lacks it.
const LaneKernels* lane_kernels(const char* name);
/// The widest set, unless the environment's GRIDLENS_KERNELS names another.
const LaneKernels& default_lane_kernels();

}  // namespace gridlens
