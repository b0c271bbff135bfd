#include "gridlens/tracking/source_filter.hpp"

#include <numeric>

namespace gridlens {
namespace {

constexpr std::size_t kFilters = SourcePhase::kFilters;
// Each filter's process noise: its sigma for one step, over the usual sigma of a reading.
constexpr std::array<double, kFilters> kProcessNoise{0, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8};
constexpr double kSwitchRate = 0.01;  // the chance in a snapshot that the process noise changes
// It follows a drift that is too slow to show in the innovations.
constexpr double kLeastVoltageGain = 0.22;
constexpr double kJumpSigma = 0.012;
constexpr double kLeastJumpRate = 0.02;
// The chance of a jump as the voltmeters are lost, since one event may cause both.
constexpr double kJumpAtLoss = 0.33;
constexpr double kSourceFading = 0.05;  // the weight of a snapshot in each fading mean
// Snapshots that scatter less than their variances imply repeat their errors, as a meter's gain or
// a held value does. Chance alone takes one phase's scatter this far below 1.
constexpr double kChanceShortfall = 0.55;
constexpr double kMostScatter = 6;      // of one snapshot, which may be a jump
constexpr double kLeastNewShare = 0.2;  // of a reading's variance, which is taken as independent
constexpr double kLeastPriorWeight = 1e-3;  // against the reading
constexpr double kLargestShift = 2.5;       // of a reading by its prior, in that shift's own sigmas

// The mean and variance of a weighted mixture.
class Mixture {
 public:
  void add(double weight, const Normal& part) {
    if (!(weight > 0)) return;
    total_ += weight;
    const double offset = part.mean - mean_;
    mean_ += offset * weight / total_;
    squares_ += weight * (part.variance + offset * (part.mean - mean_));
  }
  [[nodiscard]] Normal moments() const {
    return total_ > 0 ? Normal{mean_, squares_ / total_} : Normal{};
  }

 private:
  double total_ = 0, mean_ = 0, squares_ = 0;
};

Normal mixed(const SourcePhase& phase) {
  Mixture all;
  for (std::size_t k = 0; k < kFilters; ++k) all.add(phase.weights[k], phase.filters[k]);
  return all.moments();
}

// Lets the process noise change: each filter takes a little of the others' weight and estimate.
void interact(SourcePhase& phase) {
  const Normal all = mixed(phase);
  for (std::size_t k = 0; k < kFilters; ++k) {
    const double kept = (1 - kSwitchRate) * phase.weights[k], taken = kSwitchRate / kFilters;
    Mixture own;
    own.add(kept, phase.filters[k]);
    own.add(taken, all);
    phase.filters[k] = own.moments();
    phase.weights[k] = kept + taken;
  }
}

// The reading with only its independent error, and the sigma of the rest.
std::pair<Normal, double> split_error(SourcePhase& phase, const SourceReading& reading,
                                      double independent) {
  const auto [voltage, variance] = reading.voltage;
  const double fresh = variance * std::max(1 - reading.lasting_share, kLeastNewShare);
  const double change = squared(voltage - std::exchange(phase.last_seen, voltage)) / (2 * fresh);
  if (!std::isnan(change))
    phase.scatter += kSourceFading * (std::min(change, kMostScatter) - phase.scatter);
  const double lasting = std::max(reading.lasting_share, 1 - independent);
  return {{voltage, variance * std::max(1 - lasting, kLeastNewShare)},
          std::sqrt(variance * lasting)};
}

struct Step {
  Normal posterior;
  double gain = 0;
  double log_likelihood = 0;
};

Step kalman_step(Normal prior, const Normal& reading, double usual_variance) {
  if (std::isnan(prior.mean)) return {reading, std::isnan(reading.mean) ? 0.0 : 1.0};
  const double innovation = reading.mean - prior.mean;
  if (std::isnan(innovation)) return {prior};
  const double total = prior.variance + reading.variance;
  const double least = kLeastVoltageGain * std::min(usual_variance / reading.variance, 1.0);
  const double gain = std::max(prior.variance / total, least);
  const double variance = squared(1 - gain) * prior.variance + squared(gain) * reading.variance;
  return {{prior.mean + gain * innovation, variance},
          gain,
          -(squared(innovation) / total + std::log(total)) / 2};
}

}  // namespace

Normal SourcePhase::estimate() const {
  const Normal all = mixed(*this);
  return {all.mean, all.variance + squared(lasting_sigma)};
}

double independence(std::span<const SourcePhase> phases) {
  double scatter = 0, seen = 0;
  for (const SourcePhase& phase : phases) {
    if (std::isnan(phase.at_bus)) continue;
    scatter += phase.scatter;
    ++seen;
  }
  return seen > 0 ? std::min(scatter / seen / (1 - kChanceShortfall / std::sqrt(seen)), 1.0) : 1;
}

void update_source(std::span<SourcePhase> phases, std::span<const SourceReading> readings,
                   double steps) {
  // A hypothesis is a filter, with a jump if its number is odd.
  constexpr std::size_t kHypotheses = 2 * kFilters;
  std::vector<std::array<Step, kHypotheses>> outcomes(phases.size());
  std::vector<double> lasting(phases.size());
  std::array<double, kHypotheses> chance{};  // its logarithm at first
  const double independent = independence(phases);
  double largest = 0;  // a jump may be of any size, so it is taken as no smaller than this
  for (std::size_t p = 0; p < phases.size(); ++p)
    largest = std::fmax(largest, std::abs(readings[p].voltage.mean - mixed(phases[p]).mean));
  const double rate = std::fmax(phases[0].jump_rate, kLeastJumpRate);
  const double jumps = std::max(rate * steps, 1.0);  // a long gap may hold several
  const double jump_variance = jumps * squared(kJumpSigma) + squared(largest);
  for (std::size_t p = 0; p < phases.size(); ++p) {
    SourcePhase& phase = phases[p];
    interact(phase);
    const bool lost = std::isnan(readings[p].voltage.mean) && !std::isnan(phase.last_seen);
    const auto [reading, sigma] = split_error(phase, readings[p], independent);
    lasting[p] = or_else(sigma, 0);
    double& usual = phase.usual_variance;
    if (!std::isnan(reading.mean))
      usual = or_else(usual * std::pow(reading.variance / usual, kSourceFading), reading.variance);
    for (std::size_t h = 0; h < kHypotheses; ++h) {
      Normal predicted = phase.filters[h / 2];
      predicted.variance += squared(kProcessNoise[h / 2]) * usual * steps;
      predicted.variance += (h % 2 == 1 ? 1 : lost ? kJumpAtLoss : 0) * jump_variance;
      outcomes[p][h] = kalman_step(predicted, reading, usual);
      chance[h] += outcomes[p][h].log_likelihood;
    }
  }
  const double log_still = steps * std::log1p(-rate), log_jump = std::log(-std::expm1(log_still));
  for (std::size_t h = 0; h < kHypotheses; ++h)
    chance[h] += std::log(phases[0].weights[h / 2]) + (h % 2 == 1 ? log_jump : log_still);
  // No filter is left with no weight at all.
  const double likeliest = std::ranges::max(chance);
  for (double& each : chance) each = std::exp(std::max(each - likeliest, -600.0));
  const double total = std::accumulate(chance.begin(), chance.end(), 0.0);
  double jumped = 0;
  for (std::size_t h = 1; h < kHypotheses; h += 2) jumped += chance[h] / total;

  for (std::size_t p = 0; p < phases.size(); ++p) {
    SourcePhase& phase = phases[p];
    double gain = 0;
    for (std::size_t k = 0; k < kFilters; ++k) {
      Mixture both;
      for (const std::size_t h : {2 * k, 2 * k + 1}) {
        both.add(chance[h], outcomes[p][h].posterior);
        gain += chance[h] / total * outcomes[p][h].gain;
      }
      phase.filters[k] = both.moments();
      phase.weights[k] = (chance[2 * k] + chance[2 * k + 1]) / total;
    }
    phase.lasting_sigma += gain * (lasting[p] - phase.lasting_sigma);
    phase.jump_rate = rate + kSourceFading * (jumped + std::expm1(log_still));
  }
}

Normal prior_between(const Normal& reading, const Normal& estimate) {
  if (std::isnan(reading.mean)) return estimate;
  const double weight = std::max(1 - estimate.variance / reading.variance, kLeastPriorWeight);
  const double most = kLargestShift * std::sqrt(weight * reading.variance);
  return {reading.mean + std::clamp(estimate.mean - reading.mean, -most, most) / weight,
          reading.variance * (1 - weight) / weight};
}

}  // namespace gridlens
