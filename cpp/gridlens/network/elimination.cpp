// Makes a Reduction: first the stubs go, from their ends inwards, and then the chains.

#include <Eigen/LU>

#include "gridlens/network/plain_lines.hpp"

namespace gridlens {
namespace {

constexpr double kLeastEliminated = 0.1;  // of the nodes: fewer do not repay a second model
// Both are relative to the impedance. Unlike lines with charging between them make an asymmetric
// one, which no impedance block can hold, and a chain near resonance makes a small one.
constexpr double kMostAsymmetry = 1e-12;
constexpr double kMostCharging = 0.1;

Index opposite(Index end) { return end % 2 == 0 ? end + 1 : end - 1; }

template <int n>
using Square = Eigen::Matrix<Complex, n, n, Eigen::RowMajor>;
template <int n>
using SquareAt = Eigen::Map<Square<n>>;

template <int n>
Square<n> symmetric(const Square<n>& matrix) {
  return 0.5 * (matrix + matrix.transpose());
}

}  // namespace

// An *end* is twice the number of a line, plus 1 for its second end.
class Elimination {
 public:
  Elimination(PerUnitCircuit& circuit, Reduction::Kept kept, Reduction& made)
      : circuit_(circuit),
        made_(made),
        lines_(circuit, std::move(kept)),
        given_terminals_(lines_.terminals),
        given_cells_(lines_.cells),
        states_(lines_.all.size()),
        nodes_(circuit.node_count()) {
    for (Index end = 0; end < 2 * count(lines_.all); ++end) connect(end, 1);
  }

  void run() {
    std::vector<Index> pending;
    for (Index first = 0; first < 2 * count(lines_.all); ++first) {
      for (pending.assign(1, first); !pending.empty();) {
        const Index end = pending.back();
        pending.pop_back();
        if (!is_free(end, 1) || !eliminate(end, kNone)) continue;
        for (const Index terminal : terminals(opposite(end))) {
          if (node_at(terminal).degree == 1) pending.push_back(node_at(terminal).end_besides());
        }
      }
    }
    for (Index end = 0; end < 2 * count(lines_.all); ++end) {
      while (is_free(end, 2) && eliminate(end, node_at(terminals(end)[0]).end_besides(end))) {
      }
    }
    if (count(made_.conductors_) < kLeastEliminated * circuit_.node_count()) {
      made_ = {};
      return;
    }
    keep_given_lines();
    rewrite_branches();
    rewrite_shunts();
  }

 private:
  using Order = std::array<Index, Reduction::kMostConductors>;
  struct Node {
    Index degree = 0;
    std::int64_t end_sum = 0;  // of those at the node
    Index stubs = 0;           // that left a shunt here
    Index first_stub = kNone;  // the near end of one whose first conductor this is

    /// The one end here, or of two the one that is not `known`.
    [[nodiscard]] Index end_besides(Index known = 0) const {
      return static_cast<Index>(end_sum - known);
    }
  };
  struct LineState {
    bool changed = false;
    Index dead_end = kNone;  // if the line is gone
    bool has_shunt = false;  // a stub's, at its other end
    Index next_stub = kNone;
  };

  [[nodiscard]] const PlainLines::Line& line(Index end) const { return lines_.all[end / 2]; }
  std::span<Index> terminals(Index end) { return lines_.terminals_at(line(end), end % 2); }
  Complex* shunt(Index end) { return lines_.shunt(line(end), end % 2); }
  [[nodiscard]] Index node_of(Index terminal) const { return circuit_.terminal_node[terminal]; }
  Node& node_at(Index terminal) { return nodes_[node_of(terminal)]; }

  void connect(Index end, Index change) {
    for (const Index terminal : terminals(end)) {
      node_at(terminal).degree += change;
      node_at(terminal).end_sum += std::int64_t{change} * end;
    }
  }

  // Whether every node at this end may go, and has the same lines, so many of them.
  bool is_free(Index end, Index degree) {
    if (states_[end / 2].dead_end != kNone) return false;
    const std::int64_t sum = node_at(terminals(end)[0]).end_sum;
    return std::ranges::all_of(terminals(end), [&](Index terminal) {
      const Node& node = node_at(terminal);
      return lines_.fixed[node_of(terminal)] == 0 && node.degree == degree && node.end_sum == sum;
    });
  }

  // The conductor of `bus` that each of `other` is on, or kNone.
  Order places_in(Index bus, Index other) {
    Order order{};
    const std::span<Index> own = terminals(bus);
    for (Index k = 0; k < line(other).size; ++k) {
      const auto same = [&](Index at) { return node_of(at) == node_of(terminals(other)[k]); };
      const auto found = std::ranges::find_if(own, same);
      order[k] = found == own.end() ? kNone : static_cast<Index>(found - own.begin());
    }
    return order;
  }

  template <int n>
  static void add_in_order(const Complex* cells, Index size, const Order& order, Square<n>& sum) {
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) sum(order[i], order[j]) += cells[i * size + j];
    }
  }

  template <class Use>
  void for_each_stub(Index end, Use use) {
    for (const Index terminal : terminals(end)) {
      for (Index at = node_at(terminal).first_stub; at != kNone; at = states_[at / 2].next_stub)
        use(at);
    }
  }

  // Adds the shunts that stubs left at this end. False if one of them reaches beyond it.
  template <int n>
  bool add_stubs(Index end, Square<n>& sum) {
    Index left = 0;
    bool within = true;
    for (const Index terminal : terminals(end)) left += node_at(terminal).stubs;
    for_each_stub(end, [&](Index stub) {
      const Order order = places_in(end, stub);
      within = within && std::ranges::count(order, kNone) == 0;
      if (within) add_in_order<n>(shunt(stub), line(stub).size, order, sum);
      left -= line(stub).size;
    });
    return within && left == 0;
  }

  // Eliminates the bus at this end, which also has the end `other` unless that is kNone.
  bool eliminate(Index end, Index other) {
    const Index size = line(end).size;
    if (size == 1) return other == kNone ? cut<1>(end) : join<1>(end, other);
    if (size == 2) return other == kNone ? cut<2>(end) : join<2>(end, other);
    if (size == 3) return other == kNone ? cut<3>(end) : join<3>(end, other);
    return other == kNone ? cut<4>(end) : join<4>(end, other);
  }

  // With Y at its end, a stub draws Y inverse(1 + Z Y) times the voltage at its start.
  template <int n>
  bool cut(Index end) {
    const Square<n> z = SquareAt<n>(lines_.impedance(line(end)));
    Square<n> y = SquareAt<n>(shunt(end));
    if (!add_stubs<n>(end, y)) return false;
    const Square<n> charging = z * y;
    if (!(charging.squaredNorm() < squared(kMostCharging))) return false;
    const Square<n> drawn = symmetric<n>(y * (Square<n>::Identity() + charging).inverse());
    const Index near = opposite(end);
    for (Index i = 0; i < n; ++i) {
      const Index own = terminals(end)[i], start = terminals(near)[i];
      made_.conductors_.push_back({node_of(own), node_of(start), kNone, start, {own, own}});
    }
    record<n>(end, z * drawn);
    SquareAt<n>(shunt(near)) += drawn;
    remove(end);
    LineState& state = states_[end / 2];
    state.has_shunt = SquareAt<n>(shunt(near)).squaredNorm() > 0;
    if (!state.has_shunt) return true;
    for (const Index terminal : terminals(near)) ++node_at(terminal).stubs;
    state.next_stub = std::exchange(node_at(terminals(near)[0]).first_stub, near);
    return true;
  }

  // With Y between them, two lines are one of Z = Z1 + Z2 + Z1 Y Z2. Its first end takes the shunt
  // inverse(Z) Z2 Y, and its second inverse(Z) Z1 Y.
  template <int n>
  bool join(Index end, Index other) {
    if (line(other).size != n || std::ranges::any_of(terminals(opposite(other)), [&](Index far) {
          return std::ranges::any_of(terminals(opposite(end)),
                                     [&](Index near) { return node_of(near) == node_of(far); });
        }))
      return false;
    const Order order = places_in(end, other);
    const Square<n> first = SquareAt<n>(lines_.impedance(line(end)));
    Square<n> y = SquareAt<n>(shunt(end)), second = Square<n>::Zero(), beyond = second;
    if (!add_stubs<n>(end, y)) return false;
    add_in_order<n>(shunt(other), n, order, y);
    add_in_order<n>(lines_.impedance(line(other)), n, order, second);
    add_in_order<n>(shunt(opposite(other)), n, order, beyond);
    const Square<n> first_y = first * y, second_y = second * y;
    const Square<n> z = first + second + first_y * second;
    const double size = z.squaredNorm();
    const bool sound = (z - z.transpose()).squaredNorm() <= squared(kMostAsymmetry) * size &&
                       (first_y + second_y).squaredNorm() < squared(kMostCharging) &&
                       size > std::max(first.squaredNorm(), second.squaredNorm());
    if (!sound) return false;
    const Square<n> inverse = z.inverse();
    const Square<n> near_shunt = inverse * second_y;

    Order far{};
    const std::size_t bus = made_.conductors_.size();
    made_.conductors_.resize(bus + n);
    for (Index k = 0; k < n; ++k) {
      const Index i = order[k], own = terminals(end)[i], start = terminals(opposite(end))[i];
      far[i] = terminals(opposite(other))[k];
      made_.conductors_[bus + i] = {
          node_of(own), node_of(start), node_of(far[i]), start, {own, terminals(other)[k]}};
    }
    record<n>(end, first * near_shunt);
    append<n>(first * inverse);
    SquareAt<n>(lines_.impedance(line(end))) = symmetric<n>(z);
    SquareAt<n>(shunt(opposite(end))) += symmetric<n>(near_shunt);
    SquareAt<n>(shunt(end)) = beyond + symmetric<n>(inverse * first_y);
    remove(other);
    connect(end, -1);
    std::copy_n(far.begin(), n, terminals(end).begin());
    connect(end, 1);
    return true;
  }

  template <int n>
  void append(const Square<n>& matrix) {
    made_.bus_cells_.insert(made_.bus_cells_.end(), matrix.data(), matrix.data() + matrix.size());
  }

  template <int n>
  void record(Index end, const Square<n>& drop) {
    made_.bus_sizes_.push_back(n);
    append<n>(drop);
    states_[end / 2].changed = true;
    for_each_stub(end, [&](Index stub) { states_[stub / 2].has_shunt = false; });
  }

  void remove(Index dead_end) {
    states_[dead_end / 2].changed = true;
    states_[dead_end / 2].dead_end = dead_end;
    connect(dead_end, -1);
    connect(opposite(dead_end), -1);
  }

  void keep_given_lines() {
    for (Index k = 0; k < count(lines_.all); ++k) {
      const PlainLines::Line& own = lines_.all[k];
      if (!states_[k].changed) continue;
      made_.lines_.push_back({own.size, own.first, own.cells});
      std::copy_n(&lines_.admittances[own.cells / 3], own.size * own.size,
                  &given_cells_[own.cells]);
    }
    made_.line_terminals_ = std::move(given_terminals_);
    made_.line_cells_ = std::move(given_cells_);
  }

  // A line that is gone has both of its ends on dead nodes.
  void rewrite_branches() {
    for (const Reduction::Conductor& each : made_.conductors_) circuit_.island[each.node] = kNone;
    for (Index end = 0; end < 2 * count(lines_.all); ++end) {
      const LineState& state = states_[end / 2];
      if (!state.changed) continue;
      const PlainLines::Line& own = line(end);
      const std::span<Index> now = terminals(state.dead_end == kNone ? end : state.dead_end);
      for (Index i = 0; i < own.size; ++i)
        circuit_.entry_terminal[lines_.entries[own.first_branch + i][end % 2]] = now[i];
      std::copy_n(lines_.impedance(own), own.size * own.size, &circuit_.impedance[own.given_cells]);
    }
  }

  // The changed lines' entries of Y make room for the new ones, so that no other entry moves.
  void rewrite_shunts() {
    std::vector<Index> vacant;
    for (Index k = count(circuit_.shunt_row); k-- > 0;) {
      const Index owner = lines_.of_terminal[circuit_.shunt_row[k]];
      if (owner == kNone || !states_[owner].changed) continue;
      circuit_.shunt_value[k] = 0;
      vacant.push_back(k);
    }
    const auto add = [&](Index row, Index column, Complex value) {
      if (vacant.empty()) {
        vacant.push_back(count(circuit_.shunt_row));
        circuit_.shunt_row.emplace_back();
        circuit_.shunt_column.emplace_back();
        circuit_.shunt_value.emplace_back();
      }
      circuit_.shunt_row[vacant.back()] = row;
      circuit_.shunt_column[vacant.back()] = column;
      circuit_.shunt_value[vacant.back()] = value;
      vacant.pop_back();
    };
    for (Index end = 0; end < 2 * count(lines_.all); ++end) {
      const LineState& state = states_[end / 2];
      const bool stays = state.dead_end == kNone || (state.has_shunt && state.dead_end != end);
      if (!state.changed || !stays) continue;
      const Complex* value = shunt(end);
      for (const Index row : terminals(end)) {
        for (const Index column : terminals(end)) {
          if (*value != 0.0) add(row, column, *value);
          ++value;
        }
      }
    }
  }

  PerUnitCircuit& circuit_;
  Reduction& made_;
  PlainLines lines_;
  std::vector<Index> given_terminals_;
  std::vector<Complex> given_cells_;
  std::vector<LineState> states_;
  std::vector<Node> nodes_;
};

Reduction::Reduction(PerUnitCircuit& circuit, Kept kept) {
  Elimination(circuit, std::move(kept), *this).run();
}

}  // namespace gridlens
