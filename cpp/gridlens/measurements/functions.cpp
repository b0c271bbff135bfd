#include "gridlens/measurements/functions.hpp"

namespace gridlens {

void MeasurementFunctions::renumber(std::span<const Index> variable_of) {
  for (Index& unknown : supports.items) unknown = variable_of[unknown];
  std::vector<std::pair<std::pair<Index, Index>, Index>> order;
  for (Index m = 0; m < count(all); ++m) {
    const Index first = supports[m].empty() ? 0 : std::ranges::min(supports[m]);
    order.emplace_back(std::pair<Index, Index>{all[m].kind.quantity_number, first}, m);
  }
  std::ranges::sort(order);

  const auto old_functions = std::exchange(all, {});
  const auto old_terms = std::exchange(terms, {});
  const auto old_numbers = std::exchange(term_number, {});
  const auto old_factors = std::exchange(factors, {});
  const auto old_rows = std::exchange(row_reading, {});
  const auto old_supports = std::exchange(supports, {});
  factors.reserve(old_factors.size());
  for (const auto& [key, m] : order) {
    const Function& old = old_functions[m];
    Function& function = all.emplace_back(old);
    function.first_term = count(terms);
    for (Index t = old.first_term; t < old.end_term; ++t) {
      const Term& term = old_terms[t];
      const Index shift = count(factors) - term.u;
      terms.push_back({term.u + shift, term.i + shift, term.end + shift});
      term_number.push_back(old_numbers[t]);
      for (Index k = term.u; k < term.end; ++k) {
        const Factor& factor = old_factors[k];
        factors.push_back({variable_of[factor.at], factor.local, factor.weight});
      }
    }
    function.end_term = count(terms);
    if (function.end_term == function.first_term + 1 && function.weighted_terms == 0) {
      const Term& term = terms.back();
      if (term.end == term.u + 1 && term.i == term.end && factors.back().weight == 1.0)
        function.phasor = factors.back().at;
    }
    function.first_row = count(row_reading);
    for (Index r = old.first_row; r < old.end_row; ++r) row_reading.push_back(old_rows[r]);
    function.end_row = count(row_reading);
    supports.append(old_supports[m]);
  }
}

void MeasurementFunctions::locate(const Pattern& pattern) {
  for (Index m = 0; m < count(all); ++m) {
    all[m].first_place = count(places);
    const auto support = supports[m];
    for (std::size_t b = 0; b < support.size(); ++b) {
      for (std::size_t a = 0; a <= b; ++a) places.push_back(pattern.gain(support[a], support[b]));
    }
  }
}

}  // namespace gridlens
