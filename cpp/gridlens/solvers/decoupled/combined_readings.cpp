#include "gridlens/solvers/decoupled/combined_readings.hpp"

#include <numbers>
#include <stdexcept>

namespace gridlens {
namespace {

void add_reading(CombinedReading& place, Kind kind, double value, double variance) {
  const Index own = kind.half() == kActive ? 0 : 1;
  if (const double known = component(place.variance, own); known < kInfinity) {
    double gap = component(place.value, own) - value;
    if (kind.is_angle()) gap = std::remainder(gap, 2 * std::numbers::pi);
    merge_reading(value, variance, gap, known);
  }
  set_component(place.value, own, value);
  set_component(place.variance, own, variance);
}

bool outweighs_partner(const CombinedReading& place, Kind kind, double ratio) {
  const double own = kind.half() == kActive ? place.variance.real() : place.variance.imag();
  const double other = kind.half() == kActive ? place.variance.imag() : place.variance.real();
  return own < other && (own == 0 || other == kInfinity || other > squared(ratio) * own);
}

}  // namespace

CombinedReadings::CombinedReadings(const Model& model, const Snapshot& snapshot)
    : functions(model.functions.all.size()),
      injections(model.direct.all.size()),
      nodes(model.layout.size(), CombinedReading{0, 0}) {
  const std::vector<Kind>& kind = model.structure.readings.kind;
  for (Index m = 0; m < count(functions); ++m) {
    const MeasurementFunctions::Function& function = model.functions.all[m];
    for (const Index k : model.functions.readings_of(function)) {
      if (!snapshot.present(k)) continue;
      if (kind[k].half() == kNeitherHalf || (!kind[k].is_flow() && function.support > 1))
        throw std::invalid_argument("the decoupled method takes no current, and estimates no tap");
      add_reading(functions[m], kind[k], snapshot.value[k], snapshot.variance[k]);
    }
  }
  for (const auto& [k, slot] : model.direct.rows) {
    if (snapshot.present(k))
      add_reading(injections[slot / 2], kind[k], snapshot.value[k], snapshot.variance[k]);
  }
  for (Index k = 0; k < count(injections); ++k) {
    CombinedReading& node = nodes[model.direct.all[k].from];
    node.value += injections[k].value;
    node.variance += injections[k].variance;
  }
}

Index CombinedReadings::unpaired(const Model& model, const Snapshot& snapshot, double ratio) const {
  Index first = kNone;
  const auto check = [&](const CombinedReading& place, Index k) {
    if (snapshot.present(k) && outweighs_partner(place, model.structure.readings.kind[k], ratio))
      first = first == kNone ? k : std::min(first, k);
  };
  for (Index m = 0; m < count(functions); ++m) {
    const MeasurementFunctions::Function& function = model.functions.all[m];
    if (!function.kind.is_flow()) continue;
    for (const Index k : model.functions.readings_of(function)) check(functions[m], k);
  }
  for (const auto& [k, slot] : model.direct.rows) check(nodes[model.direct.all[slot / 2].from], k);
  return first;
}

}  // namespace gridlens
