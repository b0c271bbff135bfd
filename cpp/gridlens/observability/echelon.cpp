#include "gridlens/observability/echelon.hpp"

#include <functional>
#include <queue>

#include "gridlens/observability/row_operations.hpp"

namespace gridlens {
namespace {

void tidy(ExactRow& row) {
  std::ranges::sort(row, {}, &Cell::column);
  for (std::size_t k = 1; k < row.size(); ++k) {
    if (row[k].column == row[k - 1].column)
      row[k].value = row[k].value + std::exchange(row[k - 1].value, {});
  }
  std::erase_if(row, [](const Cell& cell) { return !cell.value; });
}

Residue value_at(const ExactRow& row, Index column) {
  const auto found = std::ranges::lower_bound(row, column, {}, &Cell::column);
  return found != row.end() && found->column == column ? found->value : Residue{};
}

// Which rows still to be reduced hold each column. The lists may name rows that no longer do.
struct Holders {
  std::vector<std::vector<Index>> rows;
  std::vector<Index> number;

  void change(Index column, Index row, Index by) {
    if (by > 0) rows[column].push_back(row);
    number[column] += by;
  }
};

}  // namespace

Residue dot(const ExactRow& row, const std::vector<Residue>& vector) {
  Residue total;
  for (const Cell& cell : row) total = total + cell.value * vector[cell.column];
  return total;
}

Echelon::Echelon(std::vector<ExactRow> rows, Index column_count,
                 std::span<const std::uint8_t> tiers, RowOperations* record)
    : rows_(std::move(rows)), column_count_(column_count) {
  eliminate(tiers, record);
  if (record != nullptr) record->set_pivots(count(rows_), pivot_rows());
  invert_pivots();
}

std::vector<Index> Echelon::pivot_rows() const {
  std::vector<Index> rows(pivots_.size());
  std::ranges::transform(pivots_, rows.begin(), &Pivot::row);
  return rows;
}

// Takes the column in the fewest rows, and the shortest of those rows.
void Echelon::eliminate(std::span<const std::uint8_t> tiers, RowOperations* record) {
  Holders holders{std::vector<std::vector<Index>>(column_count_),
                  std::vector<Index>(column_count_)};
  for (Index r = 0; r < count(rows_); ++r) {
    tidy(rows_[r]);
    for (const Cell& cell : rows_[r]) holders.change(cell.column, r, 1);
  }
  using Candidate = std::pair<Index, Index>;
  std::priority_queue<Candidate, std::vector<Candidate>, std::greater<>> queue;
  std::vector<Index> queued_with = holders.number;
  for (Index column = 0; column < column_count_; ++column)
    queue.emplace(holders.number[column], column);
  std::vector<bool> done(column_count_);
  std::vector<bool> used(rows_.size());
  ExactRow merged;
  while (!queue.empty()) {
    const auto [number, column] = queue.top();
    queue.pop();
    if (done[column] || number != queued_with[column]) continue;
    if (number < holders.number[column]) {
      queue.emplace(queued_with[column] = holders.number[column], column);
      continue;
    }
    done[column] = true;
    std::vector<Index> holding = std::move(holders.rows[column]);
    std::erase_if(holding,
                  [&, at = column](Index r) { return used[r] || !value_at(rows_[r], at); });
    if (holding.empty()) {
      free_.push_back(column);
      continue;
    }
    const Index chosen = std::ranges::min(holding, {}, [&](Index r) {
      return std::pair{tiers.empty() ? 0 : tiers[r], rows_[r].size()};
    });
    const ExactRow& pivot = rows_[chosen];
    const Residue pivot_value = value_at(pivot, column);
    used[chosen] = true;
    pivots_.push_back({chosen, column, pivot_value});
    for (const Index r : holding) {
      const Residue take = value_at(rows_[r], column);
      if (r == chosen || !take) continue;
      combine(rows_[r], pivot_value, pivot, take, merged,
              [&](Index changed, Index by) { holders.change(changed, r, by); });
      if (record != nullptr) record->add(r, pivot_value, chosen, take);
      rows_[r].assign(merged.begin(), merged.end());
    }
    for (const Cell& cell : pivot) {
      if (--holders.number[cell.column] >= queued_with[cell.column]) continue;
      queue.emplace(queued_with[cell.column] = holders.number[cell.column], cell.column);
    }
  }
}

// Inverts all the pivots with one modular inversion, through their running product.
void Echelon::invert_pivots() {
  std::vector<Residue> before(pivots_.size());
  Residue product{1};
  for (std::size_t k = 0; k < pivots_.size(); ++k)
    before[k] = std::exchange(product, product * pivots_[k].inverse);
  product = product.inverse();
  for (std::size_t k = pivots_.size(); k-- > 0;)
    product = product * std::exchange(pivots_[k].inverse, product * before[k]);
}

std::vector<Residue> Echelon::null_vector(RandomResidues& random) const {
  std::vector<Residue> x(column_count_);
  if (free_.empty()) return x;
  for (const Index column : free_) x[column] = random.next();
  for (std::size_t k = pivots_.size(); k-- > 0;)
    x[pivots_[k].column] = -(dot(rows_[pivots_[k].row], x) * pivots_[k].inverse);
  return x;
}

}  // namespace gridlens
