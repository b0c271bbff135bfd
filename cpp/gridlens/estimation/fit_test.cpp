// What the chi-square test needs where the objective alone would mislead it.

#include "gridlens/estimation/review.hpp"

namespace gridlens {

double least_squares_misfit(Workspace& work) {
  KktSystem& system = work.system;
  if (!std::isfinite(system.find_step(Matrix::gauss_newton).voltage)) return kInfinity;
  system.residuals(true, work.snapshot, work.loss.residuals());
  return work.loss.sum_of_squares();
}

// Each reading keeps the share of its variance that its residual has.
double effective_degrees_of_freedom(Workspace& work, LargeVector<Block>& inverse) {
  KktSystem& system = work.system;
  system.set_safeguards({.on = true}, work.snapshot);
  const bool regular = std::isfinite(system.find_step(Matrix::full_hessian, false).voltage);
  system.factors().selected_inverse(inverse);
  std::vector<double> of_scores(work.snapshot.value.size()), of_estimates(of_scores.size());
  system.injections.variances(work.snapshot, inverse.data(), of_scores, of_estimates);
  system.measurements.variances(system.state, inverse.data(), of_scores, of_estimates);
  system.set_safeguards({}, work.snapshot);
  double total = 0;
  for (Index k = 0; regular && k < work.structure().given_count; ++k) {
    if (work.snapshot.present(k)) total += std::min(1.0, of_scores[k] * work.snapshot.variance[k]);
  }
  return total;
}

}  // namespace gridlens
