#include "gridlens/solvers/robust_loss.hpp"

#include <algorithm>
#include <cmath>

namespace gridlens {
namespace {

constexpr double kMostGive = 1e8;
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

void RobustLoss::reweight(Snapshot& snapshot) const {
  for (const Row& row : rows_) {
    const double excess = std::abs(residuals_[row.reading]) / (row.sigma * bound_);
    snapshot.variance[row.reading] = squared(row.sigma) * std::max(1.0, excess);
  }
}

// Each row starts near the central path of weight 1, for the residual that it has.
void RobustLoss::start() {
  most_give_ = kMostGive;
  for (Row& row : rows_) {
    const double residual = residuals_[row.reading] / row.sigma;
    const double lesser = bound_ / (1 + bound_ * std::abs(residual));
    row.headroom = residual > 0 ? lesser : 2 * bound_ - lesser;
    row.footroom = residual > 0 ? 2 * bound_ - lesser : lesser;
    row.over = 1 / row.headroom;
    row.under = 1 / row.footroom;
  }
}

void RobustLoss::aim(double weight, double correction, Snapshot& snapshot) {
  for (Row& row : rows_) {
    const double force = (row.footroom - row.headroom) / 2;
    row.over_aim = weight + correction * row.over_change * row.force_change;
    row.under_aim = weight - correction * row.under_change * row.force_change;
    row.give = quadratic_ + row.over / row.headroom + row.under / row.footroom;
    row.rest = quadratic_ * force + row.over_aim / row.headroom - row.under_aim / row.footroom;
    // A wild reading gives without end. A weak pull to its present residual keeps its variance
    // within the digits of the step, and vanishes at the solution.
    const double now = quadratic_ * force + row.over - row.under;
    const double capped = 1 / (1 / row.give + 1 / most_give_);
    snapshot.shift[row.reading] =
        row.sigma * (now - capped * (force + (now - row.rest) / row.give));
    snapshot.variance[row.reading] = squared(row.sigma) * capped;
  }
}

void RobustLoss::damp() { most_give_ = std::max(most_give_ / 10, kLeastCap); }

StepLengths RobustLoss::direct() {
  double primal = 0;  // the inverses of the lengths
  double dual = 0;
  for (Row& row : rows_) {
    row.force_change = (residuals_[row.reading] / row.sigma - row.rest) / row.give;
    row.over_change = (row.over_aim + row.over * row.force_change) / row.headroom - row.over;
    row.under_change = (row.under_aim - row.under * row.force_change) / row.footroom - row.under;
    primal = std::max({primal, -row.over_change / row.over, -row.under_change / row.under});
    dual = std::max({dual, row.force_change / row.headroom, -row.force_change / row.footroom});
  }
  return StepLengths::short_of(primal, dual);
}

void RobustLoss::advance(StepLengths lengths) {
  for (Row& row : rows_) {
    row.over += lengths.primal * row.over_change;
    row.under += lengths.primal * row.under_change;
    row.headroom -= lengths.dual * row.force_change;
    row.footroom += lengths.dual * row.force_change;
  }
}

double RobustLoss::total_gap(StepLengths lengths) const {
  double total = 0;
  for (const Row& row : rows_) {
    const double change = lengths.dual * row.force_change;
    total += (row.over + lengths.primal * row.over_change) * (row.headroom - change) +
             (row.under + lengths.primal * row.under_change) * (row.footroom + change);
  }
  return total;
}

}  // namespace gridlens
