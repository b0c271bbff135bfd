#pragma once

#include "gridlens/formulation/layout.hpp"

namespace gridlens {

/// The equations that depend on statuses and parameters: those of deferred and of extra currents.
///
/// Each *row* belongs to a current x, which its nodes draw in proportion to their conjugate
/// weights. It says that the sum of weight (1 + parameter)^power variable over its terms is zero.
struct Devices {
  struct Term {
    Index at;
    Complex weight;
    Index parameter = kNone;  // a variable
    Index power = 0;
  };
  struct Row {
    Index variable;
    Index current;      // kNone for an extra current
    Index breaker;      // or kNone
    double admittance;  // replaces the branch until its current is eliminated
    /// The places of A: x in each node's balance; then, for the row itself and for each node's
    /// balance in turn, each term's variable and its parameter if it has one.
    Index first_place;
  };

  Devices(const Structure& structure, const Layout& layout);

  std::vector<Row> rows;  // in their order of elimination
  Lists<Entry> nodes;
  Lists<Term> terms;
  std::vector<Place> places;
  std::vector<Index> parameters;  // their variables

 private:
  void add_branch_current(const Structure& structure, const Layout& layout, Index current);
  void add_extra(const Structure& structure, const Layout& layout, Index extra);
  void locate(const Layout& layout);
};

}  // namespace gridlens
