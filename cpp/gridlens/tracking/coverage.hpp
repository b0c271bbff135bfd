#pragma once

#include "gridlens/measurements/kind.hpp"

// Tracking's own *injections* are the phases of the loads and generators, as a table can name them.
// An array of *powers* has every injection's P and then every injection's Q, in kW and kvar. NaN
// stands for nothing.

namespace gridlens {

using Powers = std::vector<double>;
using Flags = std::vector<std::uint8_t>;

/// A snapshot's numbers for the rows of its table, in their units. Only limited rows have bounds.
struct TableNumbers {
  std::span<const double> values;
  std::span<const double> sigmas;
  std::span<const double> lower;
  std::span<const double> upper;

  [[nodiscard]] double value(Index row) const {
    return sigmas[row] == kInfinity ? kNaN : values[row];
  }
};

/// What a snapshot leaves unmetered, by power.
struct Gaps {
  Flags metered;    // by a reading, or by the table's own limits
  Flags unmetered;  // live, and not metered
  Flags headed;     // in a group whose flow some meter reads
  /// The powers whose total the readings give: a phase of an island, or one meter's.
  std::vector<Index> group;
  std::vector<Index> pool;  // the same, with an island's phases together
  Index group_count = 0;    // no group or pool has so high a number
};

/// How a table's readings bear on the injections, in one state of the switches.
struct Coverage {
  /// Throws std::invalid_argument unless every size and number fits.
  void validate() const;
  /// The same for a snapshot's numbers.
  void validate(const TableNumbers& numbers) const;

  [[nodiscard]] Gaps gaps(const TableNumbers& numbers) const;
  /// By injection: what its island's metered loads draw over their rating.
  [[nodiscard]] std::vector<double> metered_level(const TableNumbers& numbers) const;
  /// The table's own lower and upper limits on single powers. Both are empty if it has none.
  [[nodiscard]] std::array<Powers, 2> given_limits(const TableNumbers& numbers) const;

  [[nodiscard]] Index injection_count() const { return count(live); }

  // By injection.
  Flags live;
  std::vector<Index> island;
  std::vector<Index> phase_group;  // three times its island, plus the phase that feeds it

  // By row.
  Flags part;  // its number in kParts
  Flags is_p_or_q;
  std::vector<double> to_kw;
  std::vector<double> rated;  // of the loads whose P it reads, or zero if it reads anything else
  std::vector<Index> row_island;
  std::vector<Index> limited;  // the rows that have limits

  // Each injection that is part of a reading, and whether it is all of it.
  std::vector<Index> share_row, share_injection;
  Flags share_is_whole;
  // Each reading of what is drawn at just one node, and each injection at a node.
  std::vector<Index> lone_row, lone_node;
  std::vector<Index> at_node, at_injection;
  Index node_count = 0;
  // Each reading of a flow that feeds a phase group.
  std::vector<Index> flow_row, flow_group;

 private:
  [[nodiscard]] Flags known_rows(const TableNumbers& numbers) const;
  [[nodiscard]] Flags parts_covered(const Flags& known) const;
  [[nodiscard]] std::vector<Index> meters_of_totals(const Flags& known) const;
};

}  // namespace gridlens
