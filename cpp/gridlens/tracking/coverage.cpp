#include "gridlens/tracking/coverage.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

constexpr unsigned bit_of(const PartTraits& part) {
  return 1U << Kind::of(quantities::kLoadPower, part).part_number;
}

constexpr unsigned kP = bit_of(parts::kReal), kQ = bit_of(parts::kImaginary);
constexpr unsigned kSize = bit_of(parts::kMagnitude), kMeanSize = bit_of(parts::kMeanMagnitude);
constexpr unsigned kDirection = bit_of(parts::kAngle), kFactor = bit_of(parts::kPowerFactor);

bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

}  // namespace

void Coverage::validate() const {
  const Index rows = count(part), injections = injection_count();
  const auto is_part = [](std::uint8_t number) { return number < kParts.size(); };
  require_valid(same_size(live, island, phase_group) && all_within(island, 0, node_count) &&
                    all_within(phase_group, 0, 3 * node_count) &&
                    same_size(part, is_p_or_q, to_kw, rated, row_island) &&
                    std::ranges::all_of(part, is_part) && all_within(row_island, 0, node_count) &&
                    all_within(limited, 0, rows) &&
                    same_size(share_row, share_injection, share_is_whole) &&
                    all_within(share_row, 0, rows) && all_within(share_injection, 0, injections) &&
                    same_size(lone_row, lone_node) && all_within(lone_row, 0, rows) &&
                    all_within(lone_node, 0, node_count) && same_size(at_node, at_injection) &&
                    all_within(at_node, 0, node_count) && all_within(at_injection, 0, injections) &&
                    same_size(flow_row, flow_group) && all_within(flow_row, 0, rows),
                "coverage");
}

void Coverage::validate(const TableNumbers& numbers) const {
  require_valid(same_size(part, numbers.values, numbers.sigmas) &&
                    same_size(limited, numbers.lower, numbers.upper),
                "numbers");
}

// For each row, the bit of its part if it has a value or two limits, and else zero.
Flags Coverage::known_rows(const TableNumbers& numbers) const {
  Flags known(part.size());
  for (Index row = 0; row < count(part); ++row)
    known[row] = std::isnan(numbers.value(row)) ? 0 : 1U << part[row];
  for (Index k = 0; k < count(limited); ++k) {
    if (!std::isnan(numbers.upper[k] - numbers.lower[k]))
      known[limited[k]] = 1U << part[limited[k]];
  }
  return known;
}

// For each injection, the parts that are read of it alone, or at each of its nodes.
Flags Coverage::parts_covered(const Flags& known) const {
  Flags covered(live.size());
  if (!lone_row.empty()) {
    Flags at(node_count);
    for (std::size_t k = 0; k < lone_row.size(); ++k) at[lone_node[k]] |= known[lone_row[k]];
    for (const Index injection : at_injection) covered[injection] = UINT8_MAX;
    for (std::size_t k = 0; k < at_node.size(); ++k) covered[at_injection[k]] &= at[at_node[k]];
  }
  for (std::size_t k = 0; k < share_row.size(); ++k) {
    if (share_is_whole[k] != 0) covered[share_injection[k]] |= known[share_row[k]];
  }
  return covered;
}

// For each power, the row that reads a total with it in, or kNone. A total's power factor gives its
// Q from a P, and both from a magnitude.
std::vector<Index> Coverage::meters_of_totals(const Flags& known) const {
  std::vector<Index> meter(2 * live.size(), kNone);
  if (std::ranges::all_of(share_is_whole, std::identity{})) return meter;
  Flags read(live.size());
  for (std::size_t k = 0; k < share_row.size(); ++k)
    read[share_injection[k]] |= known[share_row[k]];
  for (std::size_t k = 0; k < share_row.size(); ++k) {
    const Index row = share_row[k], injection = share_injection[k];
    if (share_is_whole[k] != 0 || known[row] != kFactor) continue;
    if ((read[injection] & (kSize | kMeanSize)) != 0) meter[injection] = row;
    if ((read[injection] & (kSize | kMeanSize | kP)) != 0) meter[live.size() + injection] = row;
  }
  for (std::size_t k = 0; k < share_row.size(); ++k) {
    const Index row = share_row[k];
    if (share_is_whole[k] == 0 && known[row] != 0 && is_p_or_q[row] != 0)
      meter[(known[row] == kQ ? live.size() : 0) + share_injection[k]] = row;
  }
  return meter;
}

Gaps Coverage::gaps(const TableNumbers& numbers) const {
  const Flags known = known_rows(numbers), covered = parts_covered(known);
  const std::vector<Index> meter = meters_of_totals(known);
  const Index size = injection_count();
  Index labels = 1;
  for (Index k = 0; k < size; ++k) labels = std::max({labels, island[k] + 1, phase_group[k] + 1});
  Flags has_head(labels);
  for (std::size_t k = 0; k < flow_row.size(); ++k) {
    if (flow_group[k] >= 0 && flow_group[k] < labels && (known[flow_row[k]] & ~kFactor) != 0)
      has_head[flow_group[k]] = 1;
  }

  Gaps found{Flags(meter.size()), Flags(meter.size()), Flags(meter.size()), meter, meter};
  std::vector<Index> label_of_row(part.size(), kNone);
  for (Index k = 0; k < 2 * size; ++k) {
    const Index half = k < size ? 0 : 1, injection = k - half * size;
    const unsigned bits = covered[injection];
    const bool metered = (bits & (half == 0 ? kP : kQ)) != 0 || has_all(bits, kSize | kDirection) ||
                         has_all(bits, kSize | kFactor) ||
                         (half == 1 && has_all(bits, kP | kFactor));
    (metered ? found.metered : found.unmetered)[k] = live[injection];
    const Index row = meter[k];
    if (row != kNone && label_of_row[row] == kNone) label_of_row[row] = labels++;
    found.headed[k] = row != kNone ? 1 : has_head[phase_group[injection]];
    found.group[k] = 2 * (row != kNone ? label_of_row[row] : phase_group[injection]) + half;
    found.pool[k] = row != kNone ? found.group[k] : 2 * island[injection] + half;
  }
  found.group_count = 2 * labels;
  return found;
}

std::vector<double> Coverage::metered_level(const TableNumbers& numbers) const {
  const Index islands = island.empty() ? 0 : std::ranges::max(island) + 1;
  std::vector<Complex> totals(islands);  // what is drawn, and its rating
  for (Index row = 0; row < count(part); ++row) {
    if (rated[row] > 0 && row_island[row] < islands && !std::isnan(numbers.value(row)))
      totals[row_island[row]] += Complex{numbers.values[row] * to_kw[row], rated[row]};
  }
  std::vector<double> by_island(islands), level(island.size());
  for (Index k = 0; k < islands; ++k)
    by_island[k] = totals[k].imag() > 0 ? totals[k].real() / totals[k].imag() : kNaN;
  std::ranges::transform(island, level.begin(), [&](Index k) { return by_island[k]; });
  return level;
}

std::array<Powers, 2> Coverage::given_limits(const TableNumbers& numbers) const {
  if (limited.empty()) return {};
  std::vector<Index> limit_of(part.size(), kNone);
  for (Index k = 0; k < count(limited); ++k) limit_of[limited[k]] = k;
  Powers lower(2 * live.size(), kNaN), upper = lower;
  for (std::size_t k = 0; k < share_row.size(); ++k) {
    const Index row = share_row[k], limit = limit_of[row];
    if (limit == kNone || share_is_whole[k] == 0) continue;
    const std::size_t power = (1U << part[row] == kQ ? live.size() : 0) + share_injection[k];
    lower[power] = std::fmax(lower[power], numbers.lower[limit] * to_kw[row]);
    upper[power] = std::fmin(upper[power], numbers.upper[limit] * to_kw[row]);
  }
  return {std::move(lower), std::move(upper)};
}

}  // namespace gridlens
