#pragma once

#include "gridlens/formulation/topology.hpp"
#include "gridlens/solvers/decoupled/combined_readings.hpp"
#include "gridlens/solvers/decoupled/mesh.hpp"

namespace gridlens {

/// One of the two linear problems that a network with no losses, shunts or ratios separates into.
///
/// A complex base rotates every impedance and power by its angle. In the active half a node's
/// variable is then its angle, and that of a branch current or coupled injection its P. In the
/// reactive half they are the logarithm of the magnitude, and Q. Powers are divided by the square
/// of the local voltage. Variables and equations are numbered as in the Layout.
struct Half {
  enum Side : std::uint8_t { kReactive, kActive };
  /// A branch of the Mesh, with the flow reading on each side. These are most of a step's work.
  struct Line {
    struct FlowReading {
      double weight = 0;
      double shunt = 0;
    };
    Index from;
    Index to;
    Complex ratio;
    Complex admittance;  // times the axis
    double susceptance;
    std::array<FlowReading, 2> flows = {};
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
  /// The admittance that keeps pivots regular beside a deferred current; see DeviceEquations.
  struct Surrogate {
    Index current;
    Index from;
    Index to;
    double admittance;
  };

  /// `rotation` is the base's unit phasor. `regularization` is the variance of what is unmetered.
  Half(Side which, const Topology& topology, const Mesh& mesh, const CombinedReadings& combined,
       Complex rotation, double regularization_in);

  /// This half's share of a power.
  [[nodiscard]] double of(Complex power) const { return dot(axis, power); }

  Side side;
  Complex axis;
  double regularization;
  std::vector<Line> lines;
  std::vector<std::pair<Index, Index>> metered_sides;  // the Mesh's side, and its function
  std::vector<double> shunt;                           // what each node draws at 1 pu
  std::vector<Coefficient> coefficients;  // the rest of A: branch currents and coupled injections
  std::vector<Surrogate> surrogates;
  std::vector<Index> unconstrained;  // the variables that have no equation, or none that binds them

  /// By equation: R, and what the matrix has for it. A *free* equation binds nothing.
  std::vector<double> variance;
  std::vector<double> step_variance;
  std::vector<std::uint8_t> free;
  std::vector<Index> regularized;  // the free ones whose regularization may be too small

  std::vector<Row> rows;  // the other measurement functions, with those of voltages first
  Index voltage_rows = 0;
  Lists<Slope> slopes;
  std::vector<Index> capped;

 private:
  [[nodiscard]] double reactance(Complex impedance) const;
  [[nodiscard]] double along_axis(Complex variances) const;
  void set_free(Index equation, double step);
  void add_nodes(const Topology& topology, const CombinedReadings& combined);
  void add_branch_currents(const Model& model);
  void add_breakers(const Topology& topology);
  void add_drop(const Model& model, Index k);
  void add_rows(const Topology& topology, const Mesh& mesh, const CombinedReadings& combined,
                bool powers);
  void add_slopes(const Model& model, const Mesh& mesh, Index reading);

  Complex rotation_;
  double least_variance_;  // of a power in the step
};

}  // namespace gridlens
