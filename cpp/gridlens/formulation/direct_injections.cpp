#include "gridlens/formulation/direct_injections.hpp"

namespace gridlens {

DirectInjections::DirectInjections(const Structure& structure, const Layout& layout) {
  const auto& injections = structure.injections.all;
  std::vector<Index> first_variable;
  first_variable.reserve(injections.size());
  for (const Injection& injection : injections)
    first_variable.push_back(injection.coupled ? kNone : layout.variable(injection.from));
  origin = positions_by_key(first_variable, layout.size()).items;

  const auto locate = [&](Index i, Index j) {
    places.push_back(layout.pattern.gain(i, j));
    places.push_back(layout.jacobian(i, j));
    places.push_back(layout.covariance(i, j));
  };
  std::vector<Index> direct_of(injections.size(), kNone);
  for (const Index k : origin) {
    const Index from = layout.variable(injections[k].from);
    const Index to = layout.variable(injections[k].to);
    direct_of[k] = count(all);
    all.push_back({from, to, count(places)});
    rated.push_back(injections[k].power);
    locate(from, from);
    if (to == kNone) continue;
    locate(to, to);
    locate(from, to);
    locate(to, from);
  }
  const MeasurementSet& readings = structure.readings;
  std::vector<Index> slot(readings.size(), kNone);
  for (Index k = 0; k < readings.size(); ++k) {
    const Index sole = structure.injections.sole_injection(readings.kind[k], readings.items[k]);
    if (sole == kNone || direct_of[sole] == kNone) continue;
    slot[k] = 2 * direct_of[sole] + (readings.kind[k].half() == kReactive ? 1 : 0);
  }
  for (const Index k : positions_by_key(slot, 2 * count(all)).items) rows.push_back({k, slot[k]});
}

}  // namespace gridlens
