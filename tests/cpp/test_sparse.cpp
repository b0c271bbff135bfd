#include <algorithm>
#include <numeric>

#include "check.hpp"
#include "gridlens/observability/echelon.hpp"
#include "sample.hpp"

namespace testing {
namespace {

// A random matrix [G A'; A -R] with a dominant A, both dense and in blocks.
struct RandomSystem {
  RandomSystem(unsigned seed, Index size_in)
      : source(seed, 1), size(size_in), dense(std::size_t{16} * size * size) {
    for (Index k = 0; k < 2 * size; ++k) {
      cliques.items.insert(cliques.items.end(),
                           {k % size, (k % size + 1 + source.below(size - 1)) % size});
      cliques.close();
    }
    pattern = Pattern(size, cliques);
  }

  double& at(Index row, Index column) { return dense[4 * size * row + column]; }
  Complex any() { return {source.uniform(-1, 1), source.uniform(-1, 1)}; }

  void add(Block* blocks, Place place, Index row, Index column, Tile tile) {
    place.add(blocks, tile);
    const double cells[2][2] = {{tile.first.real(), tile.second.real()},
                                {tile.first.imag(), tile.second.imag()}};
    for (Index i = 0; i < 2; ++i) {
      for (Index j = 0; j < 2; ++j) {
        at(row + i, column + j) += cells[i][j];
        if (row != column) at(column + j, row + i) += cells[i][j];
      }
    }
  }

  void fill(Block* blocks) {
    for (Index k = 0; k < size; ++k) {
      const Complex g = any();
      const Complex r = any();
      add(blocks, pattern.gain(k, k), 4 * k, 4 * k, Tile::outer(g, g));
      add(blocks, pattern.covariance(k, k), 4 * k + 2, 4 * k + 2, Tile::outer(-r, r));
      add(blocks, pattern.jacobian(k, k), 4 * k + 2, 4 * k, Tile::of(12.0 + any(), any()));
    }
    for (Index k = 0; k < cliques.size(); ++k) {
      const Index i = cliques[k][0];
      const Index j = cliques[k][1];
      add(blocks, pattern.jacobian(i, j), 4 * i + 2, 4 * j, {any(), any()});
      add(blocks, pattern.gain(i, j), 4 * i, 4 * j, {any(), any()});
      add(blocks, pattern.covariance(i, j), 4 * i + 2, 4 * j + 2, {any(), any()});
    }
  }

  Sample source;
  Index size;
  std::vector<double> dense;
  Lists<Index> cliques;
  Pattern pattern;
};

TEST(refinement_solves_with_factors_that_plain_refinement_would_diverge_on) {
  RandomSystem system(7, 12);
  Factors factors(system.pattern, default_kernels());
  system.fill(factors.blocks());
  const LargeVector<Block> matrix(factors.blocks(),
                                  factors.blocks() + system.pattern.block_count());
  for (const Index k : {2, 9}) system.pattern.jacobian(k, k).add(factors.blocks(), scaling(-20));
  check(factors.factor());
  std::vector<Quad> x(system.size);
  for (Quad& each : x) each = {system.any(), system.any()};
  const std::vector<Quad> rhs = x;
  const double error = Refinement().solve(
      x, [&](auto in, auto out) { multiply_blocks(system.pattern, matrix.data(), in, out); },
      [&](auto in_place) { factors.solve(in_place); });
  check(error < 1e-6);
  const double* numbers = doubles(x.data());
  for (Index row = 0; row < 4 * system.size; ++row) {
    const double product = std::inner_product(numbers, numbers + std::ptrdiff_t{4} * system.size,
                                              &system.at(row, 0), 0.0);
    check_near(product, doubles(rhs.data())[row], 1e-3);
  }
}

TEST(factors_give_the_inverse_and_its_selected_entries) {
  for (const Kernels* kernels : all_kernels()) {
    for (unsigned seed = 0; seed < 5; ++seed) {
      RandomSystem system(seed, 12);
      Factors factors(system.pattern, *kernels);
      system.fill(factors.blocks());
      check(factors.factor());
      LargeVector<Block> inverse;
      factors.selected_inverse(inverse);
      const PatternView view = system.pattern.view();
      for (Index column = 0; column < 4 * system.size; ++column) {
        std::vector<Quad> x(system.size);
        double* numbers = doubles(x.data());
        numbers[column] = 1;
        factors.solve(x);
        for (Index row = 0; row < 4 * system.size; ++row) {
          const double product = std::inner_product(
              numbers, numbers + std::ptrdiff_t{4} * system.size, &system.at(row, 0), 0.0);
          check_near(product, row == column ? 1 : 0, 1e-12);
        }
        for (Index block = view.start[column / 4]; block < view.start[column / 4 + 1]; ++block) {
          for (Index k = 0; k < 4; ++k) {
            check_near(inverse[block].at[4 * (column % 4) + k], numbers[4 * view.column[block] + k],
                       1e-12);
          }
        }
      }
    }
  }
}

TEST(a_singular_pivot_is_reported) {
  const Pattern pattern(3, {});
  for (const Kernels* kernels : all_kernels()) check(!Factors(pattern, *kernels).factor());
}

TEST(a_tree_is_ordered_with_no_fill_and_its_root_last) {
  Sample source(1, 1);
  const Index size = 200;
  Lists<Index> edges;
  for (Index k = 0; k + 1 < size; ++k) {
    edges.items.insert(edges.items.end(), {k, k + 1 + source.below(std::min(3, size - 1 - k))});
    edges.close();
  }
  const std::vector<Index> order = elimination_order(size, size - 1, edges);
  check(count(order) == size - 1);
  std::vector<Index> place(size, size - 1);
  for (Index k = 0; k < count(order); ++k) place[order[k]] = k;
  for (Index& vertex : edges.items) vertex = place[vertex];
  check(Pattern(size, edges).block_count() == 2 * size - 1);
}

TEST(exact_elimination_finds_rank_and_null_space) {
  RandomResidues random;
  Sample source(2, 1);
  std::vector<ExactRow> rows;
  for (Index k = 0; k < 25; ++k) {
    rows.push_back(
        {{k, random.next()}, {source.below(30), random.next()}, {source.below(30), random.next()}});
  }
  for (Index k = 0; k < 10; ++k) {  // sums of other rows add nothing
    ExactRow sum = rows[k];
    sum.insert(sum.end(), rows[k + 7].begin(), rows[k + 7].end());
    rows.push_back(sum);
  }
  const Echelon echelon(rows, 30);
  check(echelon.rank() == 25 && echelon.free_columns().size() == 5);
  const std::vector<Residue> null = echelon.null_vector(random);
  check(static_cast<bool>(null[echelon.free_columns()[0]]));
  for (const ExactRow& row : rows) check(!dot(row, null));
}

}  // namespace
}  // namespace testing
