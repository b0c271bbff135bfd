// Uses each C++ name that release 0.1.0 supports, with every field and enumerator of its structs,
// through that release's include paths. Do not change it to suit a change of gridlens.

#include <array>
#include <cmath>
#include <cstdio>
#include <gridlens/analysis/flows.hpp>
#include <gridlens/model/circuit.hpp>
#include <gridlens/model/model.hpp>
#include <gridlens/solve/estimator.hpp>
#include <gridlens/solve/options.hpp>
#include <stdexcept>
#include <string_view>

using namespace gridlens;

namespace {

int failures = 0;

void check(bool holds, int line = __builtin_LINE()) {
  if (holds) return;
  std::printf("supported.cpp:%d: the check failed\n", line);
  ++failures;
}

template <class Call>
bool is_refused(Call call) {
  try {
    call();
  } catch (const std::invalid_argument&) {
    return true;
  }
  return false;
}

constexpr Complex kImpedance{0.01, 0.03};
constexpr Complex kShunt{0, 0.05};
constexpr Complex kCompensation{0.02, 0.01};
constexpr Complex kLoadCurrent{0.6, -0.2};

// Three buses in a row: the source, a capacitor and a load. Lines 0 and 1 have ends 0, 1 and 2, 3.
Circuit three_buses() {
  return {.balanced = true,
          .branch_currents = false,
          .island = {0, 0, 0},
          .end_node = {0, 1, 1, 2, 1},
          .coupling_size = {1, 1},
          .impedance = {kImpedance, kImpedance},
          .entry_strand = {0, 0, 1, 1},
          .entry_end = {0, 1, 2, 3},
          .entry_weight = {1, -1, 1, -1},
          .entry_polarity = {1, -1, 1, -1},
          .shunt_row = {4},
          .shunt_column = {4},
          .shunt_value = {kShunt},
          .leg_from = {0, 2},
          .leg_to = {kNone, kNone},
          .leg_power = {0, 0},
          .leg_law = {},
          .leg_rated_voltage = {},
          .laws = {},
          .reference_node = {0},
          .reference_voltage = {1},
          .reference_group = {},
          .breaker_strand = {},
          .status_sigma = 0,
          .setting_count = 0,
          .entry_setting = {},
          .shunt_setting = {},
          .shunt_power = {},
          .relay_from = {1},
          .relay_to = {kNone},
          .relay_end = {2},
          .relay_impedance = {kCompensation}};
}

// The state of that circuit by Ohm's law, with a tap at the load's end of line 1.
struct Truth {
  explicit Truth(double tap = 0, double more_shunt = 0) {
    const Complex shunt = kShunt * (1 + more_shunt);
    const Complex middle = (1.0 - kImpedance * kLoadCurrent) / (1.0 + kImpedance * shunt);
    voltage = {1, middle, (middle - kImpedance * kLoadCurrent) * (1 + tap)};
    supply = kLoadCurrent + shunt * middle;
    load = voltage[2] * std::conj(kLoadCurrent / (1 + tap));
  }
  std::vector<Complex> voltage;
  Complex supply;  // a current
  Complex load;    // a power
};

struct Metering {
  void add(Quantity quantity, Part part, std::vector<Index> items, double value,
           double sigma = 0.01) {
    readings.add(quantity, part, items, sigma);
    values.push_back(value);
  }
  void add_power(Quantity quantity, const std::vector<Index>& items, Complex value) {
    add(quantity, Part::real, items, value.real());
    add(quantity, Part::imaginary, items, value.imag());
  }
  void add_phasor(Quantity quantity, const std::vector<Index>& items, Complex value) {
    add(quantity, Part::magnitude, items, std::abs(value));
    add(quantity, Part::angle, items, std::arg(value));
  }
  [[nodiscard]] Estimator estimator(const Circuit& circuit = three_buses()) const {
    return Estimator(std::make_shared<const Model>(circuit, readings));
  }
  Readings readings;
  std::vector<double> values;
};

// Seven readings, for three unknowns.
Metering usual(const Truth& truth = Truth()) {
  Metering metering;
  for (Index node = 0; node < 3; ++node)
    metering.add(Quantity::voltage, Part::magnitude, {node}, std::abs(truth.voltage[node]), 0.002);
  metering.add_power(Quantity::leg_power, {1}, truth.load);
  metering.add_power(Quantity::end_power, {0}, std::conj(truth.supply));
  return metering;
}

std::vector<Complex> voltages(const Estimator& estimator) {
  return Flows(*estimator.model(), estimator.state(), *estimator.coverage()).node_voltages();
}

double error_of(const Estimator& estimator, const Truth& truth = Truth()) {
  const std::vector<Complex> found = voltages(estimator);
  double sum = 0;
  for (Index node = 0; node < 3; ++node) sum += std::abs(found.at(node) - truth.voltage[node]);
  return sum;
}

bool recovers(const Metering& metering, const Circuit& circuit, const Truth& truth = Truth()) {
  Estimator estimator = metering.estimator(circuit);
  return estimator.solve(metering.values, {}, {}).status == Status::converged &&
         error_of(estimator, truth) < 1e-6;
}

void every_quantity() {
  const Truth truth;
  const std::vector<Complex>& v = truth.voltage;
  Metering metering = usual();
  metering.add_phasor(Quantity::voltage, {2}, v[2]);
  metering.add_phasor(Quantity::voltage, {0, 2}, v[0] - v[2]);
  metering.add_phasor(Quantity::end_current, {0}, truth.supply);
  metering.add_phasor(Quantity::leg_current, {1}, kLoadCurrent);
  metering.add_phasor(Quantity::node_current, {2}, kLoadCurrent);
  metering.add_power(Quantity::node_power, {2}, truth.load);
  metering.add(Quantity::end_power, Part::angle, {0}, -std::arg(truth.supply));
  metering.add(Quantity::voltage_lead, Part::angle, {0, 2}, -std::arg(v[2]));
  metering.add(Quantity::relay, Part::magnitude, {0},
               std::abs(v[1] + kCompensation * kLoadCurrent));
  Estimator estimator = metering.estimator();
  const Summary summary = estimator.solve(metering.values, {}, {});
  check(summary.status == Status::converged && summary.objective < 1e-9);
  check(error_of(estimator) < 1e-8);
}

void readings_in_their_own_units() {
  // A voltmeter that gives percent above nominal, and a load in thousandths.
  const Readings readings{.quantity = {Quantity::voltage, Quantity::leg_power, Quantity::leg_power},
                          .part = {Part::magnitude, Part::real, Part::imaginary},
                          .items = {.start = {0, 1, 2, 3}, .items = {2, 1, 1}},
                          .scale = {0.01, 1e-3, 1e-3},
                          .offset = {1, 0, 0},
                          .sigma = {0.2, 10, 0},
                          .limit_count = 0};
  check(readings.size() == 3 && readings.items.size() == 3 && readings.items[0][0] == 2);
  const Truth truth;
  const std::vector values{100 * (std::abs(truth.voltage[2]) - 1), 1e3 * truth.load.real(),
                           1e3 * truth.load.imag()};
  check(recovers({readings, values}, three_buses()));
}

void currents_as_variables_and_breakers() {
  Circuit circuit = three_buses();
  check(circuit.node_count() == 3 && circuit.live(2) == 2 && circuit.live(kNone) == kNone);
  circuit.branch_currents = true;
  check(recovers(usual(), circuit));

  // The load moves to a fourth bus, behind a closed breaker.
  circuit = three_buses();
  circuit.island.push_back(0);
  circuit.end_node.insert(circuit.end_node.end(), {2, 3});
  circuit.coupling_size.push_back(1);
  circuit.impedance.emplace_back(0);
  circuit.entry_strand.insert(circuit.entry_strand.end(), {2, 2});
  circuit.entry_end.insert(circuit.entry_end.end(), {5, 6});
  circuit.entry_weight.insert(circuit.entry_weight.end(), {1, -1});
  circuit.entry_polarity.insert(circuit.entry_polarity.end(), {1, -1});
  circuit.leg_from[1] = 3;
  circuit.reference_group = {0};
  circuit.breaker_strand = {2};
  circuit.status_sigma = 1e-6;
  check(recovers(usual(), circuit));
  circuit.breaker_strand = {3};
  check(is_refused([&] { Model(circuit, usual().readings); }));
}

void a_tap_and_a_capacitor() {
  Circuit circuit = three_buses();
  circuit.setting_count = 2;
  circuit.entry_setting = {kNone, kNone, kNone, 0};
  circuit.shunt_setting = {1};
  circuit.shunt_power = {1};
  const Truth truth(0.05, 0.5);
  Metering metering = usual(truth);
  for (const Index setting : {0, 1}) metering.add(Quantity::setting, Part::real, {setting}, 0, 1e3);
  check(recovers(metering, circuit, truth));
  check(!recovers(usual(truth), three_buses(), truth));
}

void a_power_flow_with_a_voltage_law() {
  // The load's P is that of an impedance, and its Q that of a current.
  constexpr double kRated = 1.05;
  Circuit circuit = three_buses();
  circuit.leg_law = {0, 1};
  circuit.leg_rated_voltage = {1, kRated};
  circuit.laws = {VoltageLaw{},
                  {.active = {.impedance = 1, .current = 0, .exponent = 0},
                   .reactive = VoltageLaw::Shares{.current = 1},
                   .v_low = 0.5,
                   .v_min = 0.7,
                   .v_max = kInfinity}};
  const Truth truth;
  const double v = std::abs(truth.voltage[2]) / kRated;
  Metering metering;
  metering.add(Quantity::voltage, Part::magnitude, {0}, 1, 0);
  metering.add(Quantity::leg_power, Part::real, {1}, truth.load.real() / (v * v), 0);
  metering.add(Quantity::leg_power, Part::imaginary, {1}, truth.load.imag() / v, 0);
  Estimator estimator = metering.estimator(circuit);
  const Summary summary = estimator.solve(metering.values, {}, {.assume_observable = true});
  check(summary.status == Status::converged && error_of(estimator) < 1e-8);
}

void options_and_the_summary() {
  const Options options{.tolerance = 1e-10,
                        .max_iterations = 20,
                        .start = Start::flat,
                        .assume_observable = false,
                        .loss = Loss::squares,
                        .huber_threshold = 1.5,
                        .barrier = {},
                        .decoupled = false,
                        .base_angle = kNaN};
  const Metering metering = usual();
  Estimator estimator = metering.estimator();
  const Summary summary = estimator.solve(metering.values, {}, options);
  check(summary.status == Status::converged && error_of(estimator) < 1e-9);
  check(summary.iterations > 1 && summary.factorizations > 0 && summary.step < 1e-6);
  check(summary.objective < 1e-9 && summary.degrees_of_freedom == 4);
  check(!summary.barely_determined && !summary.collapsed && !summary.ambiguous);
  check(std::isnan(summary.base_angle) && summary.unpaired == kNone);

  Estimator copy = estimator;
  check(copy.model() == estimator.model());
  check(copy.solve(metering.values, {}, {.start = Start::previous}).iterations <
        summary.iterations);
  copy.set_start(Truth().voltage);
  check(copy.solve(metering.values, {}, {.start = Start::given}).status == Status::converged);
  check(error_of(copy) < 1e-8);

  const Summary halves = copy.solve(metering.values, {}, {.decoupled = true, .base_angle = 0.2});
  check(halves.status == Status::converged && halves.base_angle == 0.2 && error_of(copy) < 1e-6);

  check(is_refused([&] { copy.solve(metering.values, {}, {.tolerance = 0}); }));
  check(is_refused([&] { copy.solve(std::array{1.0}, {}, {}); }));
}

void a_gross_error() {
  Metering metering = usual();
  metering.values[1] += 0.1;
  Estimator estimator = metering.estimator();
  const auto error_with = [&](const Options& options, std::span<const double> sigmas = {}) {
    check(estimator.solve(metering.values, sigmas, options).status == Status::converged);
    return error_of(estimator);
  };
  const double squares = error_with({.loss = Loss::squares});
  check(squares > 0.05 && error_with({.loss = Loss::absolute}) < 1e-5);
  check(error_with({.loss = Loss::huber, .huber_threshold = 1}) < 0.1 * squares);
  check(error_with({.loss = Loss::huber, .huber_threshold = 100}) > 0.9 * squares);
  std::vector<double> sigmas = metering.readings.sigma;
  sigmas[1] = kInfinity;
  check(error_with({}, sigmas) < 1e-8);
}

void limits() {
  const Truth truth;
  Metering metering;
  metering.add(Quantity::voltage, Part::magnitude, {0}, 1, 0.002);
  metering.add_power(Quantity::end_power, {0}, std::conj(truth.supply));
  metering.readings.add(Quantity::leg_power, Part::real, std::array{1}, 0.1);
  metering.readings.limit_count = 1;
  Estimator estimator = metering.estimator();
  const BarrierOptions exact{.centred = false,
                             .held = 1,
                             .initial = 5,
                             .final = 1e-8,
                             .centring = 0.2,
                             .initial_margin = 1e-2,
                             .margin_shrink = 0.1,
                             .final_margin = 1e-10};
  const auto load_within = [&](double low, double high, const BarrierOptions& barrier) {
    const std::array lower{low}, upper{high};
    const Limits ends{.lower = lower, .upper = upper};
    const Summary summary = estimator.solve(metering.values, {}, {.barrier = barrier}, ends);
    check(summary.status == Status::converged);
    const std::vector<Complex> v = voltages(estimator);
    return (v[2] * std::conj((v[1] - v[2]) / kImpedance)).real();
  };
  check(std::abs(load_within(0.1, 0.7, exact) - truth.load.real()) < 1e-6);
  check(std::abs(load_within(0.1, 0.5, exact) - 0.5) < 1e-6);
  // A barrier that is held draws the load towards the middle, and a heavier one draws it further.
  const double centred = load_within(0.1, 0.7, {.centred = true});
  check(centred < truth.load.real() - 1e-4 && load_within(0.1, 0.7, {.held = 4}) < centred - 1e-4);

  const std::array lower{0.1}, upper{0.2};
  const std::array sigmas{0.0, 0.0, 0.0};
  check(estimator.solve(metering.values, sigmas, {}, {lower, upper}).status == Status::conflict);
  check(is_refused([&] { estimator.solve(metering.values, {}, {}); }));
}

std::string_view name_of(Status status) {
  switch (status) {
    case Status::converged:
      return "converged";
    case Status::not_observable:
      return "not observable";
    case Status::iteration_limit:
      return "iteration limit";
    case Status::breakdown:
      return "breakdown";
    case Status::contradiction:
      return "contradiction";
    case Status::conflict:
      return "conflict";
    case Status::unsuited:
      return "unsuited";
  }
  return "";
}

void failed_solves_do_not_throw() {
  const Metering metering = usual();
  Estimator estimator = metering.estimator();
  check(name_of(estimator.solve(metering.values, {}, {.max_iterations = 1}).status) ==
        "iteration limit");
  std::vector<double> values(metering.values.size(), kNaN);
  values[0] = 1;
  check(name_of(estimator.solve(values, {}, {}).status) == "not observable");

  values = metering.values;
  values[4] = kNaN;  // the load's Q, without which its P cannot be turned
  const Summary summary = estimator.solve(values, {}, {.decoupled = true, .base_angle = 0.5});
  check(name_of(summary.status) == "unsuited" && summary.unpaired == 3);

  Metering twice = usual();
  for (const double value : {1.0, 1.1})
    twice.add(Quantity::voltage, Part::magnitude, {0}, value, 0);
  check(name_of(twice.estimator().solve(twice.values, {}, {}).status) == "contradiction");
}

}  // namespace

int main() {
  every_quantity();
  readings_in_their_own_units();
  currents_as_variables_and_breakers();
  a_tap_and_a_capacitor();
  a_power_flow_with_a_voltage_law();
  options_and_the_summary();
  a_gross_error();
  limits();
  failed_solves_do_not_throw();
  std::printf("%d checks failed\n", failures);
  return failures == 0 ? 0 : 1;
}
