#include "gridlens/tracking/spreads.hpp"

namespace gridlens {
namespace {

constexpr double kApplianceKw = 3;  // a household's variance over its mean, until more is known
// Below this mean, few large appliances run and the variance falls faster.
constexpr double kQuietKw = 0.75;
constexpr double kPriorHouseholdKw = 20;  // the weight of the prior, in households seen,
constexpr double kPriorLoads = 6;         // or in aggregated loads seen
// The weight of all that went before, against a snapshot that shows a wider spread.
constexpr double kRecentWeight = 4;
// A sample of households seldom holds the spikes that make their variance.
constexpr double kSpikeMargin = 2;
constexpr double kKept = 0.97;  // of the evidence, from one snapshot to the next
// Times its prior variance: the most that one deviation counts, as it may be bad.
constexpr double kLargestDeviation = 50;
constexpr double kMisrated = 0.1;  // of a phase's load: the unbalance that wrong ratings explain

// The part of a household's mean that its variance is in proportion to.
double active(double mean) { return mean * std::min(mean / kQuietKw, 1.0); }

}  // namespace

double household_variance(double mean) { return kApplianceKw * active(mean); }

Spreads::Spreads(const Ratings& ratings, const Gaps& gaps, const Memory& memory, double least,
                 Observation seen)
    : ratings_(&ratings),
      gaps_(&gaps),
      memory_(&memory),
      least_(least),
      scatter_(ratings.injection_count()),
      drift_(scatter_.size()) {
  for (Index k = 0; k < count(scatter_); ++k) {
    const bool known = ratings.is_load[k] != 0 && ratings.is_declared[k] == 0 &&
                       std::isfinite(seen.drawn[k]) && seen.expected[k] > 0;
    if (!known) seen.drawn[k] = seen.expected[k] = 0;
  }
  observe_metered(seen);
  observe_unbalance(seen);
  std::array<Evidence, 2> before{}, now{};
  for (Index k = 0; k < count(scatter_); ++k) {
    before[is_home(k) ? 1 : 0] += past(memory.scatter, k);
    now[is_home(k) ? 1 : 0] += scatter_[k];
  }
  pooled_ = {coefficient(false, before[0], now[0]), coefficient(true, before[1], now[1])};
}

double Spreads::prior(bool home) const { return home ? kApplianceKw : squared(least_) / 2; }

Spreads::Evidence Spreads::past(const Powers& field, Index injection) const {
  return {or_else(field[injection], 0), or_else(field[scatter_.size() + injection], 0)};
}

Spreads::Evidence Spreads::evidence(Index injection, double deviation, double mean) const {
  const bool home = is_home(injection);
  const double size = ratings_->at_least_idle(injection, mean);
  const double weight = home ? active(size) : 1;
  const double square = squared(home ? deviation : ratio(deviation, size));
  return {or_else(std::min(square, kLargestDeviation * prior(home) * weight), 0), weight};
}

// Each metered load is compared with its peers: those of its class in its group.
void Spreads::observe_metered(const Observation& seen) {
  struct Peers {
    double drawn = 0, expected = 0, count = 0;
    double level = 0, widening = 0;
  };
  std::vector<Peers> all(std::size_t{2} * gaps_->group_count);
  const auto peers_of = [&](Index k) -> Peers& {
    return all[2 * gaps_->group[k] + (is_home(k) ? 1 : 0)];
  };
  const auto is_metered = [&](Index k) { return seen.expected[k] > 0 && gaps_->metered[k] != 0; };
  for (Index k = 0; k < count(scatter_); ++k) {
    if (!is_metered(k)) continue;
    Peers& peers = peers_of(k);
    peers.drawn += seen.drawn[k];
    peers.expected += seen.expected[k];
    ++peers.count;
  }
  for (Peers& peers : all) {
    peers.level = ratio(peers.drawn, peers.expected);
    peers.widening = std::sqrt(ratio(peers.count, peers.count - 1));  // the level is fitted to them
  }
  for (Index k = 0; k < count(scatter_); ++k) {
    if (!is_metered(k)) continue;
    const Peers& peers = peers_of(k);
    const double mean = seen.expected[k] * peers.level, shown = seen.shown[k];
    if (peers.count > 1) scatter_[k] = evidence(k, (seen.drawn[k] - mean) * peers.widening, mean);
    if (!std::isnan(shown)) drift_[k] = evidence(k, seen.drawn[k] - shown, std::max(shown, mean));
  }
}

// What the differences between the phases' unmetered totals say of the households.
void Spreads::observe_unbalance(const Observation& seen) {
  struct Totals {
    double drawn = 0, expected = 0;
    double surplus = 0, size = 0, homes = 0, of_homes = 0, of_others = 0;  // of a group alone
  };
  std::vector<Totals> groups(gaps_->group_count), pools = groups;
  std::vector<std::pair<Index, double>> counted;  // each load, with its size
  for (Index k = 0; k < count(scatter_); ++k) {
    if (!(seen.expected[k] > 0) || (gaps_->unmetered[k] & gaps_->headed[k]) == 0) continue;
    counted.emplace_back(k, 0);
    pools[gaps_->pool[k]].drawn += seen.drawn[k];
    pools[gaps_->pool[k]].expected += seen.expected[k];
  }
  for (auto& [k, size] : counted) {
    const Totals& pool = pools[gaps_->pool[k]];
    Totals& group = groups[gaps_->group[k]];
    const double mean = seen.expected[k] * ratio(pool.drawn, pool.expected);
    size = or_else(ratings_->at_least_idle(k, mean), 0);
    group.expected += seen.expected[k];
    group.surplus += seen.drawn[k] - mean;
    group.size += size;
    group.homes += is_home(k) ? 1 : 0;
    group.of_homes += is_home(k) ? household_variance(size) : 0;
    group.of_others += is_home(k) ? 0 : prior(false) * squared(size);
  }
  for (const auto& [k, size] : counted) {
    if (!is_home(k)) continue;
    const Totals& group = groups[gaps_->group[k]];
    const double variance = group.of_homes + group.of_others + squared(kMisrated * group.size);
    const double freedom = 1 - ratio(group.expected, pools[gaps_->pool[k]].expected);
    const double square = ratio(squared(group.surplus), variance * freedom);
    // Each phase counts as one household, so far as households make its variance.
    const double weight = active(size) / group.homes * freedom * ratio(group.of_homes, variance);
    scatter_[k] += {weight * prior(true) * std::min(square, kLargestDeviation), weight};
  }
}

// It rises at once with a snapshot that shows a wider spread, and falls slowly.
double Spreads::coefficient(bool home, const Evidence& past, const Evidence& present) const {
  const double weight = home ? kPriorHouseholdKw : kPriorLoads, margin = home ? kSpikeMargin : 1;
  const double lasting = (weight * prior(home) + margin * (past.squares + present.squares)) /
                         (weight + past.weight + present.weight);
  return std::max(lasting, (kRecentWeight * lasting + margin * present.squares) /
                               (kRecentWeight + present.weight));
}

double Spreads::share(Index injection, double centre, double usual) const {
  if (ratings_->is_load[injection] == 0) return least_;
  const bool home = is_home(injection);
  double variance = std::isnan(memory_->rating[injection])
                        ? pooled_[home ? 1 : 0]
                        : coefficient(home, past(memory_->drift, injection), drift_[injection]);
  if (home) variance *= ratio(active(std::fmax(centre, usual)), squared(centre));
  // A range weighs as a reading whose sigma is its half over the root of 2.
  return std::fmax(std::sqrt(2 * variance), least_);
}

void Spreads::remember(Memory& next) const {
  const std::size_t size = scatter_.size();
  const auto write = [&](Powers& field, Index k, double kept, Evidence before, Evidence now) {
    field[k] = kept * before.squares + now.squares;
    field[size + k] = kept * before.weight + now.weight;
  };
  for (Index k = 0; k < count(scatter_); ++k) {
    write(next.scatter, k, kKept, past(memory_->scatter, k), scatter_[k]);
    write(next.drift, k, drift_[k].weight > 0 ? kKept : 1, past(memory_->drift, k), drift_[k]);
  }
}

}  // namespace gridlens
