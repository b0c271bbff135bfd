#pragma once

#include "gridlens/formulation/layout.hpp"
#include "gridlens/sparse/large_vector.hpp"

namespace gridlens {

/// The constant part M of the equations: each node's current balance without its direct injections
/// or devices, and the voltage drop of each branch whose current is a variable. It is stored in
/// factored form for residuals, and as matrix blocks for the factorization.
class LinearNetwork {
 public:
  LinearNetwork(const Structure& structure, const Layout& layout);

  [[nodiscard]] NetworkView view() const;
  /// A(i, j) and A(j, i) of every block.
  [[nodiscard]] std::span<const Quad> jacobian() const { return jacobian_; }
  [[nodiscard]] Index largest_block() const { return largest_block_; }

 private:
  struct Forms {
    std::vector<Index> start{0};
    std::vector<Index> at;
    std::vector<Complex> weight;

    void reserve(Index forms, Index terms) {
      start.reserve(forms + 1);
      at.reserve(terms);
      weight.reserve(terms);
    }
    void push(Index variable, Complex value) {
      at.push_back(variable);
      weight.push_back(value);
    }
    void close() { start.push_back(count(at)); }
    [[nodiscard]] FormsView view() const;
  };

  struct Lines {
    std::vector<Index> ends;
    std::vector<Complex> admittance;
  };

  void add_line(const Branches& branches, const Layout& layout, const ImpedanceBlock& block);
  void add_block(const Branches& branches, const Layout& layout, const ImpedanceBlock& block);
  void add_impedance_blocks(const Structure& structure, const Layout& layout);
  void add_shunts(const Structure& structure, const Layout& layout);
  void add_currents(const Structure& structure, const Layout& layout);
  void stamp(const Layout& layout, Index equation, Index variable, Complex value);

  std::array<Lines, 3> lines_;
  std::vector<Index> block_size_;
  std::vector<Complex> admittance_;
  Forms incidence_;
  Forms shunts_;
  Forms currents_;
  std::vector<Index> current_variable_;
  LargeVector<Quad> jacobian_;
  Index largest_block_ = 0;
};

}  // namespace gridlens
