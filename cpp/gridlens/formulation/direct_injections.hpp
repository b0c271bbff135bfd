#pragma once

#include <vector>

#include "gridlens/formulation/layout.hpp"

namespace gridlens {

/// The direct injections in the order of their variables, with their readings and their tiles.
struct DirectInjections {
  struct Injection {
    Index from;
    Index to;
    Index first_place;
  };
  /// An injection's places come in runs of kTiles: one run for (from, from), and if it is not to
  /// ground, further runs for (to, to), (from, to) and (to, from).
  enum TileKind : std::uint8_t { kGain, kJacobian, kCovariance, kTiles };
  struct Row {
    Index reading;
    Index part;  // twice the injection, plus 1 for Q
  };

  DirectInjections(const Structure& structure, const Layout& layout);

  [[nodiscard]] static Complex across(const Injection& injection, const Quad* state,
                                      Complex Quad::* half) {
    return injection.to == kNone ? state[injection.from].*half
                                 : state[injection.from].*half - state[injection.to].*half;
  }

  std::vector<Injection> all;
  std::vector<Index> origin;  // each one's number in Ports
  std::vector<Complex> rated;
  std::vector<Place> places;
  std::vector<Row> rows;  // sorted by part
};

}  // namespace gridlens
