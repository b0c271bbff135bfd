#include "gridlens/solvers/method.hpp"

#include <cstdio>

namespace gridlens {
namespace {

void print(Index number, const Iteration& row) {
  constexpr const char* kAttempts[] = {"first", "flat start", "soft constraints", "damped",
                                       "fading prior"};
  constexpr const char* kAlgorithms[] = {"Gauss-Newton", "interior point", "decoupled",
                                         "damped Newton"};
  constexpr const char* kStages[] = {"unaligned", "rough", "exact"};
  constexpr const char* kMatrices[] = {"reused", "first order", "power form", "full Hessian"};
  std::fprintf(
      stderr,
      "%3d objective %.6e violation %.1e step %.1e length %.3f damping %.0e  %s, %s, %s, %s\n",
      number, row.objective, row.violation, row.step, row.length, row.damping,
      kAttempts[static_cast<int>(row.attempt)], kAlgorithms[static_cast<int>(row.algorithm)],
      kStages[static_cast<int>(row.stage)], kMatrices[static_cast<int>(row.matrix)]);
}

}  // namespace

void Method::minimize() {
  std::optional<Status> status;
  while (!status && summary_.iterations < settings_.max_iterations) {
    ++summary_.iterations;
    status = iterate(work_.log.emplace_back(Iteration{work_.attempt, algorithm_, work_.stage}));
    if (settings_.verbose) print(summary_.iterations, work_.log.back());
  }
  summary_.status = finish(status.value_or(Status::iteration_limit));
}

bool Method::can_give_way() const {
  return !work_.is_damped() && !settings_.assume_observable &&
         settings_.max_iterations - summary_.iterations >= settings_.damping.least_iterations;
}

std::optional<Status> Method::iterate(Iteration& log) {
  if (!compute_step(log)) return Status::breakdown;
  log.step = summary_.step;
  log.length = take_step();
  if (const std::optional<Status> given_up = adapt()) return given_up;
  return has_settled() ? check_exact_readings(log) : std::nullopt;
}

// A settled state is the solution if it meets the exact readings. If their violation stops
// falling, they contradict each other.
std::optional<Status> Method::check_exact_readings(Iteration& log) {
  const Fit fit = evaluate_fit();
  summary_.objective = log.objective = fit.objective;
  if (std::isnan(log.violation)) log.violation = fit.violation;
  summary_.degrees_of_freedom = work_.degrees_of_freedom(fit);
  if (settings_.is_met(fit.violation)) return Status::converged;
  stalls_ = fit.violation > settings_.stalled_violation * least_violation_ ? stalls_ + 1 : 0;
  least_violation_ = std::min(least_violation_, fit.violation);
  if (stalls_ == max_stalls_) return Status::contradiction;
  return {};
}

}  // namespace gridlens
