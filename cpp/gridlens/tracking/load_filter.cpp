#include "gridlens/tracking/load_filter.hpp"

namespace gridlens {
namespace {

constexpr double kJump = 4;      // an innovation of so many sigmas resets its prior
constexpr double kAlike = 0.8;   // of the largest innovation: the readings cannot tell these apart
constexpr double kFading = 0.1;  // the least weight of a snapshot in a mean square
// It suits a load that scatters about its mean as well as one that drifts.
constexpr double kMeteredGain = 0.5;
constexpr double kLeastMeteredSnapshots = 4;  // before their innovations give a prior
// Of a load whose meter has dropped out, against its range's.
constexpr double kLeastVariance = 1e-4;
constexpr double kUnchecked = 1e-8;  // a prior whose residual keeps less of its variance

// The gain on an unmetered load falls from 1 to the least, and is a half after so many snapshots.
constexpr double kLeastGain = 0.2, kHalfGainSnapshots = 10;
constexpr double kOffsetSteps = 120;  // in which what was learnt of it fades to 1/e
// Its lasting error is half learnt in the sums that the readings show, after so many snapshots.
constexpr double kHalfLearntSnapshots = 10;
// The part of its variance that lasts, where no metered loads show that, and the least.
constexpr double kLastingShare = 0.7, kLeastLastingShare = 0.1;

// The metered loads scale that part, by how far they are from their ratings.
constexpr double kLeastScale = 0.02, kMostScale = 1.5;
constexpr double kRangeWeight = 0.5;  // of the range's own width, in metered loads
constexpr double kSampleMargin = 2;   // on their variance, since they are few
constexpr double kSurplusFading = 0.3;
constexpr double kSettlingSnapshots = 3;
// Innovations that keep their sign raise the scale again.
constexpr double kShiftFading = 0.15;
constexpr double kMostCorrelated = 1.8;      // their mean's square, over what white ones give
constexpr double kLeastShiftSquares = 0.03;  // with less, the readings say too little

constexpr double kLevelTrend = 0.025;  // a sigma of the level's steady change, for each step
// A level that is scaled to currents is only as good as the voltage that was assumed.
constexpr double kBridgedLevelSigma = 0.03;

// Of the next innovation of a power that has been metered, at a level of 1.
double expected_square(const FilteredPower& known) {
  return known.innovation_square * std::max(known.age, 1.0);
}

}  // namespace

LoadFilter::LoadFilter(const Guess& guess, Powers alone, double steps, bool bridged,
                       std::span<FilteredPower> powers)
    : ratings_(&guess.ratings()),
      gaps_(&guess.gaps()),
      alone_(std::move(alone)),
      powers_(powers),
      priors_(powers.size()) {
  const double kept = std::exp(-steps / kOffsetSteps);
  for (FilteredPower& power : powers_) {
    power.age += steps;
    power.offset *= kept;
    power.least_scale *= kept;
    power.unmetered_snapshots *= kept;
  }
  find_levels(steps);
  for (Index k = 0; k < count(priors_); ++k) {
    if (gaps_->metered[k] != 0) predict_metered(k);
  }
  predict_unmetered(guess);
  scale_to_total();
  allow_for_level(bridged);
}

void LoadFilter::find_levels(double steps) {
  struct Island {
    double drawn = 0, rated = 0;
    bool shown = false;
  };
  const Coverage& coverage = ratings_->coverage;
  std::vector<Island> islands(gaps_->group_count);
  for (Index k = 0; k < ratings_->injection_count(); ++k) {
    if (coverage.live[k] == 0 || !is_load(k) || std::isnan(alone_[k])) continue;
    Island& island = islands[coverage.island[k]];
    island.drawn += alone_[k];
    island.rated += ratings_->rated[k];
    island.shown |= (gaps_->metered[k] | gaps_->headed[k]) != 0;
  }
  for (Index k = 0; k < count(priors_); ++k) {
    if (!is_load(k) || coverage.live[injection_of(k)] == 0) continue;
    const Island& island = islands[coverage.island[injection_of(k)]];
    FilteredPower& power = powers_[k];
    const double level = island.rated > 0 ? std::max(island.drawn / island.rated, kIdle) : 1;
    const double age = power.level_age += steps;
    priors_[k].level = level;
    if (island.shown) {
      const double change = or_else(squared(level / power.level - 1) / std::max(age, 1.0), 0);
      power.level_noise += kFading * (std::min(change, 1.0) - power.level_noise);
      power.level = level;
      power.level_age = 0;
    } else if (!std::isnan(power.level)) {
      priors_[k].level_sigma =
          std::min(std::sqrt(power.level_noise * age + squared(kLevelTrend * age)), 1.0);
      level_sigma_ = std::max(level_sigma_, priors_[k].level_sigma);
    }
  }
}

// A household's innovations are too far from normal for a prior.
bool LoadFilter::has_record(Index power) const {
  return powers_[power].metered_snapshots >= kLeastMeteredSnapshots && !is_household(power);
}

// The innovations include the meter's own error. If they are smaller than that, the error repeats,
// and the last snapshot has little to add. An exact reading needs no prior.
void LoadFilter::predict_metered(Index power) {
  const FilteredPower& known = powers_[power];
  Prior& prior = priors_[power];
  if (!has_record(power) || known.variance == 0) return;
  const double square = expected_square(known);
  const double variance = squared(prior.level) * std::max(square, squared(known.variance) / square);
  if (!(variance > 0 && variance < kInfinity) || std::isnan(alone_[power])) return;
  prior.mean = prior.level * known.mean;
  const double innovation = squared(alone_[power] - prior.mean);
  prior.jumped = innovation > squared(kJump) * variance;
  prior.variance = prior.jumped ? innovation : variance;
}

LoadFilter::Sample LoadFilter::metered_sample(std::span<const Guess::Unscaled> unscaled) const {
  Sample sample;
  double metered = 0, unmetered = 0, squares = 0;
  for (Index k = 0; k < ratings_->injection_count(); ++k) {
    if (!std::isnan(alone_[k] - unscaled[k].power)) {
      sample.surplus += alone_[k] - unscaled[k].power;
      unmetered += std::abs(unscaled[k].power);
      squares += squared(unscaled[k].power);
    }
    if (!is_load(k) || std::isnan(priors_[k].mean)) continue;
    const FilteredPower& known = powers_[k];
    const auto over_square = [&](double square, double power) {
      return ratio(square, squared(ratings_->at_least_idle(k, power)));
    };
    sample.fresh += over_square(known.innovation_square, known.mean);
    sample.lasting += over_square(squared(known.mean - ratings_->rated[k]), ratings_->rated[k]);
    metered += std::abs(alone_[k]);
    ++sample.size;
  }
  // The level is that of all loads, so it has taken up the unmetered ones' part of the surplus.
  sample.surplus = ratio(sample.surplus * (1 + ratio(unmetered, metered)), std::sqrt(squares));
  return sample;
}

// An unmetered load's variance is its range's, scaled by what the metered loads show. It is never
// the last estimate's: the readings show only a few sums of such loads, and to carry each load's
// variance on would count those sums again in every snapshot, as if each load had been read.
void LoadFilter::size_from_range(Index power, const Normal& range, const Sample& metered) {
  FilteredPower& known = powers_[power];
  Prior& prior = priors_[power];
  prior.variance = range.variance;
  prior.lasting_share = is_household(power) ? kLeastLastingShare : kLastingShare;
  if (is_household(power) || metered.size == 0) return;
  const double square = squared(ratings_->at_least_idle(injection_of(power), range.mean));
  const double fresh =
      std::min(square * metered.fresh / metered.size, (1 - kLeastLastingShare) * range.variance);
  const double lasting = range.variance - fresh;
  known.surplus += kSurplusFading * (metered.surplus - known.surplus);
  const double by_metered = (kRangeWeight + kSampleMargin * metered.lasting * square / lasting) /
                            (kRangeWeight + metered.size);
  const double by_total = squared(known.surplus) * square / lasting;
  const double shown = std::clamp(std::max(by_metered, by_total), kLeastScale, 1.0);
  const double unsettled = std::exp(-known.unmetered_snapshots / kSettlingSnapshots);
  prior.scale = std::max(std::lerp(shown, 1.0, unsettled), known.least_scale);
  prior.variance = fresh + prior.scale * lasting;
  prior.lasting_share = 1 - fresh / prior.variance;
}

// A power whose meter has dropped out goes on from what that showed, until its range says more. A
// generator then keeps its limits.
void LoadFilter::predict_unmetered(const Guess& guess) {
  const auto [lower, upper] = guess.scaled_limits();
  Powers levels(priors_.size());
  std::ranges::transform(priors_, levels.begin(), &Prior::level);
  const std::vector<Guess::Unscaled> unscaled = guess.unscaled(levels);
  const Sample metered = metered_sample(unscaled);
  for (Index k = 0; k < count(priors_); ++k) {
    const Normal range{(lower[k] + upper[k]) / 2, squared(upper[k] - lower[k]) / 8};
    if (!(range.variance > 0)) continue;
    const FilteredPower& known = powers_[k];
    Prior& prior = priors_[k];
    const double own = squared(prior.level) * (known.variance + expected_square(known));
    if (has_record(k) && own < range.variance) {
      prior.mean = prior.level * known.mean;
      prior.variance = std::max(own, kLeastVariance * range.variance);
    } else if (is_load(k)) {
      prior.mean = unscaled[k].power + prior.level * known.offset;
      prior.yield = unscaled[k].yield;
      size_from_range(k, range, metered);
    }
  }
}

// Each pool's priors get the total that the snapshot alone gives them. How it divides between the
// phases is left to the solve, which can weigh the readings of that against the priors.
void LoadFilter::scale_to_total() {
  const auto weight = [&](Index k) {
    const bool scaled = gaps_->unmetered[k] != 0 && !std::isnan(priors_[k].mean - alone_[k]);
    return scaled ? priors_[k].yield * std::sqrt(priors_[k].variance) : 0;
  };
  std::vector<double> misses(gaps_->group_count), weights = misses;
  for (Index k = 0; k < count(priors_); ++k) {
    if (weight(k) == 0) continue;
    misses[gaps_->pool[k]] += alone_[k] - priors_[k].mean;
    weights[gaps_->pool[k]] += weight(k);
  }
  for (Index k = 0; k < count(priors_); ++k)
    priors_[k].mean += misses[gaps_->pool[k]] * ratio(weight(k), weights[gaps_->pool[k]]);
}

// An error in the level moves all loads together, which independent priors cannot say. So each is
// widened until their sum has that error, twice over for P and Q moving together.
void LoadFilter::allow_for_level(bool bridged) {
  const auto size = [&](Index k) {
    return gaps_->unmetered[k] != 0 && is_load(k) ? or_else(std::abs(priors_[k].mean), 0) : 0;
  };
  std::vector<double> totals(gaps_->group_count);
  for (Index k = 0; k < count(priors_); ++k) totals[gaps_->group[k]] += size(k);
  for (Index k = 0; k < count(priors_); ++k) {
    const double sigma = std::max(priors_[k].level_sigma, bridged ? kBridgedLevelSigma : 0);
    priors_[k].variance += 2 * squared(sigma) * size(k) * totals[gaps_->group[k]];
  }
}

void LoadFilter::write(std::span<double> values, std::span<double> sigmas, std::span<double> lower,
                       std::span<double> upper) const {
  for (Index k = 0; k < count(priors_); ++k) {
    if (std::isnan(priors_[k].mean)) continue;
    values[k] = priors_[k].mean;
    sigmas[k] = std::sqrt(priors_[k].variance);
    lower[k] = upper[k] = kNaN;
  }
}

bool LoadFilter::reset_jumps(std::span<const double> scores, std::span<const double> variances) {
  std::vector<double> squares(priors_.size());  // of each innovation, in its sigmas
  double largest = 0;
  for (Index k = 0; k < count(priors_); ++k) {
    if (gaps_->unmetered[k] == 0 || !(variances[k] * priors_[k].variance > kUnchecked)) continue;
    squares[k] = squared(scores[k]) / variances[k];
    largest = std::max(largest, squares[k]);
  }
  if (largest < squared(kJump)) return false;
  for (Index k = 0; k < count(priors_); ++k) {
    if (squares[k] < squared(kAlike) * largest) continue;
    priors_[k].variance *= squares[k];
    priors_[k].jumped = true;
  }
  return true;
}

double LoadFilter::lasting_variance(Index power) const {
  const double unlearnt = 1 / (1 + powers_[power].unmetered_snapshots / kHalfLearntSnapshots);
  return unlearnt * priors_[power].lasting_share * priors_[power].variance;
}

void LoadFilter::learn_metered(Index power, double variance) {
  FilteredPower& known = powers_[power];
  const Prior& prior = priors_[power];
  const double seen = alone_[power] / prior.level;
  const double square = squared(seen - known.mean) / std::max(known.age, 1.0);
  const double counted = prior.jumped ? squared(kJump) * known.innovation_square : square;
  const double weight = std::max(1 / std::max(known.metered_snapshots, 1.0), kFading);
  known.innovation_square =
      or_else(known.innovation_square + weight * (counted - known.innovation_square), square);
  const bool afresh = prior.jumped || known.metered_snapshots == 0 || known.age > 2;
  known.mean = afresh ? seen : known.mean + kMeteredGain * (seen - known.mean);
  // The variance without its own prior.
  known.variance =
      variance / std::max(or_else(1 - variance / prior.variance, 1), 1e-3) / squared(prior.level);
  ++known.metered_snapshots;
  known.age = known.offset = known.unmetered_snapshots = 0;
}

// Priors that are too narrow are shifted the same way in snapshot after snapshot. The shift of each
// group's total is left out, since it is large and says little of the single loads.
void LoadFilter::test_whiteness(const Powers& estimate) {
  const auto counts = [&](Index k) { return priors_[k].scale > 0 && !std::isnan(estimate[k]); };
  std::vector<double> totals(gaps_->group_count), variances = totals;
  for (Index k = 0; k < count(priors_); ++k) {
    if (!counts(k)) continue;
    totals[gaps_->group[k]] += estimate[k] - priors_[k].mean;
    variances[gaps_->group[k]] += priors_[k].variance;
  }
  double lasting = 0, all = kLeastShiftSquares;
  for (Index k = 0; k < count(priors_); ++k) {
    if (!counts(k)) continue;
    const double sigma = std::sqrt(priors_[k].variance);
    const double shift = (estimate[k] - priors_[k].mean) / sigma -
                         sigma * totals[gaps_->group[k]] / variances[gaps_->group[k]];
    FilteredPower& known = powers_[k];
    known.shift_mean += kShiftFading * (shift - known.shift_mean);
    known.shift_square += kShiftFading * (squared(shift) - known.shift_square);
    lasting += squared(known.shift_mean);
    all += known.shift_square;
  }
  const double excess = lasting / all * (2 - kShiftFading) / kShiftFading / kMostCorrelated;
  for (Index k = 0; excess > 1 && k < count(priors_); ++k) {
    powers_[k].least_scale = std::min(priors_[k].scale * excess, kMostScale);
    powers_[k].unmetered_snapshots /= excess;
  }
}

// With no flow read, voltmeters may still show the level. Its sigma then stops growing.
void LoadFilter::test_level(std::span<const double> variances) {
  double determined = 0;  // how many of the loads' degrees of freedom the readings took
  for (Index k = 0; k < count(priors_); ++k) {
    if (priors_[k].level_sigma > 0)
      determined += or_else(1 - variances[k] / priors_[k].variance, 0);
  }
  if (determined < 1) return;
  for (FilteredPower& power : powers_) power.level_age = std::min(power.level_age, 1.0);
}

void LoadFilter::learn(const Powers& estimate, std::span<const double> variances,
                       double independence) {
  test_whiteness(estimate);
  test_level(variances);
  for (Index k = 0; k < count(priors_); ++k) {
    const Prior& prior = priors_[k];
    FilteredPower& known = powers_[k];
    if (gaps_->metered[k] != 0 && std::isfinite(alone_[k] + variances[k])) {
      learn_metered(k, variances[k]);
    } else if (prior.lasting_share > 0 && prior.level_sigma == 0 && !std::isnan(estimate[k])) {
      const double gain =
          prior.lasting_share *
          std::max(kHalfGainSnapshots / (kHalfGainSnapshots + known.unmetered_snapshots),
                   kLeastGain);
      known.offset += (prior.jumped ? 1 : gain) * (estimate[k] - prior.mean) / prior.level;
      known.offset *= independence;
      ++known.unmetered_snapshots;
    }
  }
}

}  // namespace gridlens
