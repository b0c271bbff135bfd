#include "gridlens/solvers/line_search.hpp"

namespace gridlens {

LineSearch::LineSearch(Workspace& work, const SolverSettings& settings)
    : work_(work),
      own_(settings.damping),
      power_share_(squared(own_.voltage_per_power / std::max(work.largest_power, 1e-6))),
      damping_(own_.initial_damping) {
  apply();
}

LineSearch::~LineSearch() { work_.system.set_safeguards({}, work_.snapshot); }

void LineSearch::apply(bool damped) {
  const double share = damped ? 1 : 0;
  work_.system.set_safeguards({true, share * damping_, share * power_damping()}, work_.snapshot);
}

double LineSearch::take_step(double longest) {
  TrialStep& trial = work_.trial;
  trial.begin(work_.system);
  decrement_ = std::abs(trial.decrement()) * std::max(1.0, damping_);
  const bool unmeasurable = std::abs(trial.decrement()) < own_.merit_rounding;
  double length = longest;
  for (Index k = 0; k <= own_.max_halvings && (unmeasurable || trial.decrement() > 0); ++k) {
    const auto [gain, error] = trial.take(work_.system, length);
    const double ratio = unmeasurable ? 1 : gain / trial.expected_gain(length);
    const bool contracted = error <= own_.most_error * length * trial.size();
    at_floor_ = !contracted && error < own_.error_floor &&
                std::abs(trial.decrement()) < own_.decrement_floor;
    if (at_floor_ || (contracted && ratio > own_.least_gain)) {
      error_ = error;
      if (k > 0) {
        raise_damping(length / longest);
      } else if (length < own_.short_length) {
        damping_ = std::max(damping_, std::min(raised_damping(), own_.most_damping_at_bounds));
      } else if (at_floor_ || (ratio > own_.good_gain && length > own_.long_length)) {
        const double factor = ratio > own_.excess_gain ? squared(own_.factor) : own_.factor;
        damping_ = std::max(damping_ / factor, least_damping_);
      }
      apply();
      return length;
    }
    length /= 2;
  }
  trial.undo(work_.system);
  error_ = kInfinity;
  at_floor_ = false;
  if (trial.decrement() > 0) raise_damping(length / longest);
  refuse();
  return 0;
}

void LineSearch::refuse() {
  damping_ = raised_damping();
  apply();
}

void LineSearch::restrain() {
  least_damping_ =
      std::clamp(own_.factor * least_damping_, own_.initial_damping, own_.most_damping_at_bounds);
  damping_ = std::max(damping_, least_damping_);
  apply();
}

double LineSearch::raised_damping() const {
  return std::max(own_.factor * damping_, own_.initial_damping);
}

// To the weight that would have made the step that much shorter.
void LineSearch::raise_damping(double length) {
  const TrialStep& trial = work_.trial;
  const double squares = trial.voltage_squares() + power_share_ * trial.power_squares();
  const double needed = own_.shortening * std::abs(trial.decrement()) / squares * (1 / length - 1);
  damping_ = std::clamp(damping_ + needed, 2 * damping_, std::max(1e3 * damping_, 1.0));
}

}  // namespace gridlens
