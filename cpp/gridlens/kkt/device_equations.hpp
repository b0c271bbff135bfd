#pragma once

#include "gridlens/formulation/topology.hpp"
#include "gridlens/kkt/step.hpp"

namespace gridlens {

/// The terms of the KKT system that depend on breaker statuses and parameters.
///
/// A status is one equation h(x) = variance l, with l its multiplier: no voltage across a closed
/// breaker, no current through an open one, and none for an unknown one. One order of elimination
/// must serve every status, so a deferred current comes after one of its nodes. To keep those
/// nodes' pivots regular, y h is added to their balances, as if a *surrogate* admittance y replaced
/// the branch. That is a row operation, so it does not change the step.
class DeviceEquations {
 public:
  explicit DeviceEquations(const Model& model) : devices_(&model.devices), model_(&model) {}

  /// The topology must outlive its use. `regularization` is for currents that have no equation.
  void load(const Topology& topology, double regularization);

  /// Subtracts what the devices' currents draw from the balances, and the adjoint of that.
  void multiply(const Quad* state, Quad* rhs) const;
  /// Subtracts their own equations from the right-hand side, and adds them to `blocks` unless null.
  void assemble(const Quad* state, Quad* rhs, Block* blocks) const;
  /// Adds the second derivatives by parameters. For a weakly observed tap they cancel those of the
  /// loads behind it, so the two must be added together.
  void add_curvature(const Quad* state, Block* blocks) const;
  /// Apply the row operation to a right-hand side, and undo it on the multipliers of the step.
  void before_solve(Quad* rhs) const;
  void after_solve(Quad* step) const;

  /// What statuses that have a variance add to the objective.
  [[nodiscard]] double objective(const Quad* state) const;
  /// The same in the statuses' multipliers, as a bilinear form: that sum, if `a` and `b` are a
  /// state at which their equations hold.
  [[nodiscard]] double status_product(const Quad* a, const Quad* b) const;
  /// The covariance of a row's multiplier. Zero if no reading checks its equation.
  [[nodiscard]] Tile covariance(Index row, const Block* inverse) const;

  struct Row {
    Contact contact;
    double admittance;
    double variance;
  };
  [[nodiscard]] const Row& row(Index k) const { return rows_[k]; }

 private:
  struct Slopes {
    Complex by_variable;
    Complex by_parameter;
  };

  static Slopes slopes(const Devices::Term& term, const Quad* state);
  [[nodiscard]] Complex value(Index row, const Quad* state) const;
  void stamp(Index row, const Quad* state, Block* blocks) const;
  void stamp_variance(Index row, Block* blocks) const;

  const Devices* devices_;
  const Model* model_;
  const Topology* topology_ = nullptr;
  std::vector<Row> rows_;
  double regularization_ = 1;
};

}  // namespace gridlens
