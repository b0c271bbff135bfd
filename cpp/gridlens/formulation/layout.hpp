#pragma once

#include "gridlens/formulation/structure.hpp"

namespace gridlens {

/// The variables, numbered in their order of elimination, and the pattern that this gives.
struct Layout {
  /// `supports` lists, for each measurement function, the unknowns that it depends on.
  Layout(const Structure& structure, const Lists<Index>& supports);

  [[nodiscard]] Index size() const { return pattern.size(); }
  /// Ground and dead nodes give kNone.
  [[nodiscard]] Index variable(Index unknown) const {
    return unknown == kNone ? kNone : variable_of[unknown];
  }

  /// An unknown's value in a state or a step, or zero if it is no variable.
  [[nodiscard]] Complex value(std::span<const Quad> x, Index unknown) const {
    return variable(unknown) == kNone ? 0.0 : x[variable(unknown)].value;
  }
  /// The tiles A and -R, by the variable that owns each equation.
  [[nodiscard]] Place jacobian(Index equation, Index of) const {
    return pattern.jacobian(row_of[equation], of);
  }
  [[nodiscard]] Place covariance(Index i, Index j) const {
    return pattern.covariance(row_of[i], row_of[j]);
  }
  /// Moves each equation between its own place and its row of the matrix. It is its own inverse.
  template <class Pair>
  void swap_rows(Pair* x) const {
    for (const auto& [a, b] : swapped_rows) std::swap(x[a].multiplier, x[b].multiplier);
  }

  enum Kind : std::uint8_t { kVoltage, kBranchCurrent, kOther };
  std::vector<Index> variable_of;  // of each unknown
  std::vector<Kind> kind;          // of each variable. A branch current follows a node near it.
  /// The row of the matrix that holds a variable's own equation; see BranchCurrent.
  std::vector<Index> row_of;
  std::vector<std::pair<Index, Index>> swapped_rows;  // where that is not its own row
  std::vector<Index> currents;                        // the variables that are not voltages
  std::vector<Index> unconstrained;                   // those of them that have no equation
  Pattern pattern;

 private:
  Index append(Index unknown, Kind of_kind);
  void append_currents(const Structure& structure, Index voltage, std::span<const Index> chosen);
};

}  // namespace gridlens
