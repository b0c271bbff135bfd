#include "gridlens/solvers/regularization.hpp"

namespace gridlens {

// It changes in powers of two, so that snapshots can share a factorization.
double initial_regularization(const Structure& structure, double largest_squared) {
  const double variance = 100 * std::exp2(std::ceil(std::log2(std::max(1.0, largest_squared))));
  const double typical = squared(structure.typical.power);
  return typical > 0 ? std::clamp(variance, 1e4 * typical, 1e8 * typical) : variance;
}

bool infers_injections(const Workspace& work) {
  return !work.observability->fully_metered || work.system.injections.has_half_read_source();
}

bool needs_regularization_test(const Workspace& work) {
  return infers_injections(work) && work.system.has_regularized_injections();
}

RegularizationOutcome raise_regularization(Workspace& work) {
  RegularizationOutcome outcome;
  RegularizationTest test = work.system.test_regularization(work.determined);
  for (Index k = 0;
       test.sensitivity > RegularizationTest::kMostSensitivity && k < kMostRegularizationRaises;
       ++k) {
    outcome.raised = true;
    outcome.barely_determined |= is_barely_determined(work, test.regularization);
    work.system.find_step(Matrix::gauss_newton);
    test = work.system.test_regularization(work.determined);
  }
  outcome.unobservable = test.sensitivity > 0.1;
  return outcome;
}

// The variance ends near 1e4 times the injection's own, so this is a sigma of ten times the largest
// power that is read.
bool is_barely_determined(const Workspace& work, double raised) {
  return raised > 1e6 * squared(std::max(work.largest_power, 0.3));
}

double largest_sound_variance(const Workspace& work) {
  return 30 * squared(std::max(work.largest_power, 0.3));
}

}  // namespace gridlens
