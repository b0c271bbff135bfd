#pragma once

#include "gridlens/measurements/kind.hpp"

namespace gridlens {

/// A sigma below this, in per unit, is lost in rounding and means an exact reading.
inline constexpr double kExactSigma = 1e-14;

/// What is metered. A reading with no items is of something that is always zero.
struct MeasurementSet {
  std::vector<Kind> kind;
  Lists<Index> items;
  /// A value times its scale, plus its offset, is in per unit or radians.
  std::vector<double> scale;
  std::vector<double> offset;
  std::vector<double> sigma;  // in the value's unit: 0 is exact, and infinity missing
  /// The last this many readings are powers that have limits in place of a value. Their sigma
  /// only says about how wide the limits will be.
  Index limit_count = 0;
  /// For each limit, a reading of the same power, whose value guides the moving barrier. Or empty.
  std::vector<Index> limit_reading;

  [[nodiscard]] Index size() const { return count(kind); }
  /// Appends a reading in per unit.
  void add(Kind of_kind, std::span<const Index> where, double error);
  void add(const QuantityTraits& quantity, const PartTraits& part, std::span<const Index> where,
           double error) {
    add(Kind::of(quantity, part), where, error);
  }

  /// Throws std::invalid_argument unless every size and number fits.
  void validate(const PerUnitCircuit& circuit, Index parameter_count) const;
};

inline Index term_count(Kind kind, std::span<const Index> items) {
  const Index each = kind.quantity().items_per_term;
  return (count(items) + each - 1) / each;
}

/// Term t of a reading's quantity.
inline BilinearTerm term_of(const PerUnitCircuit& circuit, Kind kind, std::span<const Index> items,
                            Index t) {
  const Index each = kind.quantity().items_per_term;
  const Index first = t * each;
  return kind.quantity().term(circuit, kind.site(),
                              items.subspan(first, std::min(each, count(items) - first)));
}

}  // namespace gridlens
