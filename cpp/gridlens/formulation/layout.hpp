#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "gridlens/formulation/structure.hpp"
#include "gridlens/sparse/pattern.hpp"

namespace gridlens {

/// The variables, numbered in their order of elimination, and the pattern that this gives.
struct Layout {
  /// `supports` lists, for each measurement function, the names that it depends on.
  Layout(const Structure& structure, const Lists<Index>& supports);

  [[nodiscard]] Index size() const { return pattern.size(); }
  /// Ground and dead nodes give kNone.
  [[nodiscard]] Index variable(Index unknown) const {
    return unknown == kNone ? kNone : variable_of[unknown];
  }

  std::vector<Index> variable_of;  // each name's
  enum Kind : std::uint8_t { kVoltage, kBranchCurrent, kOther };
  std::vector<Kind>
      kind;  // each variable's. A branch-current variable follows a node that is near it.
  /// The row of the matrix that holds a variable's own equation; see Links.
  std::vector<Index> row_of;
  std::vector<std::pair<Index, Index>> swapped_rows;  // where that is not its own row
  std::vector<Index> currents;                        // the variables that are not voltages
  std::vector<Index> unconstrained;                   // those of them that have no equation
  Pattern pattern;

 private:
  Index append(Index unknown, Kind of_kind);
  void append_branch_currents(const Structure& structure, Index voltage,
                              std::span<const Index> branch_currents);
};

}  // namespace gridlens
