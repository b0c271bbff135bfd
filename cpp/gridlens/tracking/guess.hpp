#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "gridlens/tracking/spreads.hpp"

namespace gridlens {

/// One snapshot's unmetered powers: first values with sigmas, and then limits.
///
/// A first solve takes them as loose guesses. Whatever reads the feeder head then fixes their
/// total, net of metered loads, losses and capacitors, and the guesses are scaled to that total.
class Guess {
 public:
  /// The share of each power that is drawn when these are asked for, or nothing if that cannot be
  /// found. The flags mark the injections that are guessed loads.
  using Carried = std::function<std::optional<Powers>(const Powers& asked, const Flags& guessed)>;

  /// `forecast` has every power, or is empty. Throws std::invalid_argument if a size does not fit.
  Guess(std::shared_ptr<const Ratings> ratings, const TableNumbers& numbers,
        std::shared_ptr<const Memory> memory, std::span<const double> forecast, double spread);

  [[nodiscard]] const Ratings& ratings() const { return *ratings_; }
  [[nodiscard]] const Gaps& gaps() const { return gaps_; }
  [[nodiscard]] bool empty() const { return guessed_.empty(); }
  /// By injection: whether it is a load whose P or Q is guessed.
  [[nodiscard]] Flags guessed_loads() const;
  /// Writes every power's guess, which is NaN if it needs none.
  void write(std::span<double> values, std::span<double> sigmas) const;

  /// Gives the loads the totals that a rough solve found. Returns whether it is worth repeating.
  bool scale_to(Powers found);
  /// Cuts each load to what it draws at its voltage. False if that cannot be found.
  bool carry(const Carried& carried);
  /// Takes the last rough solve for the metered powers that are remembered, in place of the
  /// estimate. They hardly differ, and the next guess then need not wait for the estimate.
  void settle() { settled_ = true; }
  [[nodiscard]] bool is_settled() const { return settled_; }
  [[nodiscard]] const Powers& found() const { return found_; }

  /// A guessed load before it is scaled to the head.
  struct Unscaled {
    double power = kNaN;  // its forecast, or else its rating at the level given
    double yield = 1;     // how much of a miss it takes, against a rating of the same size
  };
  /// By power, each with its own level.
  [[nodiscard]] std::vector<Unscaled> unscaled(const Powers& levels) const;

  /// Its spread about each scaled load or forecast. Other generators get their whole range.
  [[nodiscard]] std::array<Powers, 2> scaled_limits() const;
  /// The paper's rule: about the last estimate, as wide as the change of the total. Generators, and
  /// loads with no last estimate, get the scaled limits.
  [[nodiscard]] std::array<Powers, 2> limits_about_previous() const;
  /// The memory after this snapshot, which has this estimate of every power.
  [[nodiscard]] Memory remembered(const Powers& estimate) const;

 private:
  struct Guessed {
    Index power;
    Index injection;
    bool is_load;
    double size;    // of its injection
    double rating;  // these three are zero for a generator
    double scale;
    double weight;  // its share of a miss is in proportion to this
    double value;
    double sigma = 0;
    double carried = 1;  // the share of the guess that its service carries
  };

  [[nodiscard]] double forecast(Index power) const {
    return forecast_.empty() ? kNaN : forecast_[power];
  }
  [[nodiscard]] double rating(Index power) const {
    return or_else(memory_->rating[power], ratings_->rated[power]);
  }
  [[nodiscard]] double size_of(Index injection) const;
  void add_guess(Index power, Index injection);
  /// The sum of `term(guess)` over the guesses of each group.
  template <class Term>
  [[nodiscard]] std::vector<double> totals(const std::vector<Index>& group, Term term) const {
    std::vector<double> sums(gaps_.group_count);
    for (const Guessed& each : guessed_) sums[group[each.power]] += term(each);
    return sums;
  }
  [[nodiscard]] Spreads spreads(const Powers& of_metered) const;
  void set_range(std::array<Powers, 2>& limits, Index power, double centre, double half) const;

  std::shared_ptr<const Ratings> ratings_;
  std::shared_ptr<const Memory> memory_;
  Powers forecast_;
  double spread_;
  Gaps gaps_;
  std::vector<double> metered_level_;
  std::array<Powers, 2> given_;
  Powers level_;
  Powers found_;  // by the last rough solve
  bool settled_ = false;
  std::vector<Guessed> guessed_;  // in the order of their powers
};

}  // namespace gridlens
