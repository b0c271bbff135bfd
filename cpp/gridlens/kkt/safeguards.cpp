// The part of KktSystem that damps a step, and checks the linear solve that gives it.

#include <tuple>

#include "gridlens/kkt/system.hpp"

namespace gridlens {
namespace {

constexpr double kMostSolveError = 1e-2;  // as a share of the step, after refinement
constexpr std::array kPerturbations = {0.0, 1e-10, 1e-6};

}  // namespace

void KktSystem::set_safeguards(const Safeguards& safeguards, const Snapshot& snapshot) {
  safeguards_ = safeguards;
  injections.set_safeguards(safeguards);
  measurements.set_safeguards(safeguards);
  injections.load(snapshot);
}

KktSystem::Step KktSystem::find_safeguarded_step(double voltage_damping) {
  const Safeguards before = std::exchange(safeguards_, {true, voltage_damping, 0});
  injections.set_safeguards(safeguards_);
  const Step step = find_step(Matrix::gauss_newton);
  injections.set_safeguards(safeguards_ = before);
  return step;
}

void KktSystem::add_damping(Block* blocks) const {
  const Layout& layout = model_->layout;
  const auto add = [&](Index variable, double weight) {
    layout.pattern.gain(variable, variable).add(blocks, scaling(weight));
  };
  for (Index k = 0; k < layout.size(); ++k) {
    if (layout.kind[k] == Layout::kVoltage) add(k, safeguards_.voltage_damping);
  }
  for (const Index k : model_->devices.parameters) add(k, safeguards_.voltage_damping);
  for (const Index k : layout.unconstrained) {
    if (layout.kind[k] == Layout::kOther) add(k, safeguards_.power_damping);
  }
}

// With G and R both definite, no order of elimination meets a singular pivot. Each is raised by a
// share of what a voltmeter's sigma would give it.
void KktSystem::perturb_pivots(double share, Block* blocks) const {
  const Pattern& pattern = model_->layout.pattern;
  const double variance = squared(model_->structure.typical.voltage);
  for (Index k = 0; k < pattern.size(); ++k) {
    const Tile jacobian = pattern.jacobian(k, k).read(blocks);
    const double size = std::max(1.0, squared(jacobian.first) + squared(jacobian.second));
    pattern.gain(k, k).add(blocks, scaling(share / variance));
    pattern.covariance(k, k).add(blocks, scaling(-share * variance * size));
  }
}

// The matrix is kept without the injections' covariances, which are applied to differences of
// multipliers instead. Summed by node, their rounding would swamp the weak grounding of a floating
// section. A matrix that had to be made convex is not the one that was factored, so it gets no
// check.
bool KktSystem::factor_and_check(Block* blocks, bool convexify) {
  matrix_.assign(blocks, blocks + model_->layout.pattern.block_count());
  rhs_ = step_;
  const auto error_with = [&](double perturbation) {
    std::ranges::copy(matrix_, blocks);
    injections.add_covariances(blocks);
    floating_.scale(injections.largest_variance(), blocks);
    if (perturbation > 0) perturb_pivots(perturbation, blocks);
    ++factorizations_;
    step_ = rhs_;
    return factors_[active_].factor(convexify) ? solve() : kInfinity;
  };
  double best = 0, least_error = kInfinity;
  for (const double perturbation : kPerturbations) {
    const double error = error_with(perturbation);
    if (error < kMostSolveError) return true;
    if (error < least_error) std::tie(best, least_error) = std::pair(perturbation, error);
  }
  return least_error < kInfinity && error_with(best) < kInfinity;  // the line search will judge it
}

double KktSystem::solve_and_refine() {
  const auto multiply = [this](std::span<const Quad> x, std::span<Quad> out) {
    multiply_blocks(model_->layout.pattern, matrix_.data(), x, out);
    injections.multiply_covariances(x.data(), out.data());
  };
  return refinement_.solve(step_, multiply, [this](std::span<Quad> x) { substitute(x); });
}

}  // namespace gridlens
