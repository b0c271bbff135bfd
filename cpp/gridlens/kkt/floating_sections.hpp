#pragma once

#include "gridlens/formulation/model.hpp"

namespace gridlens {

/// Keeps the common voltage of an ungrounded section from being lost in rounding.
///
/// Only the section's tiny shunts to ground fix that voltage, through the sum of its balances. The
/// injections' covariances cancel in that sum, but their rounding errors do not. So the sum is
/// scaled up: in the matrix by larger shunts, and in a solve by a row operation. The larger shunts
/// are still too small to change any other voltage much.
class FloatingSections {
 public:
  /// The model must outlive this.
  explicit FloatingSections(const Model& model) : model_(&model) {}

  /// Whether any needs scaling, beside injections whose largest variance is this.
  bool need_scaling(double variance);
  /// Adds the larger shunts to a matrix. The row operation holds until `reset`.
  void scale(double variance, Block* blocks);
  void reset() { scaled_ = false; }
  /// Apply the row operation to a right-hand side, and undo it on the multipliers of the solution.
  /// Both are in the order of the matrix's rows.
  void before_solve(std::span<Quad> rhs) const;
  void after_solve(std::span<Quad> step) const;

 private:
  struct Section {
    std::vector<Entry> nodes;  // each one's variable, and its admittance to ground
    double grounding = 0;      // the size of the sum of those
    double weakest_branch = kInfinity;
    Index windings = 0;  // the series branches that join it to the rest
    bool has_injection = false;
    double extra = 0;  // the factor on the shunts, less 1
  };

  void find_sections();
  static double extra_for(const Section& section, double variance);

  const Model* model_;
  std::vector<Section> sections_;
  bool found_ = false;
  bool scaled_ = false;
};

}  // namespace gridlens
