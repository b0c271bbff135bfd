#pragma once

#include <vector>

#include "gridlens/formulation/topology.hpp"
#include "gridlens/kkt/step.hpp"

namespace gridlens {

/// The share of a Newton step that statuses and parameters change.
///
/// A status is one equation h(x) = variance l, with l its multiplier: no voltage across a closed
/// breaker, no current through an open one, and for an unknown one nothing. The order of
/// elimination must serve them all, so a deferred branch-current variable comes after a node of its
/// own. To keep their pivots regular, y h is added to their balances, which makes them those of a
/// network with an admittance y in the branch-current variable's place. That is a row operation, so
/// it leaves the step as it was.
class DeviceEquations {
 public:
  explicit DeviceEquations(const Model& model) : model_(&model) {}

  /// The topology must outlive its use. `regularization` limits the step of a current with no
  /// equation.
  void load(const Topology& topology, double regularization);

  /// Subtracts what the devices' currents draw from the balances, and the adjoint of that.
  void multiply(const Quad* state, Quad* rhs) const;
  /// Subtracts their own equations from the right-hand side, and adds them to `blocks` unless null.
  void assemble(const Quad* state, Quad* rhs, Block* blocks) const;
  /// Adds the second derivatives by parameters. Along a tap that few readings see, they cancel
  /// those of the loads behind it, so neither may come without the other.
  void add_curvature(const Quad* state, Block* blocks) const;
  /// The row operation on a right-hand side, and its undoing on the multipliers of the step.
  void before_solve(Quad* rhs) const;
  void after_solve(Quad* step) const;

  /// What statuses that have a variance add to the objective.
  [[nodiscard]] double objective(const Quad* state) const;
  /// Of a row's multiplier, from the selected inverse. Zero if nothing checks its equation.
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

  const Model* model_;
  const Topology* topology_ = nullptr;
  std::vector<Row> rows_;
  double regularization_ = 1;
};

}  // namespace gridlens
