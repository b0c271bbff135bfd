#pragma once

#include "gridlens/observability/finite_field.hpp"
#include "gridlens/types.hpp"

namespace gridlens {

struct Cell {
  Index column;
  Residue value;
};
/// Cells in any order. Those of one column add up.
using ExactRow = std::vector<Cell>;

Residue dot(const ExactRow& row, const std::vector<Residue>& vector);

/// Sets merged = keep * row - take * pivot, of rows in the order of their columns. It calls
/// `changed(column, by)` with 1 for each cell that the row gains, and -1 for each that it loses.
template <class Changed>
void combine(const ExactRow& row, Residue keep, const ExactRow& pivot, Residue take,
             ExactRow& merged, Changed changed) {
  merged.clear();
  auto own = row.begin();
  for (const Cell& cell : pivot) {
    for (; own != row.end() && own->column < cell.column; ++own)
      merged.push_back({own->column, own->value * keep});
    Residue value = -(cell.value * take);
    if (own != row.end() && own->column == cell.column) {
      value = value + (own++)->value * keep;
      if (!value) changed(cell.column, -1);
    } else {
      changed(cell.column, 1);
    }
    if (value) merged.push_back({cell.column, value});
  }
  for (; own != row.end(); ++own) merged.push_back({own->column, own->value * keep});
}

class RowOperations;

/// A sparse matrix over the residues, reduced by Gaussian elimination. Any nonzero is a valid
/// pivot, so the order is chosen for sparsity alone.
class Echelon {
 public:
  /// A row of a later tier is a pivot only where none of an earlier one can be.
  Echelon(std::vector<ExactRow> rows, Index column_count, std::span<const std::uint8_t> tiers = {},
          RowOperations* record = nullptr);

  [[nodiscard]] std::vector<Index> pivot_rows() const;

  [[nodiscard]] Index rank() const { return count(pivots_); }
  [[nodiscard]] const std::vector<Index>& free_columns() const { return free_; }
  /// A generic solution of A x = 0: whatever is zero in it is zero in every solution.
  [[nodiscard]] std::vector<Residue> null_vector(RandomResidues& random) const;

 private:
  struct Pivot {
    Index row;
    Index column;
    Residue inverse;
  };

  void eliminate(std::span<const std::uint8_t> tiers, RowOperations* record);
  void invert_pivots();

  std::vector<ExactRow> rows_;
  Index column_count_;
  std::vector<Pivot> pivots_;
  std::vector<Index> free_;
};

}  // namespace gridlens
