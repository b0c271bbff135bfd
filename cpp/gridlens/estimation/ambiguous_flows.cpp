#include "gridlens/estimation/review.hpp"

#include <numbers>

namespace gridlens {
namespace {

// A function's magnitude reading if no angle is read with it, and else kNone.
Index unpaired_ammeter(const Workspace& work, const MeasurementFunctions::Function& function) {
  Index ammeter = kNone;
  for (const Index reading : work.model->functions.readings_of(function)) {
    const Kind kind = work.structure().readings.kind[reading];
    if (kind.first_stage() != Stage::exact || !work.snapshot.present(reading)) continue;
    if (kind.is_power_factor()) continue;  // which does not tell a flow from its reverse
    if (kind.is_angle()) return kNone;
    ammeter = reading;
  }
  return ammeter;
}

// The other readings put a current near `mean`, with this covariance, and its ammeter puts it on a
// circle. Returns the cosine of the widest turn along that circle whose misfit is plausible.
double widest_turn(Complex current, Complex mean, const Tile& spread, double plausible) {
  constexpr Index kPoints = 72;
  constexpr double kSpacing = 2 * std::numbers::pi / kPoints;
  // Widened, so that a narrow ellipse cannot pass between two points.
  const Tile covariance = spread + scaling(squared(current) * squared(kSpacing / 4));
  const double determinant = dot(times_j(covariance.first), covariance.second);
  if (!(determinant > 0)) return -1;
  const auto misfit = [&](Complex at) {
    const Complex across = times_j(at - mean);
    return dot(across, covariance * across) / determinant;
  };
  const double allowed = misfit(current) + plausible;
  const Complex step = std::polar(1.0, kSpacing);
  double cosine = 1;
  Complex turn = 1;
  for (Index k = 1; k < kPoints; ++k) {
    turn *= step;
    if (turn.real() < cosine && misfit(current * turn) < allowed) cosine = turn.real();
  }
  return cosine;
}

}  // namespace

// A reversed current is ruled out only if the other readings, taken alone, put it more than three
// sigmas away. A current that is within its ammeter's noise of zero is never ambiguous.
void review_ammeters(Workspace& work, LargeVector<Block>& inverse, FunctionCovariance& covariance,
                     const RootSettings& settings, AmmeterReview& review) {
  KktSystem& system = work.system;
  system.measurements.load(work.snapshot, Stage::rough, system.state);
  const bool regular = std::isfinite(system.find_step(Matrix::gauss_newton).voltage);
  system.factors().selected_inverse(inverse);
  const MeasurementFunctions& functions = work.model->functions;
  const MeasurementSet& readings = work.structure().readings;
  const Quad* state = system.state.variables.data();
  for (const MeasurementFunctions::Function& function : functions.all) {
    const Index ammeter = unpaired_ammeter(work, function);
    if (ammeter == kNone) continue;
    const Complex current = functions.value(function, state);
    const double noise = work.snapshot.variance[ammeter] + 1e-18;
    const Tile spread = covariance.of(functions, function, state, inverse.data());
    const double variance = part_variance(spread, current, readings.kind[ammeter].part());
    if (squared(current) > 9 * noise && (!regular || 9 * variance > 4 * squared(current)))
      review.ambiguous.push_back(ammeter);
    if (!regular || function.weighted_terms > 0) continue;  // a mean has no one circle
    const Complex mean = current + system.measurements.change(function, system.step().data());
    const double cosine = widest_turn(current, mean, spread, settings.plausible_turn);
    const double loss = std::abs(current) * (1 - cosine);
    if (squared(loss) > noise) review.turns.emplace_back(ammeter, loss / readings.scale[ammeter]);
  }
  // Those that a power factor directs were loose readings here, and must count as unpaired again.
  if (!system.measurements.has_unpaired_ammeters())
    system.measurements.load(work.snapshot, Stage::exact, system.state);
}

}  // namespace gridlens
