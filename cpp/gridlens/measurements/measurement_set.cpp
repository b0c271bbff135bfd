#include "gridlens/measurements/measurement_set.hpp"

#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

bool is_valid(Kind kind) {
  if (kind.quantity_number >= kQuantities.size() || kind.part_number >= kParts.size()) return false;
  if (kind.is_power_factor()) return kind.is_of(Dimension::power);
  return kind.part().is_polar ? kind.quantity().has_polar_parts
                              : kind.quantity().has_rectangular_parts;
}

// Only the second item of a term may be ground.
bool items_fit(Kind kind, std::span<const Index> items, Index limit) {
  const QuantityTraits& quantity = kind.quantity();
  for (Index k = 0; k < count(items); ++k) {
    const Index lowest = k % quantity.items_per_term == 0 ? 0 : kNone;
    if (items[k] < lowest || items[k] >= limit) return false;
  }
  const Index terms = term_count(kind, items);
  if (count(items) - std::max(terms - 1, 0) * quantity.items_per_term < quantity.fewest_items)
    return false;
  return kind.weighs_terms() ? terms <= UINT16_MAX : terms <= 1 || quantity.adds_over_phases;
}

}  // namespace

void MeasurementSet::add(Kind of_kind, std::span<const Index> where, double error) {
  kind.push_back(of_kind);
  items.append(where);
  scale.push_back(1);
  offset.push_back(0);
  sigma.push_back(error);
}

void MeasurementSet::validate(const PerUnitCircuit& circuit, Index parameter_count) const {
  require_valid(same_size(kind, scale, offset, sigma) && items.size() == size() &&
                    items.start.front() == 0 && items.start.back() == count(items.items) &&
                    std::ranges::is_sorted(items.start),
                "readings");
  require_valid(limit_count >= 0 && limit_count <= size() &&
                    (limit_reading.empty() || count(limit_reading) == limit_count) &&
                    all_within(limit_reading, 0, size() - limit_count),
                "limits");
  for (Index k = 0; k < size(); ++k) {
    require_valid(is_valid(kind[k]), "kind of reading");
    require_valid(k < size() - limit_count || kind[k].is_rectangular_power(), "limits");
    require_valid(scale[k] > 0 && std::isfinite(scale[k] + offset[k]), "reading scale");
    const Site site = kind[k].site();
    const Index limit = site == Site::none ? parameter_count : circuit.site_count(site);
    require_valid(items_fit(kind[k], items[k], limit), "reading items");
  }
}

}  // namespace gridlens
