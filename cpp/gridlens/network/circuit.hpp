#pragma once

#include "gridlens/lists.hpp"

namespace gridlens {

/// How a load's power follows its voltage v, in units of its rated voltage. From v_min to v_max,
/// P and Q are each scaled by z v^2 + i v + (1 - z - i) v^exponent. Outside, it is an impedance.
struct VoltageLaw {
  struct Shares {
    double impedance = 0;
    double current = 0;
    double exponent = 0;
  };
  Shares active;
  Shares reactive;
  double v_low = 0;
  double v_min = 0;
  double v_max = kInfinity;
};

/// The places of a circuit at which something can be measured.
enum class Site : std::uint8_t { node, terminal, load, relay, none };

/// A network in per unit. A node is one conductor of a bus, and kNone is ground.
///
/// A *terminal* is a terminal conductor: where a passive element meets one node. A *branch* is a
/// series current I, driven by a weighted sum of terminal voltages: N V = Z I. The terminals draw
/// conj(N)' I + Y V. Consecutive branches that share a matrix Z are an *impedance block*. Z and Y
/// are symmetric, and Z may be zero. A *load* is one phase of a load, generator or source, which
/// draws a power between two nodes.
struct PerUnitCircuit {
  /// One conductor a bus. Large steps then move voltages in polar coordinates.
  bool balanced = false;
  /// Makes the current of every branch of a spanning tree a variable. The estimate is the same.
  bool branch_currents = false;
  /// Of each node: a number from 0, or kNone where no source reaches it.
  std::vector<Index> island;

  std::vector<Index> terminal_node;
  std::vector<Index> impedance_block_size;
  std::vector<Complex> impedance;   // each Z, row by row
  std::vector<Index> entry_branch;  // the entries of N
  std::vector<Index> entry_terminal;
  std::vector<Complex> entry_weight;
  std::vector<Index> entry_polarity;  // 1 or -1: the weight with ratio and shift taken out
  std::vector<Index> shunt_row;       // the entries of Y, by terminal
  std::vector<Index> shunt_column;
  std::vector<Complex> shunt_value;

  std::vector<Index> load_from;  // kNone in both takes a load out of service
  std::vector<Index> load_to;
  std::vector<Complex> load_power;  // the initial value of an unmetered load
  /// For a power flow, and else empty. A reading of such a load is its power at rated voltage.
  std::vector<Index> load_law;
  std::vector<double> load_rated_voltage;
  std::vector<VoltageLaw> laws;

  /// The nodes of the source that gives each island its angle, and their voltages at no load.
  /// Each needs a load to ground.
  std::vector<Index> reference_node;
  std::vector<Complex> reference_voltage;
  /// The island that each of them is in with every breaker open. If empty, its own.
  std::vector<Index> reference_group;

  /// *Breakers* are branches whose status can change from solve to solve; see Statuses. `island`
  /// is then that with all of them closed, and the references are those with all of them open.
  std::vector<Index> breaker_branch;
  double status_sigma = 0;  // of a closed breaker's voltage or an open one's current

  /// A regulator's *relay* sees the voltage between two nodes, plus a compensating impedance times
  /// a terminal's current.
  std::vector<Index> relay_from;
  std::vector<Index> relay_to;
  std::vector<Index> relay_terminal;
  std::vector<Complex> relay_impedance;

  /// Eliminates the buses that have no load and no meter; see Reduction. The estimate is the same,
  /// but statistics by node and by terminal need a model without this.
  bool reduce = false;
  /// Those whose entries of N and Y a CircuitChange may have, which `reduce` then leaves alone.
  std::vector<Index> changing_terminals;

  [[nodiscard]] Index node_count() const { return count(island); }
  /// The node itself, or kNone if it is ground or dead.
  [[nodiscard]] Index live(Index node) const { return is_live(node) ? node : kNone; }
  [[nodiscard]] bool is_live(Index node) const { return node != kNone && island[node] != kNone; }
  [[nodiscard]] Index live_node(Index terminal) const { return live(terminal_node[terminal]); }
  /// The live node whose voltage an entry of Y multiplies.
  [[nodiscard]] Index shunt_node(Index entry) const { return live_node(shunt_column[entry]); }
  [[nodiscard]] Index site_count(Site site) const;
  /// The two nodes across which a site's voltage is taken.
  [[nodiscard]] std::pair<Index, Index> nodes_at(Site site, Index item) const {
    if (site == Site::terminal) return {terminal_node[item], kNone};
    if (site == Site::load) return {load_from[item], load_to[item]};
    if (site == Site::relay) return {relay_from[item], relay_to[item]};
    return {site == Site::node ? item : kNone, kNone};
  }

  /// Throws std::invalid_argument unless every size and number fits.
  void validate() const;
};

/// New values for some entries of N and Y, as a tap's move gives. None becomes zero or stops being
/// so, except at a terminal that has no series branch and no reading, such as a capacitor's.
struct CircuitChange {
  std::vector<Index> entries;
  std::vector<Complex> weights;
  std::vector<Index> shunts;
  std::vector<Complex> shunt_values;
};

}  // namespace gridlens
