// The part of MeasurementEquations that gives each row its form for a snapshot and a stage.

#include "gridlens/kkt/measurement_equations.hpp"

namespace gridlens {

// The angle of a terminal's power is how far its current lags, so it can pair with an ammeter.
void MeasurementEquations::list_staged_functions() {
  const auto terminal_of = [&](const Function& function) {
    const auto items = structure_->readings.items[reading_of(function.first_row)];
    const bool single = items.size() == 1 && function.weighted_terms == 0;
    return single && function.kind.site() == Site::terminal ? items[0] : kNone;
  };
  std::vector<Index> lag_at;  // by terminal
  for (Index m = 0; m < count(functions_->all); ++m) {
    const Function& function = functions_->all[m];
    for (Index r = function.first_row; r < function.end_row; ++r) {
      if (kind_of(r).first_stage() != Stage::exact || kind_of(r).is_power_factor()) continue;
      if (staged_.empty() || staged_.back() != m) staged_.push_back(m);
      const bool is_lag = kind_of(r).is_angle() && !kind_of(r).is_absolute_angle();
      if (!is_lag || terminal_of(function) == kNone) continue;
      lag_at.resize(structure_->circuit.terminal_node.size(), kNone);
      lag_at[terminal_of(function)] = m;
    }
  }
  if (lag_at.empty()) return;
  rotating_rows_.reserve(rows_.size());
  for (const Function& function : functions_->all) {
    const Index terminal = function.kind.is_of(Dimension::current) ? terminal_of(function) : kNone;
    lag_of_.push_back(terminal == kNone ? kNone : lag_at[terminal]);
  }
}

bool MeasurementEquations::load(const Snapshot& snapshot, Stage stage, const State& state) {
  fixed_slopes_ = !has_lags() && power_factors_.empty();
  for (Index r = 0; r < count(rows_); ++r) {
    const Index reading = reading_of(r);
    Row& row = rows_[r];
    row = {};
    if (!snapshot.present(reading)) continue;
    const PartTraits& part = kind_of(r).part();
    row.form = part.form;
    row.target = snapshot.value[reading];
    row.variance = snapshot.variance[reading];
    row.axis = row.form == RowForm::angle ? std::polar(1.0, row.target) : part.axis();
    if (row.form == RowForm::magnitude && row.is_near_zero()) fixed_slopes_ = false;
  }
  unpaired_ammeters_ = false;
  rotating_rows_.clear();
  bool waiting = power_factors_wait_ = load_power_factors(stage, state);
  for (const Index m : staged_) {
    if (topology_->function_island[m] != kNone) waiting = load_staged(m, stage, state) || waiting;
  }
  return waiting;
}

bool MeasurementEquations::retarget(const Snapshot& snapshot) {
  for (Index r = 0; r < count(rows_) && fixed_slopes_; ++r) {
    Row& row = rows_[r];
    row.target = snapshot.value[reading_of(r)];
    if (row.form == RowForm::angle) row.axis = std::polar(1.0, row.target);
    fixed_slopes_ = row.form != RowForm::magnitude || !row.is_near_zero();
  }
  return fixed_slopes_;
}

// A magnitude and an angle join together, as a phasor. Either alone waits for the last stage.
bool MeasurementEquations::load_staged(Index m, Stage stage, const State& state) {
  const std::vector<Function>& functions = functions_->all;
  const auto is_pending = [&](Index r) {
    const Kind kind = kind_of(r);
    return kind.first_stage() == Stage::exact && !kind.is_power_factor() &&
           rows_[r].form == kind.part().form;
  };
  const auto has = [&](Index function, bool angle) {
    if (function == kNone) return false;
    for (Index r = functions[function].first_row; r < functions[function].end_row; ++r) {
      if (is_pending(r) && kind_of(r).is_angle() == angle) return true;
    }
    return false;
  };
  const bool has_magnitude = has(m, false);
  const Index partner = has(m, true) || !has_magnitude || !has_lags() ? m : lag_of_[m];
  const bool has_angle = has(partner, true);
  if (!has_magnitude && !has_angle) return false;
  fixed_slopes_ = false;
  unpaired_ammeters_ = unpaired_ammeters_ || !has_angle;
  if (has_magnitude && has_angle && stage != Stage::unaligned)
    return load_phasor(m, partner, stage, state);
  for (Index r = functions[m].first_row; r < functions[m].end_row; ++r) {
    if (!is_pending(r)) continue;
    Row& row = rows_[r];
    // No magnitude is negative, and a target below zero would put a kink at the optimum.
    if (!has_angle && row.target < 0) row.clipped = std::exchange(row.target, 0);
    if (stage != Stage::exact) row.form = RowForm::unused;
  }
  return stage != Stage::exact;
}

// A phasor stays in rectangular form if it is within its noise of zero, or far from the estimate.
// Its angle is read by the ammeter m itself, or by its `partner`, the power at the same terminal.
bool MeasurementEquations::load_phasor(Index m, Index partner, Stage stage, const State& state) {
  const std::span<Row> magnitudes = rows_of(functions_->all[m]);
  const std::span<Row> angles = rows_of(functions_->all[partner]);
  const Row& magnitude = *std::ranges::find(magnitudes, RowForm::magnitude, &Row::form);
  const double size = magnitude.target;
  const double noise = magnitude.variance;
  const Complex read = std::ranges::find(angles, RowForm::angle, &Row::form)->axis;
  const Complex along = partner == m ? read : voltage_direction(partner, state) * std::conj(read);
  const bool near_zero = size <= kNegligiblePhasor + kClearOfZero * std::sqrt(noise);
  const Complex q = functions_->value(functions_->all[m], state.variables.data());
  if (stage == Stage::exact && !near_zero && squared(q - size * along) < squared(size) / 4)
    return false;
  for (Row& row : magnitudes) {
    if (row.form != RowForm::magnitude) continue;
    row.axis = along;
    row.form = RowForm::linear;
    if (partner != m)
      rotating_rows_.push_back({static_cast<Index>(&row - rows_.data()), partner, std::conj(read)});
  }
  for (Row& row : angles) {
    if (row.form != RowForm::angle) continue;
    // Near zero the angle says little, so the variance across the phasor is set to that along it.
    const double spread = !near_zero ? 0 : row.variance > 0 ? noise / row.variance : noise;
    row.axis = times_j(row.axis) / std::sqrt(squared(size) + spread + squared(kNegligiblePhasor));
    row.target = 0;
    row.form = RowForm::linear;
  }
  return !near_zero;
}

Complex MeasurementEquations::voltage_direction(Index function, const State& state) const {
  const MeasurementFunctions::Term& term = functions_->terms[functions_->all[function].first_term];
  return std::polar(1.0, std::arg(functions_->operands(term, state.variables.data()).u));
}

}  // namespace gridlens
