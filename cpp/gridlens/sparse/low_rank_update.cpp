#include "gridlens/sparse/low_rank_update.hpp"

#include <Eigen/LU>
#include <functional>
#include <queue>

namespace gridlens {
namespace {

// A variable's quads, one for each column, are the columns of such a matrix.
using Quads = Eigen::Map<Eigen::Matrix<double, 4, Eigen::Dynamic>>;
using ConstQuads = Eigen::Map<const Eigen::Matrix<double, 4, Eigen::Dynamic>>;
using SquareMap = Eigen::Map<Eigen::MatrixXd>;

// A block is stored row by row, so this reads its transpose.
Eigen::Map<const Eigen::Matrix4d> transposed(const Block& block) {
  return Eigen::Map<const Eigen::Matrix4d>(block.at);
}

// The variables of these cells and their ancestors in the elimination tree, in order.
std::vector<Index> paths_from(const PatternView& pattern,
                              std::span<const LowRankUpdate::Cell> cells) {
  std::priority_queue<Index, std::vector<Index>, std::greater<>> next;
  for (const LowRankUpdate::Cell& cell : cells) next.push(cell.variable);
  std::vector<Index> path;
  for (; !next.empty(); next.pop()) {
    const Index variable = next.top();
    if (!path.empty() && path.back() == variable) continue;
    path.push_back(variable);
    if (pattern.start[variable] + 1 < pattern.start[variable + 1])
      next.push(pattern.column[pattern.start[variable] + 1]);
  }
  return path;
}

}  // namespace

std::vector<double> LowRankUpdate::set_columns(const Factors& factors, Index columns,
                                               std::span<const Cell> cells) {
  clear();
  const PatternView& pattern = factors.pattern();
  columns_ = columns;
  path_ = paths_from(pattern, cells);
  reduced_.assign(path_.size() * columns, Quad{});
  scaled_.resize(reduced_.size());
  product_.assign(std::size_t{1} * columns * columns, 0);
  const auto row_of = [&](Index variable) {
    return &reduced_[(std::ranges::lower_bound(path_, variable) - path_.begin()) * columns];
  };
  for (const Cell& cell : cells) row_of(cell.variable)[cell.column] = cell.value;

  SquareMap product(product_.data(), columns, columns);
  for (std::size_t k = 0; k < path_.size(); ++k) {
    const ConstQuads own(doubles(&reduced_[k * columns]), 4, columns);
    const Index first = pattern.start[path_[k]];
    for (Index s = first + 1; s < pattern.start[path_[k] + 1]; ++s) {
      Quads(doubles(row_of(pattern.column[s])), 4, columns) -=
          transposed(factors.blocks()[s]).lazyProduct(own);
    }
    Quads scaled(doubles(&scaled_[k * columns]), 4, columns);
    scaled = transposed(factors.blocks()[first]).lazyProduct(own);
    product += own.transpose().lazyProduct(scaled);
  }
  std::vector<double> diagonal(columns);
  Eigen::Map<Eigen::VectorXd>(diagonal.data(), columns) = product.inverse().diagonal();
  return diagonal;
}

void LowRankUpdate::set_changes(std::span<const double> changes) {
  Eigen::MatrixXd sum = SquareMap(product_.data(), columns_, columns_);
  for (Index k = 0; k < columns_; ++k) sum(k, k) += 1 / changes[k];
  inverse_.resize(product_.size());
  SquareMap(inverse_.data(), columns_, columns_) = sum.inverse();
}

void LowRankUpdate::solve(const Factors& factors, std::span<Quad> in_place,
                          Precision precision) const {
  factors.forward(in_place, precision);
  const auto at = [&](std::size_t k) {
    return Eigen::Map<Eigen::Vector4d>(doubles(&in_place[path_[k]]));
  };
  const auto quads = [&](const std::vector<Quad>& all, std::size_t k) {
    return ConstQuads(doubles(&all[k * columns_]), 4, columns_);
  };
  Eigen::VectorXd seen = Eigen::VectorXd::Zero(columns_);
  for (std::size_t k = 0; k < path_.size(); ++k)
    seen += quads(reduced_, k).transpose().lazyProduct(at(k));
  const Eigen::VectorXd sizes =
      Eigen::Map<const Eigen::MatrixXd>(inverse_.data(), columns_, columns_).lazyProduct(seen);
  for (std::size_t k = 0; k < path_.size(); ++k) at(k) -= quads(scaled_, k).lazyProduct(sizes);
  factors.backward(in_place, precision);
}

}  // namespace gridlens
