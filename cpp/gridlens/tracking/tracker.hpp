#pragma once

#include "gridlens/batch/series.hpp"
#include "gridlens/tracking/scaling.hpp"

namespace gridlens {

/// Consecutive snapshots of one table, under the same taps and statuses, and room for the answers.
/// Each output has a row for every snapshot.
struct TrackedSeries {
  SnapshotRows values, sigmas, lower, upper;
  SnapshotRows forecasts;  // of every power, or of none
  Index size = 0;

  std::span<Complex> voltages;     // of the first so many nodes,
  std::span<Complex> node_powers;  // of as many,
  std::span<Complex> load_powers;  // and of the first so many load phases
  std::span<double> estimates;     // of the table's rows
  std::span<double> lower_used;    // these two have the table's limits and then the ratings'
  std::span<double> upper_used;
  std::vector<Summary> summaries = {};     // these two grow with each snapshot that is done
  std::vector<Complex> rest_of_state = {};  // see Solution
};

/// Estimates one snapshot after another with limits about the ratings, each from a warm start, for
/// as long as there is nothing to report.
class Tracker {
 public:
  struct Settings {
    SolverSettings solver;
    double spread;
    double threshold;  // the normalized residual from which a reading is suspected
  };
  /// A snapshot that failed, may be doubtful or presses a limit. It is solved, but not remembered.
  struct Unusual {
    Guess guess;
    Solution solution;
  };

  /// The estimators are of one model and topology, and must outlive this.
  Tracker(Estimator& estimator, Estimator& rough, std::shared_ptr<const Ratings> ratings,
          std::shared_ptr<const Memory> memory, Settings settings);

  /// Tracks the series up to its first unusual snapshot, and returns that. Throws
  /// std::invalid_argument if a size does not fit.
  std::optional<Unusual> track(TrackedSeries& series, const Guess::Carried& carried);

  [[nodiscard]] const Memory& memory() const { return *memory_; }

 private:
  [[nodiscard]] bool is_usual(const Solution& solution) const;
  bool has_suspect(const Solution& solution, std::span<const double> estimates, Index rows);
  void record(const Solution& solution, std::span<const double> estimates, TrackedSeries& series) const;

  Estimator* estimator_;
  Estimator* rough_;
  std::shared_ptr<const Ratings> ratings_;
  std::shared_ptr<const Memory> memory_;
  Settings settings_;
  RatedInput input_;
};

}  // namespace gridlens
