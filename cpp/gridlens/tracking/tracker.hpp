#pragma once

#include "gridlens/batch/series.hpp"
#include "gridlens/tracking/filter.hpp"

namespace gridlens {

/// Consecutive snapshots of one table, under the same taps and statuses, and room for the answers.
/// Each output has a row for every snapshot.
struct TrackedSeries {
  SnapshotRows values, sigmas, lower, upper;
  SnapshotRows forecasts;         // of every power, or of none
  std::span<const double> times;  // for a forecasting-aided estimate

  std::span<Summary> summaries;
  std::span<Complex> voltages;       // of the first so many nodes,
  std::span<Complex> node_powers;    // of as many,
  std::span<Complex> load_powers;    // and of the first so many load phases
  std::span<Complex> rest_of_state;  // see Solution
  std::span<double> estimates;       // of the table's rows
  std::span<double> lower_used;      // these two have the table's limits and then the ratings'
  std::span<double> upper_used;
  std::span<double> priors;  // the values of the model's last readings, and then their sigmas

  [[nodiscard]] Index size() const { return count(summaries); }
  TableNumbers operator[](Index k) const { return {values[k], sigmas[k], lower[k], upper[k]}; }
};

/// Gives one model's unmetered powers their limits, snapshot after snapshot.
///
/// The rough solves must go in order, since each guess depends on the last. But an estimate that
/// starts from its rough solution depends on no other estimate, so other threads make those. No
/// answer depends on how many there are.
class Tracker {
 public:
  struct Settings {
    SolverSettings solver;
    double spread;
    double threshold;  // the normalized residual from which a reading is suspected
    Index threads;
  };
  /// A snapshot that failed, may be doubtful or presses a limit. It is solved, but not remembered.
  struct Unusual {
    Guess guess;
    Solution solution;
    bool carried;  // see scale_guess
  };
  struct Run {
    Index done = 0;  // the rows after so many may have been written to, but mean nothing
    std::shared_ptr<const Memory> memory;
    std::optional<Unusual> unusual;  // the next snapshot
  };

  /// Every estimator that it is later given must have the model and topology of this one. Only a
  /// tracker with `sources` makes forecasting-aided estimates.
  Tracker(Estimator like, std::shared_ptr<const Ratings> ratings,
          std::optional<Sources> sources = {});

  /// Throws std::invalid_argument if it has no sources.
  Filter& filter();

  /// Scales one guess, for an estimate with these settings that `estimator` is about to make.
  void scale(Guess& guess, Estimator& estimator, const TableNumbers& numbers,
             const SolverSettings& settings, const Guess::Carried& carried);

  /// Goes on from the estimator's last solve, up to the first unusual snapshot. Throws
  /// std::invalid_argument if a size does not fit. With a `state`, the estimates are
  /// forecasting-aided, and it is left as the last usual snapshot left it.
  Run track(Estimator& estimator, std::shared_ptr<const Memory> memory, const TrackedSeries& series,
            Settings settings, const Guess::Carried& carried, FilterState* state = nullptr);

 private:
  void require_like(const Estimator& estimator) const;

  Estimator rough_;
  std::shared_ptr<const Ratings> ratings_;
  std::vector<Estimator> others_;  // of the other threads
  std::optional<Filter> filter_;
};

}  // namespace gridlens
