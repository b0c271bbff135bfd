#pragma once

#include <array>
#include <cstdint>
#include <utility>
#include <vector>

#include "gridlens/formulation/topology.hpp"
#include "gridlens/solvers/decoupled/combined_readings.hpp"
#include "gridlens/solvers/decoupled/mesh.hpp"

namespace gridlens {

/// One of the two linear problems that a network with no losses, shunts or ratios falls into.
///
/// A complex base turns every impedance and power by its angle. In the active half a node's
/// variable is then its angle, and that of a branch-current variable or coupled injection its P. In
/// the reactive half they are the logarithm of the magnitude, and Q. Powers count over the square
/// of the voltage where they are. Variables and equations are numbered as in the Layout.
struct Half {
  enum Side : std::uint8_t { kReactive, kActive };
  /// A branch of the Mesh, with the measurement functions that read nothing else. They are most of
  /// the work.
  struct Line {
    struct End {
      double weight = 0;
      double shunt = 0;
    };
    Index from;
    Index to;
    Complex ratio;
    Complex admittance;  // times the axis
    double susceptance;
    std::array<End, 2> ends = {};
  };
  struct Coefficient {
    Index equation;
    Index variable;
    double value;
  };
  struct Slope {
    Index at;
    double value;
  };
  struct Row {
    Index function;
    Index node;  // a variable
    double variance;
    double weight;  // capped, as in MeasurementEquations
  };
  /// The admittance that keeps pivots regular beside a deferred branch-current variable; see
  /// DeviceEquations.
  struct StandIn {
    Index branch_current;
    Index from;
    Index to;
    double admittance;
  };

  /// `turn` is the base over its size. `regularization` is the variance that limits the step of
  /// whatever is unmetered.
  Half(Side which, const Topology& topology, const Mesh& mesh, const CombinedReadings& combined,
       Complex turn, double regularization_in);

  /// This half's share of a power.
  [[nodiscard]] double of(Complex power) const { return dot(axis, power); }

  Side side;
  Complex axis;
  double regularization;
  std::vector<Line> lines;
  std::vector<std::pair<Index, Index>>
      metered_sides;          // as the Mesh numbers them, and the measurement function
  std::vector<double> shunt;  // what each node draws at 1 pu
  std::vector<Coefficient>
      coefficients;  // the rest of A: those of branch-current variables and coupled injections
  std::vector<StandIn> stand_ins;
  std::vector<Index> unconstrained;  // the variables that have no equation, or none that binds them

  /// By equation: R, and what the matrix has for it. A *free* equation binds nothing.
  std::vector<double> variance;
  std::vector<double> step_variance;
  std::vector<std::uint8_t> free;
  std::vector<Index> held_back;  // the free ones whose step variance may be too small

  std::vector<Row> rows;  // the other measurement functions, with those of voltages first
  Index voltage_rows = 0;
  Lists<Slope> slopes;
  std::vector<Index> capped;

 private:
  [[nodiscard]] double reactance(Complex impedance) const;
  [[nodiscard]] double turned(Complex variances) const;
  void set_free(Index equation, double step);
  void add_nodes(const Topology& topology, const CombinedReadings& combined);
  void add_branch_currents(const Model& model);
  void add_breakers(const Topology& topology);
  void add_drop(const Model& model, Index branch_current);
  void add_rows(const Topology& topology, const Mesh& mesh, const CombinedReadings& combined,
                bool powers);
  void add_slopes(const Model& model, const Mesh& mesh, Index reading);

  Complex turn_;
  double least_variance_;  // of a power in the step
};

}  // namespace gridlens
