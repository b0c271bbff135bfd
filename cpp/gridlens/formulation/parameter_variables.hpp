#pragma once

#include "gridlens/parameters/parameter_set.hpp"

namespace gridlens {

/// The parameters that each snapshot estimates as variables, and where they act.
///
/// A terminal that a parameter acts on draws an *extra* current, on top of what it would with every
/// parameter at zero. That current is a variable too, so measurement functions stay bilinear.
struct ParameterVariables {
  /// Throws std::invalid_argument for a parameter that scales a reading; see ParameterDerivatives.
  ParameterVariables(const ParameterSet& set, const PerUnitCircuit& circuit,
                     const Branches& branches);

  [[nodiscard]] Index size() const { return count(node); }
  /// The terminal's place in `terminals`, or kNone.
  [[nodiscard]] Index extra_at(Index terminal) const {
    return terminals.empty() ? kNone : extra_of_[terminal];
  }
  /// The terms of a branch's voltage equation that some parameter scales.
  [[nodiscard]] std::span<const Index> of_branch(Index branch) const {
    return terms.empty() ? std::span<const Index>{} : of_branch_[branch];
  }

  std::vector<ScaledTerm> terms;
  std::vector<Index> terminals;  // those that have an extra current
  Lists<Index> of_extra;         // the terms of each extra current
  std::vector<Index> node;       // of each parameter: a live node that it acts on, or kNone

 private:
  std::vector<Index> extra_of_;
  Lists<Index> of_branch_;
};

}  // namespace gridlens
