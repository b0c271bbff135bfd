#include "gridlens/parameters/parameter_set.hpp"

#include <set>

#include "gridlens/validation.hpp"

namespace gridlens {

std::vector<ScaledTerm> ParameterSet::terms(const PerUnitCircuit& circuit,
                                            const Branches& branches) const {
  require_valid(size >= 0, "parameters");
  std::vector<ScaledTerm> terms;
  std::set<std::pair<std::string_view, Index>> scaled;
  for (const auto& [parameter, type, item, power] : effects) {
    const std::size_t first = terms.size();
    require_valid(parameter >= 0 && parameter < size &&
                      (power == 1 || power == -1 || power == -2) && type != nullptr && item >= 0 &&
                      scaled.emplace(type->name, item).second &&
                      type->list_terms(circuit, branches, item, terms),
                  "parameters");
    for (ScaledTerm& term : std::span(terms).subspan(first)) {
      term.parameter = parameter;
      term.power = power;
    }
  }
  return terms;
}

}  // namespace gridlens
