#pragma once

#include "gridlens/tracking/guess.hpp"
#include "gridlens/tracking/normal.hpp"

namespace gridlens {

/// What is known of one power, in kW or kvar. Loads follow a common level, which is their island's
/// total over its rating, so a load's figures are kept at a level of 1.
struct FilteredPower {
  // From the snapshots that left it unmetered:
  double offset = 0;  // from its scaled rating or its forecast
  double unmetered_snapshots = 0;
  // Fading means of how far the estimate was from the prior, in that prior's sigmas:
  double shift_mean = 0;
  double shift_square = 0;
  double least_scale = 0;  // on its lasting variance, which those shifts have called for
  double surplus = 0;      // a fading mean of the Sample's
  // From those that metered it:
  double mean = kNaN;
  double variance = 0;              // of the last snapshot's estimate
  double innovation_square = kNaN;  // a fading mean, for one step
  double metered_snapshots = 0;
  double age = 0;  // in steps
  // Of its island's level, when a meter last showed that:
  double level = kNaN;
  double level_noise = 0;  // a fading mean of its squared change in a step
  double level_age = 0;
};

/// One snapshot's priors on the powers, and what its estimate then teaches.
class LoadFilter {
 public:
  /// `alone` is the estimate of every power without priors, and `steps` the time since the last
  /// one. A snapshot is `bridged` if its source's voltage was assumed. `powers` are updated.
  LoadFilter(const Guess& guess, Powers alone, double steps, bool bridged,
             std::span<FilteredPower> powers);

  /// Writes each prior, and takes away the limits that it replaces.
  void write(std::span<double> values, std::span<double> sigmas, std::span<double> lower,
             std::span<double> upper) const;
  /// Widens the priors that the readings contradict most, from their scores and those scores'
  /// variances. Returns whether there were any.
  bool reset_jumps(std::span<const double> scores, std::span<const double> variances);
  /// Takes in the estimate with these priors, and the variance of each power in it. Errors that
  /// the meters repeat would be learnt as loads, so offsets fade as their `independence` is
  /// below 1.
  void learn(const Powers& estimate, std::span<const double> variances, double independence);

  /// The part of a prior's variance that the next snapshots will share.
  [[nodiscard]] double lasting_variance(Index power) const;
  [[nodiscard]] double variance(Index power) const { return priors_[power].variance; }
  /// The largest sigma of an island's level that no meter shows, as a share of that level.
  [[nodiscard]] double level_sigma() const { return level_sigma_; }

 private:
  struct Prior {
    double mean = kNaN;
    double variance = kNaN;
    double level = 1;
    double level_sigma = 0;    // as a share of it
    double lasting_share = 0;  // of its variance, if it comes from a range
    double scale = 0;          // on the lasting variance of its range, if metered loads set that
    double yield = 1;          // see Guess::Unscaled
    bool jumped = false;
  };
  /// Sums over the metered loads' P, of squares that are shares of each load.
  struct Sample {
    double fresh = 0;    // of their innovations
    double lasting = 0;  // of their means' distances from their ratings
    double size = 0;
    /// What the unmetered loads draw beyond their ratings at the metered loads' level: as the share
    /// by which independent loads would each be off to give that.
    double surplus = 0;
  };

  [[nodiscard]] Index injection_of(Index power) const {
    return power % ratings_->injection_count();
  }
  [[nodiscard]] bool is_load(Index power) const {
    return ratings_->is_load[injection_of(power)] != 0;
  }
  [[nodiscard]] bool is_household(Index power) const {
    return ratings_->is_household[injection_of(power)] != 0;
  }
  [[nodiscard]] bool has_record(Index power) const;
  [[nodiscard]] Sample metered_sample(std::span<const Guess::Unscaled> unscaled) const;
  void find_levels(double steps);
  void predict_metered(Index power);
  void size_from_range(Index power, const Normal& range, const Sample& metered);
  void predict_unmetered(const Guess& guess);
  void scale_to_total();
  void allow_for_level(bool bridged);
  void test_whiteness(const Powers& estimate);
  void test_level(std::span<const double> variances);
  void learn_metered(Index power, double variance);

  const Ratings* ratings_;
  const Gaps* gaps_;
  Powers alone_;
  std::span<FilteredPower> powers_;
  std::vector<Prior> priors_;
  double level_sigma_ = 0;
};

}  // namespace gridlens
