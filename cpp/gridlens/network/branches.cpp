#include "gridlens/network/branches.hpp"

#include <Eigen/LU>

namespace gridlens {
namespace {

// Z y must come this close to the identity for y to be used in place of Z.
constexpr double kInverseAccuracy = 1e-9;
constexpr double kNegligible = 1e-8;

template <int size>
double invert_sized(const Complex* z, Complex* y, Index n) {
  using Matrix = Eigen::Matrix<Complex, size, size>;
  const Eigen::Map<const Matrix> impedance(z, n, n);
  Eigen::Map<Matrix> admittance(y, n, n);
  const Matrix inverse = impedance.inverse();
  admittance = 0.5 * (inverse + inverse.transpose());
  const double error = (impedance.lazyProduct(admittance) - Matrix::Identity(n, n)).squaredNorm();
  return error < squared(kInverseAccuracy) ? std::sqrt(admittance.cwiseAbs2().maxCoeff())
                                           : kInfinity;
}

bool diagonal(const Complex* z, Index n) {
  for (Index cell = 0; cell < n * n; ++cell) {
    if (cell % (n + 1) != 0 && z[cell] != 0.0) return false;
  }
  return true;
}

}  // namespace

double invert_impedance(const Complex* z, Complex* y, Index n) {
  if (n == 1) return invert_sized<1>(z, y, n);
  if (n == 2) return invert_sized<2>(z, y, n);
  if (n == 3) return invert_sized<3>(z, y, n);
  return invert_sized<Eigen::Dynamic>(z, y, n);
}

Branches::Branches(const PerUnitCircuit& circuit)
    : entries_at_terminal(positions_by_key(circuit.entry_terminal, count(circuit.terminal_node))),
      shunts_at_terminal(positions_by_key(circuit.shunt_row, count(circuit.terminal_node))) {
  const std::vector<Index>& sizes = circuit.impedance_block_size;
  const Index total = std::reduce(sizes.begin(), sizes.end());
  const Lists<Index> entries = positions_by_key(circuit.entry_branch, total);
  const auto on_live_node = [&](Index e) {
    return circuit.live_node(circuit.entry_terminal[e]) != kNone;
  };
  live_branch.assign(total, kNone);
  impedance.reserve(circuit.impedance.size());
  admittance.reserve(circuit.impedance.size());
  incidence.items.reserve(circuit.entry_terminal.size());
  polarity.items.reserve(circuit.entry_terminal.size());
  impedance_blocks.reserve(sizes.size());

  std::vector<Index> members;
  const Complex* z = circuit.impedance.data();
  Index first = 0;
  for (const Index size : sizes) {
    members.clear();
    for (Index k = 0; k < size; ++k) {
      if (std::ranges::any_of(entries[first + k], on_live_node)) members.push_back(k);
    }
    // Series branches with no mutual impedance get separate impedance blocks, for sparsity.
    const std::size_t together = diagonal(z, size) ? 1 : members.size();
    for (std::size_t k = 0; k < members.size(); k += together)
      add_block(circuit, entries, std::span(members).subspan(k, together), first, z, size);
    first += size;
    z += std::ptrdiff_t{size} * size;
  }
  of_entry = circuit.entry_branch;
  for (Index& branch : of_entry) branch = live_branch[branch];
}

void Branches::add_block(const PerUnitCircuit& circuit, const Lists<Index>& entries,
                         std::span<const Index> members, Index first, const Complex* z,
                         Index width) {
  ImpedanceBlock added{branch_count(), count(members), count(impedance), 0};
  for (const Index i : members) {
    for (const Index j : members) impedance.push_back(z[i * width + j]);
    live_branch[first + i] = branch_count();
    block_of.push_back(count(impedance_blocks));
    for (const Index entry : entries[first + i]) {
      const Index node = circuit.live_node(circuit.entry_terminal[entry]);
      if (node == kNone) continue;
      incidence.items.push_back({node, circuit.entry_weight[entry]});
      polarity.items.push_back(circuit.entry_polarity[entry]);
    }
    incidence.close();
    polarity.close();
  }
  admittance.resize(impedance.size());
  added.largest_admittance =
      invert_impedance(&impedance[added.cells], &admittance[added.cells], added.size);
  impedance_blocks.push_back(added);
}

std::span<const Complex> Branches::row(const std::vector<Complex>& cells, Index branch) const {
  const ImpedanceBlock& own = block(branch);
  return std::span(cells).subspan(own.cells + (branch - own.first) * own.size, own.size);
}

bool Branches::negligible(Index branch) const {
  const auto tiny = [](Complex z) { return squared(z) < squared(kNegligible); };
  return std::ranges::all_of(z_row(branch), tiny);
}

bool Branches::ideal(Index branch) const {
  return std::ranges::all_of(row(impedance, branch), [](Complex z) { return z == 0.0; });
}

}  // namespace gridlens
