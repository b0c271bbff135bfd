#pragma once

#include "gridlens/formulation/layout.hpp"

namespace gridlens {

struct DirectInjection {
  Index from;  // these two are variables
  Index to;
  Index first_place;

  /// The difference of the values or of the multipliers at its two nodes.
  [[nodiscard]] Complex across(const Quad* state, Complex Quad::* half) const {
    return to == kNone ? state[from].*half : state[from].*half - state[to].*half;
  }
};

/// The direct injections in the order of their variables, with their readings and their tiles.
struct DirectInjections {
  /// An injection's places come in runs of kTiles: one run for (from, from), and if it is not to
  /// ground, further runs for (to, to), (from, to) and (to, from).
  enum TileKind : std::uint8_t { kGain, kJacobian, kCovariance, kTiles };
  struct Row {
    Index reading;
    Index slot;  // twice the injection, plus 1 for Q
  };

  DirectInjections(const Structure& structure, const Layout& layout);

  std::vector<DirectInjection> all;
  std::vector<Index> origin;  // each one's number in Injections
  std::vector<Complex> rated;
  std::vector<Place> places;
  std::vector<Row> rows;  // sorted by part
};

}  // namespace gridlens
