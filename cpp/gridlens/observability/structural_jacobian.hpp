#pragma once

#include <vector>

#include "gridlens/formulation/topology.hpp"
#include "gridlens/observability/echelon.hpp"

namespace gridlens {

/// A network's structure alone, linearized at no load and in exact arithmetic.
///
/// Every impedance is generic, every ratio is 1, and shunts, parameters and mutual couplings are
/// left out. So nothing counts as seen that shows only through losses, charging or induction. Name
/// k of the parts has columns 2k and 2k + 1, for the real and imaginary change of its voltage or
/// current.
class StructuralJacobian {
 public:
  /// If `lossless`, every impedance is a reactance, so P shows only angles and Q only magnitudes.
  /// The first two must outlive this.
  StructuralJacobian(const Structure& structure, const Topology& topology, bool lossless = false);

  [[nodiscard]] Index column_count() const { return 2 * unknown_count_; }
  /// Current balances, ideal branch-current variables and the like: what holds with no reading at
  /// all.
  [[nodiscard]] const std::vector<ExactRow>& laws() const { return laws_; }
  /// The derivative of a reading. With `turning`, a current's angle also shows how its island is
  /// turned, which at no load it otherwise cannot.
  [[nodiscard]] ExactRow row(Kind kind, std::span<const Index> items, bool turning = false) const;

 private:
  struct Weighted {
    Index unknown;
    ComplexResidue weight;
  };
  using Form = std::vector<Weighted>;
  struct Term {
    Form u;
    Form i;
    bool is_product;
    bool i_is_current;
  };

  void find_no_load_voltages();
  void find_floating(const std::vector<ExactRow>& balances);
  void write_laws();
  void add_law(const Form& form);
  void add_branch_current_law(Index branch_current);
  void add_branch_current(Form& form, Index branch, int sign) const;
  [[nodiscard]] Form expand(const LinearForm& given) const;
  [[nodiscard]] ComplexResidue at_no_load(const Form& form) const;
  [[nodiscard]] ComplexResidue under_load(const Form& form) const;
  void add_turn(ExactRow& row, const Form& voltage, Residue scale) const;
  void add_term(ExactRow& row, const Term& term, ComplexResidue direction) const;
  [[nodiscard]] ComplexResidue value(const Term& term, bool is_flow) const;
  [[nodiscard]] Form turned_with(const Form& form) const;
  static void project(ExactRow& row, const Form& form, ComplexResidue direction);

  const Structure* structure_;
  const Topology* topology_;
  RandomResidues random_;
  Index unknown_count_;
  std::vector<ComplexResidue> admittance_;  // of each series branch
  std::vector<ComplexResidue> no_load_;     // of each node
  std::vector<Index> floating_;             // a node for each way in which voltages can float
  std::vector<ExactRow> anchors_;           // on nodes: what the shunts do to pin those
  std::vector<ExactRow> laws_;
  std::vector<Residue> loaded_;  // a generic solution of the laws, which gives currents a direction
};

}  // namespace gridlens
