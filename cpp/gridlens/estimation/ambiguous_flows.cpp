#include "gridlens/estimation/ambiguous_flows.hpp"

#include <cmath>

namespace gridlens {
namespace {

// The measurement function's magnitude reading if it has no angle, and else kNone.
Index lone_ammeter(const Workspace& work, const MeasurementFunctions::Function& function) {
  Index ammeter = kNone;
  for (Index row = function.first_row; row < function.end_row; ++row) {
    const Index reading = work.model->functions.row_reading[row];
    const Kind kind = work.model->structure.readings.kind[reading];
    if (kind.first_stage() != Stage::exact || !work.snapshot.present(reading)) continue;
    if (kind.is_angle()) return kNone;
    ammeter = reading;
  }
  return ammeter;
}

}  // namespace

// A reversed current is ruled out only if the other readings, taken alone, put it more than three
// sigmas away. A current that is lost in its ammeter's noise has no direction to be wrong about.
void find_ambiguous_ammeters(Workspace& work, LargeVector<Block>& inverse,
                             FunctionCovariance& covariance, std::vector<Index>& found) {
  KktSystem& system = work.system;
  system.measurements.load(work.snapshot, Stage::rough, system.state);
  const bool regular = std::isfinite(system.find_step(Matrix::gauss_newton).voltage);
  system.selected_inverse(inverse);
  for (const MeasurementFunctions::Function& function : work.model->functions.all) {
    const Index ammeter = lone_ammeter(work, function);
    if (ammeter == kNone) continue;
    const Complex current = work.model->functions.value(function, system.state.variables.data());
    if (squared(current) <= 9 * work.snapshot.variance[ammeter] + 1e-18) continue;
    const double variance =
        part_variance(covariance.of(work.model->functions, function, system.state.variables.data(),
                                    inverse.data()),
                      current, work.model->structure.readings.kind[ammeter].part());
    if (!regular || 9 * variance > 4 * squared(current)) found.push_back(ammeter);
  }
}

}  // namespace gridlens
