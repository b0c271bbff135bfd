#include "gridlens/tracking/guess.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

constexpr double kTotalSigma = 0.1;  // of a group's guessed total, as a share of its rating
constexpr double kFarMiss = 0.05;    // of that total, as the same share
// How much of a miss a forecast takes, against a rating of the same size.
constexpr double kForecastShare = 0.1;
constexpr double kLeastChange = 0.01;  // keeps the paper's limits open when the head stands still

const Coverage& checked_coverage(const Ratings& ratings, const TableNumbers& numbers,
                                 const Memory& memory, std::span<const double> forecast) {
  ratings.coverage.validate(numbers);
  const auto fits = [&](auto field) { return same_size(memory.*field, ratings.rated); };
  require_valid(std::ranges::all_of(Memory::kFields, fits) &&
                    (forecast.empty() || same_size(forecast, ratings.rated)),
                "memory or forecast");
  return ratings.coverage;
}

}  // namespace

void Ratings::validate() const {
  coverage.validate();
  const auto fits = [&](const Service& each) {
    return each.injection >= 0 && each.injection < injection_count() &&
           std::min(each.from, each.to) >= kNone &&
           std::max(each.from, each.to) < coverage.node_count;
  };
  require_valid(same_size(coverage.live, size, is_load, is_declared, is_household) &&
                    same_size(rated, least, most) && rated.size() == 2 * size.size() &&
                    std::ranges::all_of(services, fits),
                "ratings");
}

Guess::Guess(std::shared_ptr<const Ratings> ratings, const TableNumbers& numbers,
             std::shared_ptr<const Memory> memory, std::span<const double> forecast, double spread)
    : ratings_(std::move(ratings)),
      memory_(std::move(memory)),
      forecast_(forecast.begin(), forecast.end()),
      spread_(spread),
      gaps_(checked_coverage(*ratings_, numbers, *memory_, forecast).gaps(numbers)),
      metered_level_(ratings_->coverage.metered_level(numbers)),
      given_(ratings_->coverage.given_limits(numbers)),
      level_(ratings_->rated.size()),
      found_(level_.size(), kNaN) {
  const Index size = ratings_->injection_count();
  for (Index power = 0; power < 2 * size; ++power) {
    const Index injection = power < size ? power : power - size;
    level_[power] = or_else(metered_level_[injection] * or_else(memory_->bias[power], 1),
                            or_else(memory_->level[power], 1));
    if (gaps_.unmetered[power] != 0) add_guess(power, injection);
  }
  // Variances in proportion to the weights make least squares divide a miss by those weights.
  const auto weights = totals(gaps_.group, [](const Guessed& each) { return each.weight; });
  const auto scales = totals(gaps_.group, [](const Guessed& each) { return each.scale; });
  for (Guessed& each : guessed_) {
    if (!each.is_load) continue;
    const Index group = gaps_.group[each.power];
    each.sigma = kTotalSigma * std::max(1.0, std::abs(level_[each.power])) * scales[group] *
                 std::sqrt(ratio(each.weight, weights[group]));
  }
}

// A bare bus that has never been read draws nothing, as the network says.
double Guess::size_of(Index injection) const {
  const Index p = injection, q = ratings_->injection_count() + injection;
  const double size =
      ratings_->is_declared[p] != 0 ? std::hypot(rating(p), rating(q)) : ratings_->size[p];
  if (size > 0) return size;
  return std::hypot(or_else(forecast(p), rating(p)), or_else(forecast(q), rating(q)));
}

void Guess::add_guess(Index power, Index injection) {
  const double size = size_of(injection), given = forecast(power);
  if (!(size > 0) && ratings_->is_declared[injection] == 0) return;
  const bool has_forecast = !std::isnan(given);
  if (ratings_->is_load[injection] != 0) {
    const double scale = std::max(std::abs(or_else(given, rating(power))), squared(kIdle) * size);
    guessed_.push_back({power, injection, true, size, rating(power), scale,
                        scale * (has_forecast ? kForecastShare : 1),
                        or_else(given, rating(power) * level_[power])});
    return;
  }
  const double least = ratings_->least[power], most = ratings_->most[power];
  const double reach = std::max(most - least, kIdle * size);
  guessed_.push_back({power, injection, false, size, 0, 0, 0, or_else(given, (least + most) / 2),
                      reach * (has_forecast ? kTotalSigma : std::sqrt(1.0 / 8))});
}

Flags Guess::guessed_loads() const {
  Flags flags(ratings_->injection_count());
  for (const Guessed& each : guessed_) flags[each.injection] = each.is_load ? 1 : 0;
  return flags;
}

void Guess::write(std::span<double> values, std::span<double> sigmas) const {
  std::ranges::fill(values, kNaN);
  std::ranges::fill(sigmas, kInfinity);
  for (const Guessed& each : guessed_) {
    values[each.power] = each.value;
    sigmas[each.power] = each.sigma;
  }
}

// A guess that was far off holds the solve back, and delta connections blur it between the phases.
// So a large miss is shared among all phases, and only a small one phase by phase.
bool Guess::scale_to(Powers found) {
  found_ = std::move(found);
  // With no flow read, the metered loads tell the level better than noisy voltages do.
  const auto informs = [&](const Guessed& each) {
    return gaps_.headed[each.power] != 0 || std::isnan(metered_level_[each.injection]);
  };
  const auto surplus = [&](const Guessed& each) {
    const double power = found_[each.power];
    if (!informs(each) || std::isnan(power)) return 0.0;
    const double least = ratings_->least[each.power], most = ratings_->most[each.power];
    return power - (each.is_load ? each.value : std::min(std::max(power, least), most));
  };
  const auto share = [&](const Guessed& each) { return informs(each) ? each.carried : 0; };
  std::vector<double> misses, steps;
  const auto is_far = [&](const std::vector<Index>& by) {
    misses = totals(by, surplus);
    steps = totals(by, [&](const Guessed& each) { return each.scale * share(each); });
    std::ranges::transform(misses, steps, steps.begin(), ratio);
    return std::ranges::any_of(steps, [](double step) { return std::abs(step) > kFarMiss; });
  };
  const bool pooled = is_far(gaps_.pool), far = pooled || is_far(gaps_.group);
  const std::vector<Index>& group = pooled ? gaps_.pool : gaps_.group;

  const auto weight = [&](const Guessed& each) { return each.weight * share(each); };
  const std::vector<double> weights = totals(group, weight);
  const auto rated = totals(group, [](const Guessed& each) { return each.rating; });
  for (Guessed& each : guessed_)
    each.value += misses[group[each.power]] * ratio(weight(each), weights[group[each.power]]);
  for (Index k = 0; k < count(steps); ++k) steps[k] *= rated[k] > 0 ? 1 : rated[k] < 0 ? -1 : 0;
  for (Index power = 0; power < count(level_); ++power) level_[power] += steps[group[power]];
  return far;
}

bool Guess::carry(const Carried& carried) {
  Powers asked(level_.size());
  for (Index k = 0; k < count(asked); ++k)
    asked[k] = or_else(found_[k], ratings_->rated[k] * level_[k]);
  for (const Guessed& each : guessed_) asked[each.power] = each.value / each.carried;
  const std::optional<Powers> shares = carried(asked, guessed_loads());
  if (!shares) return false;
  require_valid(same_size(asked, *shares), "shares");
  for (Guessed& each : guessed_) {
    each.carried = each.is_load ? (*shares)[each.power] : 1;
    each.value = asked[each.power] * each.carried;
  }
  return true;
}

std::vector<Guess::Unscaled> Guess::unscaled(const Powers& levels) const {
  std::vector<Unscaled> found(levels.size());
  for (const Guessed& each : guessed_) {
    if (!each.is_load) continue;
    const double given = forecast(each.power);
    found[each.power] = {each.carried * or_else(given, each.rating * levels[each.power]),
                         std::isnan(given) ? 1 : kForecastShare};
  }
  return found;
}

Spreads Guess::spreads(const Powers& of_metered) const {
  const Index size = ratings_->injection_count();
  Spreads::Observation seen{std::vector<double>(size), std::vector<double>(size),
                            std::vector<double>(size)};
  for (Index k = 0; k < size; ++k) {
    seen.drawn[k] = gaps_.metered[k] != 0 ? of_metered[k] : kNaN;
    seen.expected[k] = or_else(forecast(k), ratings_->rated[k]);
    seen.shown[k] = memory_->rating[k] * level_[k];
  }
  for (const Guessed& each : guessed_) {
    if (each.power < size) seen.drawn[each.power] = each.value / each.carried;
  }
  return {*ratings_, gaps_, *memory_, spread_, std::move(seen)};
}

// The range slides until it respects the table's one-sided limit on the same power.
void Guess::set_range(std::array<Powers, 2>& limits, Index power, double centre,
                      double half) const {
  const double lower = centre - half, upper = centre + half;
  const double shift = given_[0].empty() ? 0
                                         : std::fmax(given_[0][power] - lower, 0) +
                                               std::fmin(given_[1][power] - upper, 0);
  limits[0][power] = lower + shift;
  limits[1][power] = upper + shift;
}

std::array<Powers, 2> Guess::scaled_limits() const {
  std::array<Powers, 2> limits{Powers(level_.size(), kNaN), Powers(level_.size(), kNaN)};
  if (empty()) return limits;
  const Spreads learnt = spreads(found_);
  const auto size_of = [](const Guessed& each) {
    return std::max(std::abs(each.value), kIdle * each.size);
  };
  std::vector<const Guessed*> p_of(ratings_->injection_count());  // Q has the share that P has
  for (const Guessed& each : guessed_) {
    const Index k = each.injection;
    if (each.power == k) p_of[k] = &each;
    const Guessed* p = p_of[k];
    const double usual = ratings_->at_least_idle(
        k, ratings_->rated[k] * level_[k] * (p != nullptr ? p->carried : 1));
    const double range = ratings_->most[each.power] - ratings_->least[each.power];
    const bool ranged = !each.is_load && std::isnan(forecast(each.power)) && range > 0;
    const double share = learnt.share(k, p != nullptr ? size_of(*p) : usual, usual);
    set_range(limits, each.power, each.value, ranged ? range / 2 : size_of(each) * share);
  }
  return limits;
}

std::array<Powers, 2> Guess::limits_about_previous() const {
  const auto last = [&](const Guessed& each) {
    return each.is_load && each.size > 0 ? memory_->estimate[each.power] : kNaN;
  };
  const auto weight = [&](const Guessed& each) {
    return or_else(larger(std::abs(last(each)), kIdle * each.size), 0);
  };
  const std::vector<double> weights = totals(gaps_.group, weight);
  const auto changes =
      totals(gaps_.group, [&](const Guessed& each) { return or_else(each.value - last(each), 0); });
  const auto sizes =
      totals(gaps_.group, [&](const Guessed& each) { return or_else(std::abs(last(each)), 0); });
  std::array<Powers, 2> limits = scaled_limits();
  for (const Guessed& each : guessed_) {
    if (std::isnan(last(each))) continue;
    const Index group = gaps_.group[each.power];
    const double change =
        ratio(std::abs(changes[group]), std::max(sizes[group], weights[group] / 2));
    set_range(limits, each.power, last(each), weight(each) * (change + kLeastChange));
  }
  return limits;
}

Memory Guess::remembered(const Powers& estimate) const {
  require_valid(same_size(estimate, level_), "estimate");
  // Beside an unmetered generator the head does not show the loads' level, and a bias learnt there
  // would grow until it hid the generator.
  const auto generators =
      totals(gaps_.group, [](const Guessed& each) { return each.is_load ? 0.0 : 1.0; });
  const Index size = ratings_->injection_count();
  const Powers& shown = settled_ ? found_ : estimate;
  Memory next{estimate, level_, memory_->bias, memory_->rating, level_, level_};
  for (Index power = 0; power < 2 * size; ++power) {
    const double level = level_[power],
                 metered = metered_level_[power < size ? power : power - size];
    if ((gaps_.metered[power] | gaps_.unmetered[power]) == 0) next.estimate[power] = kNaN;
    if (!(std::abs(level) > kIdle)) continue;
    if (std::abs(metered) > kIdle && generators[gaps_.group[power]] == 0)
      next.bias[power] = level / metered;
    if (gaps_.metered[power] != 0)
      next.rating[power] = or_else(shown[power] / level, next.rating[power]);
  }
  spreads(shown).remember(next);
  return next;
}

}  // namespace gridlens
