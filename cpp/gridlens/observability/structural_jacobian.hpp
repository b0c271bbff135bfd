#pragma once

#include "gridlens/formulation/topology.hpp"
#include "gridlens/observability/echelon.hpp"

namespace gridlens {

/// A network's structure alone, linearized at no load and in exact arithmetic.
///
/// Every impedance is generic, every ratio is 1, and shunts, parameters and mutual couplings are
/// left out. So nothing counts as observable that shows only through losses, charging or induction.
/// Unknown k has columns 2k and 2k + 1, for the real and imaginary change of its value.
class StructuralJacobian {
 public:
  /// If `lossless`, every impedance is a reactance, so P shows only angles and Q only magnitudes.
  /// The first two must outlive this.
  StructuralJacobian(const Structure& structure, const Topology& topology, bool lossless = false);

  [[nodiscard]] Index column_count() const { return 2 * unknown_count_; }
  /// The equations that hold without any reading: current balances, ideal branches and the like.
  [[nodiscard]] const std::vector<ExactRow>& constraints() const { return constraints_; }
  /// The derivative of a reading. If `with_rotation`, a current's angle also depends on the
  /// rotation of its whole island, which at no load it otherwise would not.
  [[nodiscard]] ExactRow row(Kind kind, std::span<const Index> items,
                             bool with_rotation = false) const;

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
  void write_constraints();
  void constrain(const Form& form);
  void constrain_branch_current(Index k);
  /// Adds the branch's N V, with each weight replaced by its polarity, times `factor`.
  void add_drop(Form& form, Index branch, ComplexResidue factor) const;
  void add_branch_current(Form& form, Index branch, int sign) const;
  [[nodiscard]] Form expand(const LinearForm& given) const;
  [[nodiscard]] ComplexResidue at_no_load(const Form& form) const;
  [[nodiscard]] ComplexResidue under_load(const Form& form) const;
  void add_angle(ExactRow& row, const Form& voltage, Residue scale) const;
  void add_term(ExactRow& row, const Term& term, ComplexResidue direction) const;
  [[nodiscard]] ComplexResidue value(const Term& term, bool is_flow) const;
  [[nodiscard]] Form source_phase_of(const Form& form) const;
  static void project(ExactRow& row, const Form& form, ComplexResidue direction);

  const Structure* structure_;
  const Topology* topology_;
  RandomResidues random_;
  Index unknown_count_;
  std::vector<ComplexResidue> admittance_;  // of each series branch
  std::vector<ComplexResidue> no_load_;     // of each node
  std::vector<Index> floating_;             // a node for each floating mode of the voltages
  std::vector<ExactRow> groundings_;        // on nodes: how the shunts fix each of those
  std::vector<ExactRow> constraints_;
  std::vector<Residue> loaded_;  // a generic feasible state, which gives currents a direction
};

}  // namespace gridlens
