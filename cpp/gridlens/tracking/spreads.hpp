#pragma once

#include "gridlens/tracking/ratings.hpp"

namespace gridlens {

/// Of a household's P about this mean, before anything is seen.
double household_variance(double mean);

/// How far each unmetered load may be from its scaled rating, learnt from what is metered.
///
/// A household's power is a sum of a few appliances, so its variance is in proportion to its mean,
/// as in Velander's formula. An aggregated load's is in proportion to the square of its mean. Each
/// of the two classes has one coefficient: a prior, updated by a fading mean of the squared
/// deviations seen. Only metered powers and the head's totals count, so a bad voltmeter teaches
/// nothing.
class Spreads {
 public:
  /// Each injection's P in one snapshot.
  struct Observation {
    std::vector<double> drawn;
    std::vector<double> expected;  // but for a common scale
    std::vector<double> shown;     // as its own meter last showed it
  };

  /// No spread is below `least`, which is also the prior of aggregated loads. The first three must
  /// outlive this.
  Spreads(const Ratings& ratings, const Gaps& gaps, const Memory& memory, double least,
          Observation seen);

  /// Half of a range, as a share of P at its `centre`. `usual` is the scaled rating. A load whose
  /// meter has dropped out is centred on what that showed, and has its own record.
  [[nodiscard]] double share(Index injection, double centre, double usual) const;
  /// Writes the memory's scatter and drift, with this snapshot's.
  void remember(Memory& next) const;

 private:
  struct Evidence {
    double squares = 0;
    double weight = 0;

    void operator+=(const Evidence& other) {
      squares += other.squares;
      weight += other.weight;
    }
  };

  [[nodiscard]] bool is_home(Index injection) const {
    return ratings_->is_household[injection] != 0;
  }
  [[nodiscard]] double prior(bool home) const;
  [[nodiscard]] Evidence past(const Powers& field, Index injection) const;
  [[nodiscard]] Evidence evidence(Index injection, double deviation, double mean) const;
  [[nodiscard]] double coefficient(bool home, const Evidence& past, const Evidence& present) const;
  void observe_metered(const Observation& seen);
  void observe_unbalance(const Observation& seen);

  const Ratings* ratings_;
  const Gaps* gaps_;
  const Memory* memory_;
  double least_;
  std::vector<Evidence> scatter_, drift_;
  std::array<double, 2> pooled_{};  // the coefficients of other loads and of households
};

}  // namespace gridlens
