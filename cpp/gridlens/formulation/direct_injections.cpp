#include "gridlens/formulation/direct_injections.hpp"

namespace gridlens {

DirectInjections::DirectInjections(const Structure& structure, const Layout& layout) {
  const auto& injections = structure.injections.all;
  std::vector<Index> first_variable;
  first_variable.reserve(injections.size());
  for (const Injections::Injection& injection : injections) {
    first_variable.push_back(injection.coupled ? kNone : layout.variable(injection.from));
  }
  origin = positions_by_key(first_variable, layout.size()).items;

  const auto locate = [&](Index i, Index j) {
    places.push_back(layout.pattern.gain(i, j));
    places.push_back(layout.pattern.jacobian(layout.row_of[i], j));
    places.push_back(layout.pattern.covariance(layout.row_of[i], layout.row_of[j]));
  };
  std::vector<Index> direct_of(injections.size(), kNone);
  for (const Index k : origin) {
    const Injection injection{layout.variable(injections[k].from),
                              layout.variable(injections[k].to), count(places)};
    direct_of[k] = count(all);
    all.push_back(injection);
    rated.push_back(injections[k].power);
    locate(injection.from, injection.from);
    if (injection.to == kNone) continue;
    locate(injection.to, injection.to);
    locate(injection.from, injection.to);
    locate(injection.to, injection.from);
  }
  const MeasurementSet& readings = structure.readings;
  std::vector<Index> part(readings.size(), kNone);
  for (Index k = 0; k < readings.size(); ++k) {
    const Index injection =
        structure.injections.sole_injection(readings.kind[k], readings.items[k]);
    if (injection == kNone || direct_of[injection] == kNone) continue;
    part[k] = 2 * direct_of[injection] + (readings.kind[k].half() == kReactive ? 1 : 0);
  }
  for (const Index k : positions_by_key(part, 2 * count(all)).items) rows.push_back({k, part[k]});
}

}  // namespace gridlens
