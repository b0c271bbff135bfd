#include "gridlens/solvers/decoupled/gain.hpp"

#include <numbers>

#include "gridlens/solvers/regularization.hpp"

namespace gridlens {
namespace {

// Below this a complex base saves no iterations, and it needs every power in a pair.
constexpr double kLeastUsefulAngle = std::numbers::pi / 6;
// A complex base gives P and Q each other's errors, so it is not chosen where one is more precise.
constexpr double kMostUnequalSigmas = 10;
// A base angle of 0 or 90 degrees does not mix P and Q. Above this, 90 is better: it swaps them.
constexpr double kMostlyResistive = std::numbers::pi / 3;

Complex rotation_of(double angle) {
  const Complex rotation = std::polar(1.0, angle);
  return {std::abs(rotation.real()) < 1e-15 ? 0 : rotation.real(), rotation.imag()};
}

double chosen_angle(const Workspace& work, const CombinedReadings& combined) {
  const double angle = paper_base_angle(work.structure().branches);
  if (angle < kLeastUsefulAngle) return 0;
  if (combined.unpaired(*work.model, work.snapshot, kMostUnequalSigmas) == kNone) return angle;
  return angle < kMostlyResistive ? 0 : std::numbers::pi / 2;
}

// Writes one half into its rows and columns of the blocks.
class HalfWriter {
 public:
  HalfWriter(const Half& half, const Layout& layout, Block* blocks)
      : half_(half), layout_(layout), blocks_(blocks), surrogate_of_(layout.size(), kNone) {
    for (Index k = 0; k < count(half.surrogates); ++k)
      surrogate_of_[half.surrogates[k].current] = k;
  }

  void write() {
    const Pattern& pattern = layout_.pattern;
    for (const Half::Line& line : half_.lines) {
      const double b = line.susceptance;
      for (const auto& [near, far] : {std::pair{line.from, line.to}, {line.to, line.from}}) {
        write({near, near, b});
        write({near, far, -b});
      }
      if (const double weight = line.flows[0].weight + line.flows[1].weight; weight > 0)
        add_square(&Pattern::gain, {{{line.from, b}, {line.to, -b}}}, weight);
    }
    for (const Half::Coefficient& c : half_.coefficients) write(c);
    for (Index k = 0; k < layout_.size(); ++k) {
      if (half_.step_variance[k] > 0)
        add_square(&Pattern::covariance, rows_with(k), -half_.step_variance[k]);
    }
    for (const Index k : half_.unconstrained) add(pattern.gain(k, k), 1 / half_.regularization);
    for (Index k = 0; k < count(half_.rows); ++k)
      add_square(&Pattern::gain, half_.slopes[k], half_.rows[k].weight);
  }

 private:
  void add(Place place, double x) {
    place.add(blocks_, half_.side == Half::kReactive ? Tile{{x, 0}, 0} : Tile{0, {0, x}});
  }

  // The rows of the matrix that hold an equation, and how much of it.
  std::span<const Half::Slope> rows_with(Index equation) {
    rows_[0] = {layout_.row_of[equation], 1};
    if (surrogate_of_[equation] == kNone) return std::span(rows_).first(1);
    const Half::Surrogate& surrogate = half_.surrogates[surrogate_of_[equation]];
    rows_[1] = {layout_.row_of[surrogate.from], surrogate.admittance};
    rows_[2] = {layout_.row_of[surrogate.to], -surrogate.admittance};
    return rows_;
  }

  void write(const Half::Coefficient& c) {
    for (const auto& [row, share] : rows_with(c.equation))
      add(layout_.pattern.jacobian(row, c.variable), share * c.value);
  }

  void add_square(Place (Pattern::*tile)(Index, Index) const, std::span<const Half::Slope> form,
                  double weight) {
    for (const Half::Slope& a : form) {
      for (const Half::Slope& b : form) {
        if (a.at <= b.at) add((layout_.pattern.*tile)(a.at, b.at), weight * a.value * b.value);
      }
    }
  }

  const Half& half_;
  const Layout& layout_;
  Block* blocks_;
  std::vector<Index> surrogate_of_;
  std::array<Half::Slope, 3> rows_{};
};

}  // namespace

DecoupledGain::DecoupledGain(const Workspace& work, const CombinedReadings& combined,
                             double given_angle)
    : base_angle(std::isnan(given_angle) ? chosen_angle(work, combined) : given_angle),
      topology_(work.system.topology()),
      variances_(work.snapshot.variance),
      given_angle_(given_angle) {
  const Complex rotation = rotation_of(base_angle);
  if (rotation.real() * rotation.imag() != 0)
    unpaired = combined.unpaired(*work.model, work.snapshot, kInfinity);
  if (unpaired != kNone) return;
  const Mesh mesh(*work.model);
  for (double regularization = initial_regularization(work.structure());
       factorizations <= kMostRegularizationRaises;) {
    halves.clear();
    for (const Half::Side side : {Half::kReactive, Half::kActive})
      halves.emplace_back(side, *topology_, mesh, combined, rotation, regularization);
    ++factorizations;
    singular = !factor();
    if (singular) return;
    unseen_nodes.clear();
    const double rate = convergence_rate(Half::kReactive, unseen_nodes);
    const double raise = RegularizationTest().note(
        std::max(rate, convergence_rate(Half::kActive, unseen_nodes)), regularization);
    if (raise == 1) return;
    raised_regularization = regularization *= raise;
  }
}

bool DecoupledGain::is_for(const Workspace& work, double given_angle) const {
  const bool same_angle =
      given_angle == given_angle_ || (std::isnan(given_angle) && std::isnan(given_angle_));
  return same_angle && topology_ == work.system.topology() && variances_ == work.snapshot.variance;
}

bool DecoupledGain::factor() {
  const Layout& layout = topology_->model->layout;
  Factors both(layout.pattern, default_kernels());
  const std::span<Block> blocks(both.blocks(), layout.pattern.block_count());
  std::ranges::fill(blocks, Block{});
  for (const Half& half : halves) HalfWriter(half, layout, blocks.data()).write();
  if (!both.factor()) return false;
  const PatternView pattern = layout.pattern.view();
  const auto keep = [&](const Block& block, std::array<std::vector<Cell>, 2>& cells) {
    for (const Half::Side side : {Half::kReactive, Half::kActive}) {
      const double* at = block.at + (side == Half::kActive ? 5 : 0);
      cells[side].push_back({{at[0], at[2]}, {at[8], at[10]}});
    }
  };
  pivots_ = upper_ = {};
  upper_places_.clear();
  for (Index k = 0; k < pattern.size; ++k) {
    keep(blocks[pattern.start[k]], pivots_);
    for (Index s = pattern.start[k] + 1; s < pattern.start[k + 1]; ++s) {
      keep(blocks[s], upper_);
      upper_places_.emplace_back(k, pattern.column[s]);
    }
  }
  return true;
}

void DecoupledGain::solve(Half::Side side, std::span<RealPair> in_place) const {
  const Layout& layout = topology_->model->layout;
  const std::vector<Cell>& upper = upper_[side];
  RealPair* x = in_place.data();
  const auto mix = [](const Cell& cell, RealPair by) {
    return RealPair{cell.top.value * by.value + cell.bottom.value * by.multiplier,
                    cell.top.multiplier * by.value + cell.bottom.multiplier * by.multiplier};
  };

  for (const auto& [current, from, to, y] : halves[side].surrogates) {
    x[from].multiplier += y * x[current].multiplier;
    x[to].multiplier -= y * x[current].multiplier;
  }
  layout.swap_rows(x);
  for (Index s = 0; s < count(upper); ++s) {
    const auto [row, column] = upper_places_[s];
    const RealPair taken = mix(upper[s], x[row]);
    x[column] = {x[column].value - taken.value, x[column].multiplier - taken.multiplier};
  }
  for (Index k = 0; k < layout.size(); ++k) x[k] = mix(pivots_[side][k], x[k]);
  for (Index s = count(upper) - 1; s >= 0; --s) {
    const auto [row, column] = upper_places_[s];
    const auto& [top, bottom] = upper[s];
    const RealPair taken =
        mix({{top.value, bottom.value}, {top.multiplier, bottom.multiplier}}, x[column]);
    x[row] = {x[row].value - taken.value, x[row].multiplier - taken.multiplier};
  }
  layout.swap_rows(x);
  for (const Index k : topology_->dead_variables) x[k] = {};
  for (const auto& [current, from, to, y] : halves[side].surrogates)
    x[current].multiplier += y * (x[from].multiplier - x[to].multiplier);
}

// A power iteration: perturbs the voltages at random, and then twice solves for the correction of
// the unmetered powers. The error that the readings do not detect remains, and soon dominates.
double DecoupledGain::convergence_rate(Half::Side side, std::vector<Index>& nodes) const {
  const Half& half = halves[side];
  const Layout& layout = topology_->model->layout;
  if (half.regularized.empty() && half.unconstrained.empty()) return 0;
  std::vector<RealPair> x(layout.size());
  std::vector<RealPair> perturbation(layout.size());
  for (Index k = 0; k < layout.size(); ++k)
    x[k].value = layout.kind[k] == Layout::kVoltage ? pseudo_random(k) : 0;
  const auto respond = [&] {
    solve(side, x);
    for (const Index k : half.unconstrained)
      perturbation[k].value = x[k].value / half.regularization;
    for (const Index k : half.regularized)
      perturbation[k].multiplier += half.step_variance[k] * x[k].multiplier;
    for (const Index k : layout.currents) x[k].value = 0;
    double size = 0;
    for (const RealPair& moved : x) size = std::max(size, std::abs(moved.value));
    return size;
  };
  const auto list_moved = [&](double size) {
    for (Index node = 0; node < count(topology_->island); ++node) {
      const Index k = layout.variable(node);
      if (k != kNone && std::abs(x[k].value) > 1e-2 * size) nodes.push_back(node);
    }
  };
  const double initial = respond();
  if (initial > 2.0 * layout.size()) {  // a sigma of over 1 pu, so no regularization will help
    list_moved(initial);
    return 0;
  }
  std::ranges::copy(perturbation, x.begin());
  const double before = respond();
  std::ranges::copy(perturbation, x.begin());
  const double left = respond();
  if (left <= 1e-12 * initial) return 0;  // rounding
  if (left > 0.1 * before) list_moved(left);
  return left / before;
}

}  // namespace gridlens
