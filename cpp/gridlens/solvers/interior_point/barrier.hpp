#pragma once

#include <vector>

#include "gridlens/solvers/robust_loss.hpp"

namespace gridlens {

/// The two ends of each limit, in its reading's unit. One that is not finite is absent.
struct Limits {
  std::span<const double> lower;
  std::span<const double> upper;
};

/// The limits' own variables in the safety-barrier interior-point method.
///
/// Each limited power h has a slack t that stays within the limits, with h = t as an equation.
/// An end at distance s from t costs -weight log(s + margin), and has a multiplier that tends to
/// weight / (s + margin). Eliminating those leaves something that looks like a reading of h, so a
/// step needs nothing from the rest of the engine but a new target and variance.
class Barrier {
 public:
  explicit Barrier(Index size) : limits_(size), powers_(size), active_(size) {}

  /// Takes the limits, and puts in the snapshot the reading that each amounts to at its middle,
  /// unless its variance would reach `vague`. Returns the largest such middle.
  double load(const Structure& structure, const Limits& limits, double vague, Snapshot& snapshot);
  /// Whether nothing was loaded but equal or absent ends.
  [[nodiscard]] bool empty() const { return bound_count_ == 0; }

  [[nodiscard]] Index bound_count() const { return bound_count_; }

  /// Where the system should write the limited powers, before `start` and `direct`.
  [[nodiscard]] std::span<double> powers() { return powers_; }
  void start(const BarrierSettings& settings, double largest_power);

  /// Writes the readings for a step towards this weight, on top of the held one.
  /// `least` is a proximal term that bounds the variances. It allows
  /// for the share `correction` of the last direction's second-order error.
  void aim(double weight, double least, double correction, Snapshot& snapshot);
  /// Completes the direction from the predicted powers, and says how far it may be followed.
  StepLengths direct();
  void advance(StepLengths lengths);

  /// The mean over the ends of distance times multiplier, less any held weight, after a step of
  /// these lengths. Held ends count only while the readings press them far beyond their weight.
  [[nodiscard]] double gap(StepLengths lengths) const;
  /// How far any limited power is from its slack, once the system has written the powers.
  [[nodiscard]] double mismatch() const;
  /// The largest change of a slack or a held multiplier that the direction asks for, as a share.
  [[nodiscard]] double unrest() const { return unrest_; }

  /// Marks the active ends, or with `blaming` those whose multipliers have run away.
  /// Returns whether there are any.
  bool mark(bool blaming);
  /// Keeps the multipliers that the first hopeless step aims at. They show which ends conflict,
  /// while later ones belong to a state that has been dragged far away.
  void note_pressure();
  [[nodiscard]] const std::vector<std::int8_t>& active() const { return active_; }

 private:
  struct Bound {
    double at = kNaN;
    double multiplier = 0;
    double pressure = 0;  // see note_pressure
    double change = 0;    // of the multiplier
    double aim = 0;       // what (distance + margin) times multiplier should become
    [[nodiscard]] bool exists() const { return at == at; }
  };
  struct Limit {
    Bound bounds[2];  // lower, upper
    double slack = 0;
    double change = 0;
    double range = 0;
    bool held = false;

    [[nodiscard]] static double sign(int side) { return side == 0 ? 1 : -1; }
    [[nodiscard]] double distance(int side) const { return sign(side) * (slack - bounds[side].at); }
  };

  // A held barrier keeps its slack well inside by itself, and needs no margin.
  [[nodiscard]] double room(const Limit& limit, int side) const {
    return limit.distance(side) + (limit.held ? 0 : margin_ * limit.range);
  }

  std::vector<Limit> limits_;
  std::vector<double> powers_;
  std::vector<std::int8_t> active_;
  BarrierSettings settings_;
  Index first_ = 0;
  Index bound_count_ = 0;
  double margin_ = 0;
  double unrest_ = 0;
  bool noted_ = false;
  bool pressed_ = false;
};

}  // namespace gridlens
