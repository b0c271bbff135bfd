#pragma once

#include "gridlens/tracking/load_filter.hpp"
#include "gridlens/tracking/scaling.hpp"
#include "gridlens/tracking/source_filter.hpp"

// The forecasting-aided estimate. A snapshot is first estimated alone, and only a sound one is then
// solved again with priors. So no prior hides a bad reading or is blamed on a good one.

namespace gridlens {

/// The phases of a circuit's sources, each source's together. The model has a reading of each one's
/// voltage magnitude, then of each one's angle from its source's first, and then those of the
/// Ratings.
struct Sources {
  static constexpr Index kReadingsAPhase = 2;

  /// Throws std::invalid_argument unless every size and number fits the model.
  void validate(const Model& model) const;

  std::vector<Index> start;        // of each source's phases, and then their number
  std::vector<Complex> impedance;  // a square matrix for each source, in per unit
  std::vector<Index> node, load;
  Flags is_reference;  // only these have priors, since the others' voltages follow from them
};

/// Measures time in steps, which are the usual interval between snapshots.
struct Clock {
  double time = kNaN;  // the last that was given
  double interval = kNaN;
  double untimed = 0;  // snapshots since that time
  double steps = 0;    // since the filters were updated
};

/// All that a forecasting-aided estimate carries from one snapshot to the next.
struct FilterState {
  /// Call it once for every snapshot, sound or not. One with no time, or the same, is one step
  /// later. One with an earlier time starts afresh.
  void advance(double time);

  Clock clock;
  std::vector<SourcePhase> sources;
  std::vector<FilteredPower> powers;
};

/// A snapshot's estimate with priors.
struct AidedEstimate {
  FilterState state;  // after it
  RatedInput input;   // with the priors as readings
  /// None if the priors do not fit even once reset. The estimate without them then stands.
  std::optional<Solution> solution;
  bool sources_stale = false;  // the prior on a voltage that no reading shows is too wide for use
  bool level_stale = false;    // the same of the loads' level
};

/// Makes the forecasting-aided estimates on one model and topology.
class Filter {
 public:
  /// The sigma of a source's voltage that lets a snapshot be solved, and tells it next to nothing.
  static constexpr double kLooseSigma = 0.05;

  Filter(Estimator like, Sources sources);

  /// `alone` is the sound solution of `input`, whose last limits are those of `guess`. The snapshot
  /// is bridged if `input` has values for the sources.
  AidedEstimate estimate(FilterState state, const Guess& guess, RatedInput input,
                         const Solution& alone, SolverSettings settings);

 private:
  [[nodiscard]] Complex voltage(const Solution& at, Index phase) const {
    return at.model->layout.value(at.state.variables, sources_.node[phase]);
  }
  /// For each phase, how far the voltage behind its impedance is above that at its bus.
  [[nodiscard]] std::vector<double> drops(const Solution& at) const;
  void follow_spacings(std::span<SourcePhase> phases, const Solution& at) const;
  /// Updates the sources' filters, and writes their priors from reading `first` on.
  void filter_sources(AidedEstimate& aided, std::vector<SourceReading> readings,
                      const Solution& alone, Index first) const;

  Estimator estimator_;  // its own, since its readings differ from those of the other solves
  Sources sources_;
};

}  // namespace gridlens
