#pragma once

#include "gridlens/measurements/kind.hpp"
#include "gridlens/sparse/pattern.hpp"

namespace gridlens {

/// The measurement functions h(x), in the one bilinear form that all of them share.
///
/// A *function* is a complex quantity q = sum of u conj(i) over its terms, where u and i are linear
/// forms of the variables. A phasor is one term with no i, which then counts as 1. Each of a
/// function's *rows* is a reading of one part of q. The P and Q of a direct injection need none.
struct MeasurementFunctions {
  struct Factor {
    Index at;     // the variable
    Index local;  // its place in the function's support
    Complex weight;
  };
  struct Term {
    Index u;  // the factors of u run up to i, and those of i up to end
    Index i;
    Index end;
  };
  struct Function {
    Index first_term;
    Index end_term;
    Index first_row;
    Index end_row;
    Index support;      // how many variables it depends on
    Index first_place;  // of G(a, b) for a <= b in its support, by b and then by a
    Index node;         // where it is, or kNone if q is always zero
    Kind kind;          // of its first row
    /// If its part weighs the terms: how many there are, with those that are always zero. Else 0.
    std::uint16_t weighted_terms;
    double size;           // its largest weight, and at least 1
    Index phasor = kNone;  // the variable, if q is just that, as a node's voltage is
  };
  /// The values of a term's two forms.
  struct Operands {
    Complex u;
    Complex i;
  };

  /// Replaces unknowns by their variables, and sorts the functions to visit memory in order.
  void renumber(std::span<const Index> variable_of);
  /// Finds each function's tiles of the gain matrix.
  void locate(const Pattern& pattern);

  [[nodiscard]] Complex sum(Index first, Index end, const Quad* state) const {
    Complex total = 0;
    for (Index k = first; k < end; ++k) total += factors[k].weight * state[factors[k].at].value;
    return total;
  }
  [[nodiscard]] Operands operands(const Term& term, const Quad* state) const {
    return {sum(term.u, term.i, state), term.i == term.end ? 1.0 : sum(term.i, term.end, state)};
  }
  static TermWeight weight_of(const Function& function, Complex product) {
    return function.kind.part().weigh_term(product, function.weighted_terms);
  }
  /// Returns a term's share of q. A weighted term has its weight multiplied into both operands, so
  /// that the derivative of that share is always du conj(i) + u conj(di).
  static Complex share_of(const Function& function, Operands& at) {
    const Complex product = at.u * std::conj(at.i);
    if (function.weighted_terms == 0) [[likely]]
      return product;
    const Complex factor = weight_of(function, product).factor;
    at = {factor * at.u, std::conj(factor) * at.i};
    return factor * product;
  }
  [[nodiscard]] Complex value(const Function& function, const Quad* state) const {
    if (function.phasor != kNone) return state[function.phasor].value;
    Complex q = 0;
    for (Index t = function.first_term; t < function.end_term; ++t) {
      Operands at = operands(terms[t], state);
      q += share_of(function, at);
    }
    return q;
  }

  /// The readings of a function's rows.
  [[nodiscard]] std::span<const Index> readings_of(const Function& function) const {
    return {row_reading.data() + function.first_row, row_reading.data() + function.end_row};
  }

  /// Adds a term's derivative to the tiles of its function's support.
  void differentiate(const Term& term, Operands at, Tile* tiles) const {
    for (Index k = term.u; k < term.i; ++k) {
      const Factor& f = factors[k];
      tiles[f.local] = tiles[f.local] + Tile::of(f.weight * std::conj(at.i), 0);
    }
    for (Index k = term.i; k < term.end; ++k) {
      const Factor& f = factors[k];
      tiles[f.local] = tiles[f.local] + Tile::of(0, at.u * std::conj(f.weight));
    }
  }

  std::vector<Function> all;
  std::vector<Term> terms;
  std::vector<Index> term_number;  // among its reading's terms, some of which may be left out
  std::vector<Factor> factors;
  std::vector<Index> row_reading;
  Lists<Index> supports;
  std::vector<Place> places;
  Index most_terms = 0;
  Index widest_support = 0;
};

}  // namespace gridlens
