#include "gridlens/solvers/robust_loss.hpp"

namespace gridlens {
namespace {

constexpr double kMostSlope = 1e8;
constexpr double kLeastCap = 1e3;

}  // namespace

void RobustLoss::load(const Structure& structure, const SolverSettings& settings,
                      const Snapshot& snapshot) {
  rows_.clear();
  if (settings.loss == Loss::squares) return;
  quadratic_ = settings.loss == Loss::huber ? 1 : 0;
  bound_ = settings.loss == Loss::huber ? settings.huber_threshold : 1;
  residuals_.resize(structure.readings.size());
  for (Index k = 0; k < structure.first_limit; ++k) {
    if (snapshot.present(k) && snapshot.variance[k] > 0)
      rows_.push_back({k, std::sqrt(snapshot.variance[k])});
  }
}

void RobustLoss::restore(Snapshot& snapshot) const {
  for (const Row& row : rows_) {
    snapshot.variance[row.reading] = squared(row.sigma);
    snapshot.shift[row.reading] = 0;
  }
}

double RobustLoss::sum_of_squares() const {
  double sum = 0;
  for (const Row& row : rows_) sum += squared(residuals_[row.reading] / row.sigma);
  return sum;
}

double RobustLoss::total() const {
  double sum = 0;
  for (const Row& row : rows_) {
    const double size = std::abs(residuals_[row.reading]) / row.sigma;
    const double inner = quadratic_ * std::min(size, bound_);
    sum += squared(inner) + 2 * bound_ * (size - inner);
  }
  return sum;
}

void RobustLoss::reweight(Snapshot& snapshot) const {
  for (const Row& row : rows_) {
    const double excess = std::abs(residuals_[row.reading]) / (row.sigma * bound_);
    snapshot.variance[row.reading] = squared(row.sigma) * std::max(1.0, excess);
  }
}

// Each row starts near the central path at mu = 1, for the residual that it has.
void RobustLoss::start() {
  max_slope_ = kMostSlope;
  for (Row& row : rows_) {
    const double residual = residuals_[row.reading] / row.sigma;
    const double lesser = bound_ / (1 + bound_ * std::abs(residual));
    row.up_slack = residual > 0 ? lesser : 2 * bound_ - lesser;
    row.low_slack = residual > 0 ? 2 * bound_ - lesser : lesser;
    row.over = 1 / row.up_slack;
    row.under = 1 / row.low_slack;
  }
}

void RobustLoss::set_targets(double mu, double correction, Snapshot& snapshot) {
  for (Row& row : rows_) {
    const double dual = (row.low_slack - row.up_slack) / 2;
    row.over_target = mu + correction * row.over_change * row.dual_change;
    row.under_target = mu - correction * row.under_change * row.dual_change;
    row.slope = quadratic_ + row.over / row.up_slack + row.under / row.low_slack;
    row.offset =
        quadratic_ * dual + row.over_target / row.up_slack - row.under_target / row.low_slack;
    // A gross error's variance grows without bound. A weak proximal term towards its present
    // residual keeps the variance within the precision of the step, and vanishes at the solution.
    const double now = quadratic_ * dual + row.over - row.under;
    const double capped = 1 / (1 / row.slope + 1 / max_slope_);
    snapshot.shift[row.reading] =
        row.sigma * (now - capped * (dual + (now - row.offset) / row.slope));
    snapshot.variance[row.reading] = squared(row.sigma) * capped;
  }
}

void RobustLoss::damp() { max_slope_ = std::max(max_slope_ / 10, kLeastCap); }

StepLengths RobustLoss::complete_step() {
  double primal = 0;  // the inverses of the lengths
  double dual = 0;
  for (Row& row : rows_) {
    row.dual_change = (residuals_[row.reading] / row.sigma - row.offset) / row.slope;
    row.over_change = (row.over_target + row.over * row.dual_change) / row.up_slack - row.over;
    row.under_change = (row.under_target - row.under * row.dual_change) / row.low_slack - row.under;
    primal = std::max({primal, -row.over_change / row.over, -row.under_change / row.under});
    dual = std::max({dual, row.dual_change / row.up_slack, -row.dual_change / row.low_slack});
  }
  return StepLengths::short_of(primal, dual);
}

void RobustLoss::advance(StepLengths lengths) {
  for (Row& row : rows_) {
    row.over += lengths.primal * row.over_change;
    row.under += lengths.primal * row.under_change;
    row.up_slack -= lengths.dual * row.dual_change;
    row.low_slack += lengths.dual * row.dual_change;
  }
}

double RobustLoss::total_gap(StepLengths lengths) const {
  double total = 0;
  for (const Row& row : rows_) {
    const double change = lengths.dual * row.dual_change;
    total += (row.over + lengths.primal * row.over_change) * (row.up_slack - change) +
             (row.under + lengths.primal * row.under_change) * (row.low_slack + change);
  }
  return total;
}

}  // namespace gridlens
