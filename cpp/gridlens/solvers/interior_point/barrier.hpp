#pragma once

#include "gridlens/solvers/robust_loss.hpp"

namespace gridlens {

/// The two bounds of each limit, in its reading's unit. One that is not finite is absent.
struct Limits {
  std::span<const double> lower;
  std::span<const double> upper;
};

/// The limits' own variables in the safety-barrier interior-point method.
///
/// Each limited power h has a slack t that stays within the limits, with h = t as an equation. A
/// bound at distance s from t costs -mu log(s + margin), with mu the barrier parameter, and has a
/// multiplier that tends to mu / (s + margin). Eliminating those leaves the equivalent of a reading
/// of h, so the KKT system needs only a new target and variance. A *centred* limit keeps its
/// barrier as a prior, with mu at BarrierSettings::held.
class Barrier {
 public:
  explicit Barrier(Index size) : limits_(size), powers_(size), active_(size) {}

  /// Takes the limits, and writes into the snapshot the equivalent reading at the middle of each,
  /// unless its variance would reach `max_variance`. Returns the largest such middle.
  double load(const Structure& structure, const Limits& limits, double max_variance,
              Snapshot& snapshot);
  /// Whether every limit's bounds are equal or absent.
  [[nodiscard]] bool empty() const { return bound_count_ == 0; }

  [[nodiscard]] Index bound_count() const { return bound_count_; }
  /// Whether every bound belongs to a range whose barrier these settings keep as a prior.
  [[nodiscard]] bool is_centred(const BarrierSettings& settings) const {
    return settings.centred && bound_count_ == 2 * range_count_;
  }

  /// Where the system should write the limited powers, before `start` and `complete_step`.
  [[nodiscard]] std::span<double> powers() { return powers_; }
  void start(const BarrierSettings& settings, double largest_power);
  /// Takes the powers for a solution within centred limits, which sets the slacks and multipliers.
  void centre_on_powers(const BarrierSettings& settings);

  /// Writes the equivalent readings for a step towards barrier parameter `mu`, plus the held one.
  /// `least` is a proximal term that bounds the variances. `correction` is the share of Mehrotra's
  /// second-order term to include.
  void set_targets(double mu, double least, double correction, Snapshot& snapshot);
  /// Finds the step of the slacks and multipliers from the predicted powers, and its lengths.
  StepLengths complete_step();
  void advance(StepLengths lengths);

  /// The mean complementarity, less the held barrier parameter, after a step of these lengths.
  /// Centred bounds count only while some complementarity is far above that parameter.
  [[nodiscard]] double gap(StepLengths lengths) const;
  /// How far any limited power is from its slack, once the system has written the powers.
  [[nodiscard]] double mismatch() const;
  /// The largest relative change of a centred limit's slack or multiplier in the step.
  [[nodiscard]] double relative_change() const { return relative_change_; }

  /// Marks the active bounds, or for a `conflict` those whose multipliers have diverged. Returns
  /// whether there are any.
  bool mark(bool conflict);
  /// Saves the multipliers after the first large step that the bounds cut short. They show which
  /// bounds conflict, while later ones belong to a state that has moved far away.
  void save_multipliers();
  [[nodiscard]] const std::vector<std::int8_t>& active() const { return active_; }

 private:
  struct Bound {
    double at = kNaN;
    double multiplier = 0;
    double saved = 0;   // see save_multipliers
    double change = 0;  // of the multiplier
    double target = 0;  // what (distance + margin) times multiplier should become
    [[nodiscard]] bool exists() const { return at == at; }
  };
  struct Limit {
    Bound bounds[2];  // lower, upper
    double slack = 0;
    double change = 0;
    double range = 0;
    bool centred = false;

    [[nodiscard]] bool exists() const { return bounds[0].exists() || bounds[1].exists(); }
    [[nodiscard]] static double sign(int side) { return side == 0 ? 1 : -1; }
    [[nodiscard]] double distance(int side) const { return sign(side) * (slack - bounds[side].at); }
  };

  // A centred barrier keeps its slack well inside by itself, and needs no margin.
  [[nodiscard]] double clearance(const Limit& limit, int side) const {
    return limit.distance(side) + (limit.centred ? 0 : margin_ * limit.range);
  }

  std::vector<Limit> limits_;
  std::vector<double> powers_;
  std::vector<std::int8_t> active_;
  BarrierSettings settings_;
  Index first_ = 0;
  Index bound_count_ = 0;
  Index range_count_ = 0;
  double margin_ = 0;
  double relative_change_ = 0;
  bool saved_ = false;
  bool binding_ = false;
};

}  // namespace gridlens
