#include "gridlens/estimation/review.hpp"

namespace gridlens {
namespace {

// A function's magnitude reading if no angle is read with it, and else kNone.
Index unpaired_ammeter(const Workspace& work, const MeasurementFunctions::Function& function) {
  Index ammeter = kNone;
  for (const Index reading : work.model->functions.readings_of(function)) {
    const Kind kind = work.structure().readings.kind[reading];
    if (kind.first_stage() != Stage::exact || !work.snapshot.present(reading)) continue;
    if (kind.is_angle()) return kNone;
    ammeter = reading;
  }
  return ammeter;
}

}  // namespace

// A reversed current is ruled out only if the other readings, taken alone, put it more than three
// sigmas away. A current that is within its ammeter's noise of zero is never ambiguous.
void find_ambiguous_ammeters(Workspace& work, LargeVector<Block>& inverse,
                             FunctionCovariance& covariance, std::vector<Index>& found) {
  KktSystem& system = work.system;
  system.measurements.load(work.snapshot, Stage::rough, system.state);
  const bool regular = std::isfinite(system.find_step(Matrix::gauss_newton).voltage);
  system.factors().selected_inverse(inverse);
  const MeasurementFunctions& functions = work.model->functions;
  const Quad* state = system.state.variables.data();
  for (const MeasurementFunctions::Function& function : functions.all) {
    const Index ammeter = unpaired_ammeter(work, function);
    if (ammeter == kNone) continue;
    const Complex current = functions.value(function, state);
    if (squared(current) <= 9 * work.snapshot.variance[ammeter] + 1e-18) continue;
    const double variance = part_variance(covariance.of(functions, function, state, inverse.data()),
                                          current, work.structure().readings.kind[ammeter].part());
    if (!regular || 9 * variance > 4 * squared(current)) found.push_back(ammeter);
  }
}

}  // namespace gridlens
