// The part of KktSystem that takes a solve's first step on the flat-start factorization.

#include "gridlens/kkt/system.hpp"

namespace gridlens {
namespace {

// A gap's regularization is this many times the variance of its estimate, so it slows nothing.
constexpr double kAmpleRegularization = 1e4;

}  // namespace

KktSystem::Step KktSystem::find_flat_start_step(Matrix matrix, const FlatStart& start) {
  flat_start_recurs_ = start.is_same;
  update_.clear();
  if (start.is_same && flat_start_ != kNone) {
    active_ = flat_start_;
    floating_.reset();
    assemble(matrix, nullptr, start.loading);
  } else if (!factor_flat_start(matrix, start)) {
    return {kNaN, kNaN};
  }
  if (!start.gaps.empty() && !update_for_gaps(start))
    return solve_step(matrix, reset_matrix(), start.loading, false);
  solve(Precision::of_a_step);
  const Step step = measure_step();
  if (!std::isfinite(step.voltage)) flat_start_ = kNone;
  return step;
}

// The multipliers are zero, so the right-hand side does not depend on the gaps' variances.
bool KktSystem::factor_flat_start(Matrix matrix, const FlatStart& start) {
  flat_start_ = kNone;
  std::vector<FlatStart::Gap> own(start.gaps.begin(), start.gaps.end());
  for (FlatStart::Gap& gap : own) injections.swap_variance(gap.slot, gap.variance);
  assemble(matrix, reset_matrix(), start.loading);
  for (FlatStart::Gap& gap : own) injections.swap_variance(gap.slot, gap.variance);
  ++factorizations_;
  if (!factors_[active_].factor()) return false;
  factors_[active_].round();
  flat_start_ = active_;
  return true;
}

// False unless the other readings determine every gap well.
bool KktSystem::update_for_gaps(const FlatStart& start) {
  std::vector<LowRankUpdate::Cell> cells;
  for (Index k = 0; k < count(start.gaps); ++k) {
    const Index slot = start.gaps[k].slot;
    const DirectInjection& nodes = model_->direct.all[slot / 2];
    const Complex inverse = injections.powers()[slot / 2].inverse;
    const Complex current = slot % 2 == 0 ? inverse : times_j(inverse);
    cells.push_back({k, model_->layout.row_of[nodes.from], {0, current}});
    if (nodes.to != kNone) cells.push_back({k, model_->layout.row_of[nodes.to], {0, -current}});
  }
  double largest = 0;
  for (const double negated : update_.set_columns(factors(), count(start.gaps), cells)) {
    if (!(negated < 0 && -negated < start.largest_variance)) return false;
    largest = std::max(largest, -negated);
  }
  for (const FlatStart::Gap& gap : start.gaps)
    injections.raise_regularization(gap.slot / 2, kAmpleRegularization * largest);
  std::vector<double> changes;
  changes.reserve(start.gaps.size());
  for (const auto& [slot, variance] : start.gaps)
    changes.push_back(variance - component(injections.powers()[slot / 2].variance, slot));
  update_.set_changes(changes);
  return true;
}

}  // namespace gridlens
