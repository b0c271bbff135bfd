#pragma once

#include <optional>
#include <string_view>

#include "gridlens/measurements/row_form.hpp"
#include "gridlens/network/circuit.hpp"
#include "gridlens/sparse/block.hpp"

// What a quantity and a part declare. A reading is one part of one quantity, such as the real part
// of a terminal's power. Solvers know a reading only by these traits.

namespace gridlens {

/// A phasor smaller than this has no direction.
inline constexpr double kNegligiblePhasor = 1e-10;
inline bool has_direction(Complex q) { return !(squared(q) <= squared(kNegligiblePhasor)); }

/// A linear form of the state: a voltage, plus a multiple of a current, plus a parameter.
struct LinearForm {
  std::pair<Index, Index> voltage{kNone, kNone};  // the first node's less the second's
  Site site = Site::none;                         // where the current flows
  Index current = kNone;
  Complex current_weight = 1;
  Index parameter = kNone;
};

/// The product u conj(i), or u alone.
struct BilinearTerm {
  LinearForm u;
  std::optional<LinearForm> i = std::nullopt;
};

enum class Dimension : std::uint8_t { voltage, current, power, other };

/// A complex quantity q, as a sum of bilinear terms. A reading's *items* say where it is taken.
struct QuantityTraits {
  std::string_view name;
  Site site;  // what the items number; with none, they are parameters
  Dimension dimension;
  /// The term for `items_per_term` items. The last term may have fewer, down to `fewest_items`.
  BilinearTerm (*term)(const PerUnitCircuit& circuit, Site site, std::span<const Index> items);
  Index items_per_term = 1;
  Index fewest_items = 0;
  bool adds_over_phases = false;  // it may have several terms
  bool turns_with_island = true;  // its angle depends on the angle reference
  bool has_rectangular_parts = false;
  bool has_polar_parts = true;
  bool counts_for_observability = true;
};

/// The two halves of the decoupled model: P with angles, and Q with magnitudes. They are also bits.
enum DecoupledHalf : std::uint8_t { kNeitherHalf, kActive, kReactive, kBothHalves };

/// A factor on one term p of q, which may depend on p. Derivatives are taken with the factor
/// constant, so the part that is read must be stationary in it. `curvature` is the second
/// derivative, by the weighted term, that this leaves out.
struct TermWeight {
  Complex factor;
  Tile curvature;
};

/// A real function of q.
struct PartTraits {
  std::string_view name;
  RowForm form;
  bool is_polar;       // it has no derivative where the quantity is zero
  bool in_quadrature;  // it changes along j, or along j q if it is polar
  DecoupledHalf half;
  double (*value)(Complex q);
  Complex (*gradient)(Complex q);
  /// For a function of the separate terms: it makes q their weighted sum.
  TermWeight (*weigh_term)(Complex term, Index term_count) = nullptr;

  /// The direction that a linear row reads.
  [[nodiscard]] Complex axis() const { return in_quadrature ? Complex{0, 1} : Complex{1, 0}; }
};

}  // namespace gridlens
