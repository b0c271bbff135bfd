#pragma once

#include <memory>

#include "gridlens/solvers/decoupled/half.hpp"
#include "gridlens/solvers/workspace.hpp"

namespace gridlens {

/// The value and multiplier of one variable in one half.
struct alignas(16) RealPair {
  double value;
  double multiplier;
};

/// The two constant matrices [G A'; A -R], factored. It never changes, so estimators may share it.
///
/// They are factored as one, each in its own rows and columns of the usual blocks. Each is then
/// copied out, since a half step would otherwise read four times the memory that it uses.
struct DecoupledGain {
  /// With no base angle given, it is chosen.
  DecoupledGain(const Workspace& work, const CombinedReadings& combined, double given_angle);

  [[nodiscard]] bool is_for(const Workspace& work, double given_angle) const;
  void solve(Half::Side side, std::span<RealPair> in_place) const;

  double base_angle;
  Index factorizations = 0;
  double raised_regularization = 0;  // or 0, if the usual one was enough
  std::vector<Half> halves;

  /// The reasons, if any, why it cannot be used.
  Index unpaired = kNone;
  std::vector<Index> unseen_nodes;
  bool singular = false;

 private:
  struct Cell {
    RealPair top;
    RealPair bottom;
  };

  bool factor();
  /// The share of the error that a step leaves because of the regularization. Lists the nodes at
  /// which it is large.
  double convergence_rate(Half::Side side, std::vector<Index>& nodes) const;

  std::shared_ptr<const Topology> topology_;
  std::vector<double> variances_;
  double given_angle_;
  std::array<std::vector<Cell>, 2> pivots_;  // inverted
  std::array<std::vector<Cell>, 2> upper_;
  std::vector<std::pair<Index, Index>> upper_places_;  // flat, since most rows are very short
};

}  // namespace gridlens
