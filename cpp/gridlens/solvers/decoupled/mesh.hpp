#pragma once

#include "gridlens/formulation/model.hpp"

namespace gridlens {

/// A balanced circuit without its branch-current variables, as two-terminal branches and shunts on
/// the Layout's variables. A transformer has a branch for each pair of its windings.
struct Mesh {
  /// It draws the current `admittance (V[from] - ratio V[to])` from its first node.
  struct Branch {
    Index from;
    Index to;
    Complex ratio;
    Complex admittance;
  };

  /// Throws std::invalid_argument for a circuit that has no such form.
  explicit Mesh(const Model& model);

  std::vector<Branch> branches;
  Lists<Index> sides_at_terminal;  // twice the branch, plus 1 for its second node
  std::vector<Complex> terminal_shunt;
  std::vector<Complex> node_shunt;

 private:
  struct Winding {
    Index terminal;
    Entry node;
  };

  void add_block(const Model& model, const ImpedanceBlock& block, const Lists<Index>& entries);
  void add_shunt(const Model& model, Index terminal, Complex admittance);

  std::vector<Index> terminal_of_side_;
};

/// Equation 14 of Monteiro, Lourenço and Tortelli, with no loading factor: the angle, in radians,
/// that turns the usual branch into a pure reactance.
double paper_base_angle(const Branches& branches);

}  // namespace gridlens
