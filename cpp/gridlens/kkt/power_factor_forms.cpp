// The part of MeasurementEquations that gives their form to power factors, and to the readings
// that give the size of the same power.
//
// A power factor puts q on a line through zero. Its row is q's distance from that line over its
// size, which is the sine of the angle between them, times the cosine's slope. So its residual and
// variance are those of a power factor. Where the size is read too, the row is linear. Elsewhere it
// takes q's own size, once q is near the line.

#include <map>

#include "gridlens/kkt/measurement_equations.hpp"

namespace gridlens {
namespace {

// In per unit. A smaller power is weighted as this one, or its row would be finer than a step.
constexpr double kLeastSize = 1e-5;

constexpr double kLeastSizingShare = 0.05;  // of the power, for its P or Q to tell its size
// Until the last stage, an idle load's Q has this many usual sigmas. If the other readings move it
// by 2.5 of those, which is at least five sigmas of that move, the load is not idle.
constexpr double kIdleSpread = 10;
constexpr double kIdleWithin = 2.5;

// The unit phasor with this power factor and a positive P.
Complex line_of(double power_factor) {
  const double cosine = std::min(std::abs(power_factor), 1.0);
  const double sine = std::sqrt((1 - cosine) * (1 + cosine));
  return {cosine, power_factor < 0 ? -sine : sine};
}

// The change of a power factor for each radian. It is taken two sigmas nearer to unity than the
// reading, and has a floor, which keeps the angle's sigma finite there and the normalized residual
// near standard normal. An exact reading may have any slope but zero.
double cosine_slope(Complex line, double variance) {
  const double sigma = variance > 0 ? std::sqrt(variance) : 1e-3;
  return std::sqrt(std::max(squared(line.imag()) - 4 * sigma, 0.6 * sigma));
}

// What the loads at these items are rated to draw, or zero unless all draw or all deliver.
Complex rated_power(const Structure& structure, Site site, std::span<const Index> items) {
  Complex total = 0;
  bool alike = true;
  for (const Index item : items) {
    structure.for_each_injection(site, item, [&](Index unknown, int) {
      const Complex power = structure.injections[unknown - structure.injection_unknown(0)].power;
      alike = alike && power != 0.0 && power.real() * total.real() >= 0;
      total += power;
    });
  }
  return alike ? total : 0;
}

// Turns each power factor's row across its line, and makes it linear for a power of this `size`.
// With `own_size`, a row whose line q is near keeps q's own. Returns whether any row is linear.
bool form_power_factors(auto rows, Complex q, double size, double noise, bool own_size) {
  bool linear = false;
  for (auto& row : rows) {
    if (row.form != RowForm::power_factor) continue;
    const Complex line = line_of(row.target);
    row.axis = (dot(line, q) < 0 ? 1 : -1) * cosine_slope(line, row.variance) * times_j(line);
    row.target = noise;
    if (own_size && squared(dot(times_j(line), q)) < (squared(q) + squared(noise)) / 4) continue;
    row.form = RowForm::linear;
    row.axis /= std::hypot(size, noise);
    row.target = 0;
    linear = true;
  }
  return linear;
}

}  // namespace

void MeasurementEquations::list_power_factors() {
  const MeasurementSet& readings = structure_->readings;
  if (std::ranges::none_of(readings.kind, &Kind::is_power_factor)) return;
  const auto items_of = [&](Index m) {
    return readings.items[reading_of(functions_->all[m].first_row)];
  };
  std::map<std::pair<Site, Index>, Index> ammeters;
  for (Index m = 0; m < count(functions_->all); ++m) {
    const Kind kind = functions_->all[m].kind;
    if (kind.is_of(Dimension::current) && !kind.weighs_terms() && items_of(m).size() == 1)
      ammeters[{kind.site(), items_of(m)[0]}] = m;
  }
  const auto is_power_factor = [&](Index k) { return readings.kind[k].is_power_factor(); };
  for (Index m = 0; m < count(functions_->all); ++m) {
    const Function& function = functions_->all[m];
    if (std::ranges::none_of(functions_->readings_of(function), is_power_factor)) continue;
    const Site site = function.kind.site();
    const auto items = items_of(m);
    const auto found = items.size() == 1 ? ammeters.find({site, items[0]}) : ammeters.end();
    power_factors_.push_back({m, found == ammeters.end() ? kNone : found->second,
                              rated_power(*structure_, site, items)});
  }
  rotating_rows_.reserve(rows_.size());
}

// Calls `use` with each row that reads the same power or its current, other than a power factor.
template <class Use>
void MeasurementEquations::for_each_partner(const PowerFactorSite& at, Use use) {
  for (const Index m : {at.power, at.current}) {
    if (m == kNone) continue;
    for (Index r = functions_->all[m].first_row; r < functions_->all[m].end_row; ++r) {
      const bool read = rows_[r].form != RowForm::unused && !structure_->is_limit(reading_of(r));
      if (read && !kind_of(r).is_power_factor()) use(r, rows_[r]);
    }
  }
}

bool MeasurementEquations::load_power_factors(Stage stage, const State& state) {
  if (power_factors_.empty()) return false;
  double largest = 0;
  for (Index r = 0; r < count(rows_); ++r) {
    if (kind_of(r).is_flow() && !kind_of(r).is_angle())
      largest = std::max(largest, std::abs(rows_[r].target));
  }
  bool waiting = false;
  for (const PowerFactorSite& at : power_factors_) {
    if (topology_->function_island[at.power] != kNone)
      waiting = load_power_factor(at, stage, state, largest > 0 ? largest : 1) || waiting;
  }
  return waiting;
}

// Until the last stage, a power whose size is not read is taken to be the `largest` that is.
bool MeasurementEquations::load_power_factor(const PowerFactorSite& at, Stage stage,
                                             const State& state, double largest) {
  const Function& function = functions_->all[at.power];
  const std::span<Row> rows = rows_of(function);
  const auto first = std::ranges::find(rows, RowForm::power_factor, &Row::form);
  if (first == rows.end()) return false;
  const Complex q = functions_->value(function, state.variables.data());
  const Complex read = line_of(first->target);
  const Complex across =
      functions_->operands(functions_->terms[function.first_term], state.variables.data()).u;
  const double voltage = stage == Stage::exact ? std::abs(across) : 1;

  double size = -1, noise = kInfinity;  // of the power, as its partners give them
  double best_rank = kLeastSizingShare;
  bool only_magnitudes = true, only_no_p = true;
  for_each_partner(at, [&](Index r, const Row& row) {
    only_magnitudes = only_magnitudes && row.form == RowForm::magnitude;
    only_no_p = only_no_p && kind_of(r).half() == kActive && row.is_near_zero();
    if (kind_of(r).is_angle()) return;
    noise = std::min(noise, std::sqrt(row.variance));
    const double share = row.form == RowForm::magnitude ? 1 : std::abs(dot(row.axis, read));
    const bool of_current = kind_of(r).is_of(Dimension::current);
    const double rank = of_current ? 0.5 : share;  // a power needs no voltage to give the size
    if (rank <= best_rank) return;
    size = std::abs(row.target) * (of_current ? voltage : 1 / share);
    best_rank = rank;
  });
  bool waiting = false;
  if (noise == kInfinity) {
    noise = structure_->typical.power / 10;
  } else if (only_magnitudes) {
    // A P within noise of zero has no sign, so there the rated Q chooses the direction.
    const double rated = first->is_near_zero() ? dot(read, at.rated) : at.rated.real();
    if (rated != 0 || size == 0)
      waiting = direct_magnitudes(at, rated > 0 ? read : -read, stage, state);
  } else if (only_no_p && first->target == 0 && function.kind.is_injection()) {
    waiting = true;
    if (load_idle(at, stage, q)) size = 0;
  }
  noise = std::max(noise, kLeastSize);
  const bool sized = size >= 0;
  if (!sized) size = stage == Stage::exact ? std::abs(q) : largest;
  const bool linear = form_power_factors(rows, q, size, noise, !sized && stage == Stage::exact);
  return waiting || (linear && !sized);
}

// A magnitude and a power factor allow q and -q. Until the last stage, each magnitude is a loose
// reading `along` the rated direction, which other readings can overrule. One that is near zero, or
// far from both, stays in that form with its own sigma.
bool MeasurementEquations::direct_magnitudes(const PowerFactorSite& at, Complex along, Stage stage,
                                             const State& state) {
  bool waiting = false;
  for_each_partner(at, [&](Index r, Row& row) {
    const bool of_current = kind_of(r).is_of(Dimension::current);
    const Function& function = functions_->all[of_current ? at.current : at.power];
    const Complex axis = of_current ? voltage_direction(at.power, state) * std::conj(along) : along;
    const Complex q = functions_->value(function, state.variables.data());
    const Complex read = (dot(axis, q) < 0 ? -row.target : row.target) * axis;
    const bool near_zero = row.is_near_zero();
    if (stage == Stage::exact && !near_zero && squared(q - read) < squared(read) / 4) return;
    const bool loose = stage != Stage::exact && !near_zero && row.variance > 0;
    const double scale = loose ? 3 * std::sqrt(row.variance) / std::abs(row.target) : 1;
    row.form = RowForm::linear;
    row.target *= scale;
    row.axis = scale * axis;
    if (of_current) rotating_rows_.push_back({r, at.power, scale * std::conj(along)});
    waiting = waiting || !near_zero;
  });
  return waiting;
}

// A meter shows a power factor of 0 when its load draws nothing. That row then holds P at zero and
// would leave Q free, so the row of P reads Q as zero instead. Returns whether the load is idle.
bool MeasurementEquations::load_idle(const PowerFactorSite& at, Stage stage, Complex q) {
  bool idle = false;
  for_each_partner(at, [&](Index, Row& row) {
    const double sigma = std::sqrt(row.variance);
    const double spread =
        kIdleSpread * std::max({sigma, structure_->typical.power, kLeastSize / 10});
    if (stage == Stage::exact && std::abs(q.imag()) > kIdleWithin * spread) return;
    row.axis = {0, stage == Stage::exact || sigma == 0 ? 1 : sigma / spread};
    row.target = 0;
    idle = true;
  });
  return idle;
}

}  // namespace gridlens
