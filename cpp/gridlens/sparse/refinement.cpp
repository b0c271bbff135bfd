#include "gridlens/sparse/refinement.hpp"

namespace gridlens {
namespace {

constexpr double kAccurate = 1e-6;
constexpr std::size_t kMostDirections = 30;
constexpr double kMultiplierShare = 1e-6;  // of the squared norm; the values matter more

void add_scaled(std::span<Quad> to, double factor, std::span<const Quad> from) {
  for (std::size_t k = 0; k < to.size(); ++k) {
    to[k].value += factor * from[k].value;
    to[k].multiplier += factor * from[k].multiplier;
  }
}

void scale(std::span<Quad> all, double factor) {
  for (Quad& x : all) x = {factor * x.value, factor * x.multiplier};
}

Tile tile_of(const Block& block, int row, int column) {
  return Place{static_cast<std::uint32_t>(4 * row + column)}.read(&block);
}

}  // namespace

void multiply_blocks(const Pattern& pattern, const Block* matrix, std::span<const Quad> x,
                     std::span<Quad> out) {
  const PatternView view = pattern.view();
  std::ranges::fill(out, Quad{});
  for (Index i = 0; i < view.size; ++i) {
    for (Index s = view.start[i]; s < view.start[i + 1]; ++s) {
      const Index j = view.column[s];
      const Tile gain = tile_of(matrix[s], 0, 0), covariance = tile_of(matrix[s], 2, 2);
      const Tile lower = tile_of(matrix[s], 2, 0);
      const Tile upper = i == j ? lower.transposed() : tile_of(matrix[s], 0, 2);
      out[i].value += gain * x[j].value + upper * x[j].multiplier;
      out[i].multiplier += lower * x[j].value + covariance * x[j].multiplier;
      if (i == j) continue;
      out[j].value += gain.transposed_times(x[i].value) + lower.transposed_times(x[i].multiplier);
      out[j].multiplier +=
          upper.transposed_times(x[i].value) + covariance.transposed_times(x[i].multiplier);
    }
  }
}

double Refinement::inner(std::span<const Quad> a, std::span<const Quad> b) const {
  double values = 0, multipliers = 0;
  for (std::size_t k = 0; k < a.size(); ++k) {
    values += dot(a[k].value, b[k].value);
    multipliers += dot(a[k].multiplier, b[k].multiplier);
  }
  return values + multiplier_weight_ * multipliers;
}

double Refinement::find_error(std::span<const Quad> x, const Multiply& multiply,
                              const Substitute& substitute) {
  multiply(x, error_);
  scale(error_, -1);
  add_scaled(error_, 1, rhs_);
  substitute(error_);
  const double error = inner(error_, error_);
  return error == 0 ? 0 : std::sqrt(error / inner(x, x));
}

double Refinement::solve(std::span<Quad> x, const Multiply& multiply,
                         const Substitute& substitute) {
  rhs_.assign(x.begin(), x.end());
  error_.resize(x.size());
  substitute(x);
  double values = 0, multipliers = 0;
  for (const Quad& each : x) {
    values += squared(each.value);
    multipliers += squared(each.multiplier);
  }
  multiplier_weight_ = multipliers > 0 ? kMultiplierShare * values / multipliers : 0;
  if (const double error = find_error(x, multiply, substitute); !(error > kAccurate)) return error;

  directions_.resize(kMostDirections);
  images_.resize(kMostDirections);
  for (std::size_t k = 0; k < kMostDirections; ++k) {
    Vector& direction = directions_[k] = error_;
    Vector& image = images_[k] = error_;
    multiply(direction, image);
    substitute(image);
    for (std::size_t earlier = 0; earlier < k; ++earlier) {
      const double overlap = inner(image, images_[earlier]);
      add_scaled(image, -overlap, images_[earlier]);
      add_scaled(direction, -overlap, directions_[earlier]);
    }
    const double length = std::sqrt(inner(image, image));
    if (!(length > 0)) break;
    scale(image, 1 / length);
    scale(direction, 1 / length);
    const double along = inner(image, error_);
    add_scaled(x, along, direction);
    add_scaled(error_, -along, image);
    if (inner(error_, error_) < squared(kAccurate) * inner(x, x)) break;
  }
  return find_error(x, multiply, substitute);
}

}  // namespace gridlens
