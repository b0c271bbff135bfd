#include "gridlens/solvers/stages.hpp"

#include "gridlens/solvers/regularization.hpp"

namespace gridlens {
namespace {

constexpr double kAngleStep =
    1.0 / 128;  // radians: flat starts that round alike share a factorization

void set_angle_references(Workspace& work, Stage stage) {
  for (const Structure::Reference& reference : work.structure().references)
    work.snapshot.variance[reference.reading] = kInfinity;
  for (const Structure::Reference& reference : work.topology().references) {
    AngleReference angles =
        work.observability->angle_references[work.topology().island[reference.node]];
    if (stage == Stage::unaligned && !angles.voltage_angles) angles = {.fixed_spacing = true};
    work.snapshot.value[reference.reading] = reference.angle;
    work.snapshot.variance[reference.reading] = is_enforced(reference, angles) ? 0 : kInfinity;
  }
}

// Rotates each island so that its angles agree, on average, with those that are read. Returns
// whether any was rotated.
bool align(Workspace& work, bool by_currents, double least) {
  const MeasurementFunctions& functions = work.model->functions;
  std::ranges::fill(work.rotation, 0);
  for (Index m = 0; m < count(functions.all); ++m) {
    const MeasurementFunctions::Function& function = functions.all[m];
    const Index island = work.topology().function_island[m];
    if (function.kind.is_flow() != by_currents) continue;
    for (const Index reading : functions.readings_of(function)) {
      const Kind kind = work.structure().readings.kind[reading];
      if (!kind.is_absolute_angle() || !work.snapshot.present(reading)) continue;
      if (by_currents && work.observability->angle_references[island].voltage_angles) continue;
      const Complex q = functions.value(function, work.system.state.variables.data());
      work.rotation[island] += std::polar(1.0, work.snapshot.value[reading]) * std::conj(q);
    }
  }
  bool rotated = false;
  for (Complex& rotation : work.rotation) {
    const double angle = kAngleStep * std::round(std::arg(rotation) / kAngleStep);
    rotation = std::abs(angle) > least ? std::polar(1.0, angle) : 1.0;
    rotated = rotated || rotation != 1.0;
  }
  if (rotated) work.system.rotate(work.rotation);
  return rotated;
}

// The last solve's factorization is reused if nothing but the values has changed.
bool resume(Workspace& work) {
  if (!work.reuse.last_weights.renew(work.snapshot, work.regularization) || work.loss.is_robust() ||
      !work.system.measurements.retarget(work.snapshot))
    return false;
  work.system.injections.load(work.snapshot);
  work.reuse.first = FirstStep::resumed;
  return true;
}

void place_voltages(Workspace& work, std::span<const Complex> given) {
  for (Index node = 0; node < count(given); ++node) {
    if (!work.topology().is_live(node) || !std::isfinite(squared(given[node]))) continue;
    work.system.state.variables[work.model->layout.variable(node)].value = given[node];
  }
}

// Lists the P and Q of a feeder's loads that lack their one reading, if they are few, and gives
// those readings their usual variances.
void fill_gaps(Workspace& work) {
  const Model& model = *work.model;
  FlatStart& start = work.reuse.flat_start;
  start.gaps.clear();
  start.largest_variance = largest_sound_variance(work);
  if (work.missing_powers.empty() || model.structure.circuit.balanced ||
      !model.devices.rows.empty())
    return;
  const auto& missing = work.missing_powers;
  for (const auto& [reading, slot] : model.direct.rows) {
    if (work.snapshot.present(reading)) continue;
    const InjectionEquations::Power& power = work.system.injections.powers()[slot / 2];
    const auto found = std::ranges::find(missing, reading, &std::pair<Index, double>::first);
    const bool listed = !start.gaps.empty() && start.gaps.back().slot == slot;
    if (found == missing.end() || listed || power.floor > 0 ||
        !std::isnan(component(power.target, slot)))
      continue;
    start.gaps.push_back({slot, found->second});
    work.snapshot.variance[reading] = found->second;
  }
}

// In power form the matrix does not depend on the injections. Otherwise it uses their ratings.
void reuse_flat_start_factors(Workspace& work) {
  const PerUnitCircuit& circuit = work.structure().circuit;
  if (work.loss.is_robust() || !circuit.load_law.empty()) return;
  if (!work.system.measurements.has_fixed_slopes()) return;
  const double loading = circuit.balanced ? 0 : work.system.injections.loading(work.system.state);
  if (std::isnan(loading)) return;
  Reuse& reuse = work.reuse;
  reuse.first = FirstStep::flat_start;
  fill_gaps(work);
  reuse.flat_start.is_same = reuse.flat_start_weights.renew(work.snapshot, work.regularization) &&
                             loading == reuse.flat_start.loading && work.rotation == reuse.rotation;
  for (const auto& [reading, variance] : work.missing_powers)
    work.snapshot.variance[reading] = kInfinity;
  reuse.flat_start.loading = loading;
  reuse.rotation = work.rotation;
}

}  // namespace

bool enter_stage(Workspace& work, Stage stage) {
  work.stage = stage;
  set_angle_references(work, stage);
  work.system.load_injections(work.snapshot, work.regularization);
  return work.system.measurements.load(work.snapshot, stage, work.system.state) ||
         !work.softened.empty();
}

void soften_exact_readings(Workspace& work) {
  const Structure& structure = work.structure();
  Snapshot& snapshot = work.snapshot;
  const double any =
      1e-8 * squared(2e-2 * std::max(work.largest_power, 4.0));  // above any modest one
  for (Index k = 0; k < structure.given_count; ++k) {
    if (snapshot.variance[k] > any) continue;
    const double size = std::abs(snapshot.value[k]) + 0.1 * work.largest_power;
    const double modest =
        squared(structure.readings.kind[k].is_of(Dimension::power) ? 1e-2 * size + 1e-6 : 1e-4);
    if (snapshot.variance[k] > 1e-8 * modest) continue;
    work.softened.emplace_back(k, snapshot.variance[k]);
    snapshot.variance[k] = modest;
  }
}

void initialize(Workspace& work, Start from, std::span<const Complex> given) {
  work.softened.clear();
  work.reuse.first = FirstStep::fresh;
  const bool resumable = std::exchange(work.reuse.resumable, false);
  if (from == Start::previous) {
    set_angle_references(work, Stage::exact);
    if (!align(work, false, 0.1) && resumable && resume(work)) return;
    if (enter_stage(work, Stage::exact))
      enter_stage(work, Stage::rough);  // some phasor has moved far
    return;
  }
  if (from == Start::given && resumable) {
    set_angle_references(work, Stage::exact);
    if (resume(work)) {
      work.system.start_flat(0, true);
      work.system.forget_multipliers();
      place_voltages(work, given);
      return;
    }
  }
  if (work.observability->degrees_of_freedom > 0 || work.is_damped()) soften_exact_readings(work);
  const auto by_currents_alone = [](const AngleReference& a) {
    return a.current_angles && !a.voltage_angles;
  };
  const bool unaligned =
      std::ranges::any_of(work.observability->angle_references, by_currents_alone);
  if (!enter_stage(work, unaligned ? Stage::unaligned : Stage::rough)) work.stage = Stage::exact;
  // An ammeter can only act on a current that has a direction.
  const double guess = work.system.measurements.has_unpaired_ammeters()
                           ? 0.1 * std::max(work.largest_power, 1e-2)
                           : 0;
  work.system.start_flat({guess, guess / 3}, from == Start::given);
  // A robust loss must not start from a power with a gross error.
  if (work.loss.is_robust()) work.system.injections.clear_metered(work.system.state);
  if (from == Start::given) place_voltages(work, given);
  align(work, false, from == Start::flat ? 0 : 0.1);
  if (from == Start::flat && !work.is_damped()) reuse_flat_start_factors(work);
}

void enter_final_stage(Workspace& work) {
  work.reuse.resumable = false;
  work.softened.clear();
  enter_stage(work, Stage::exact);
}

void enter_next_stage(Workspace& work) {
  if (work.loss.is_robust()) work.loss.restore(work.snapshot);  // rows take their form by sigmas
  if (work.stage == Stage::unaligned) {
    align(work, true, 0);
    enter_stage(work, Stage::rough);
    return;
  }
  for (const auto& [reading, variance] : work.softened) work.snapshot.variance[reading] = variance;
  work.softened.clear();
  enter_stage(work, Stage::exact);
}

}  // namespace gridlens
