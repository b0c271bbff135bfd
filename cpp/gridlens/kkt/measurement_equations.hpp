#pragma once

#include <vector>

#include "gridlens/formulation/topology.hpp"
#include "gridlens/kkt/step.hpp"

namespace gridlens {

/// The measurement functions' share of a Newton step.
///
/// Each row keeps a multiplier y, with the equation h(x) - z = variance y. Eliminating it adds
/// H' W H to G. Carrying y keeps a step on old factors sound whatever the weights, and lets W be
/// capped for exact and very fine readings without changing the solution.
class MeasurementEquations {
 public:
  /// A current must be this many sigmas from zero for its angle to be read in polar form.
  static constexpr double kClearOfZero = 5;

  using Function = MeasurementFunctions::Function;
  using Operands = MeasurementFunctions::Operands;

  struct Row {
    Complex axis;   // linear: the direction read. Angle: the direction of the reading.
    Complex slope;  // dh = slope . dq, when last linearized
    double target = 0;
    double variance = 0;
    double shift = 0;
    double weight = 0;
    double multiplier = 0;
    double defect = 0;     // h - z - variance y
    double shortfall = 0;  // the reading less the target
    RowForm form = RowForm::unused;

    [[nodiscard]] bool is_near_zero() const {
      return squared(target) <= squared(kClearOfZero) * variance + squared(kNegligiblePhasor);
    }
  };

  /// Both must outlive this.
  MeasurementEquations(const Model& model, const Topology& topology);
  void set_topology(const Topology& topology) { topology_ = &topology; }

  /// The step variance of the injections' currents.
  void set_regularization(double regularization) { regularization_ = regularization; }
  /// Sets each row's form for this stage. Returns whether some row is not in its final form.
  bool load(const Snapshot& snapshot, Stage stage, const State& state);

  /// Subtracts the gradient from the right-hand side, and adds to a matrix that is new unless
  /// `blocks` is null.
  void assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks);
  void advance(const Quad* step, double length);
  /// Takes new targets and variances for the limits alone, and keeps the multipliers.
  void load_limits(const Snapshot& snapshot);
  /// Writes what each limited power would be after the step, or with none what it is.
  void limited_powers(const State& state, const Quad* step, std::span<double> powers) const;
  void forget_multipliers() {
    for (Row& row : rows_) row.multiplier = 0;
  }

  [[nodiscard]] Fit fit(const State& state) const;

  [[nodiscard]] std::span<const Row> rows() const { return rows_; }
  [[nodiscard]] std::span<const Operands> frozen_terms() const { return frozen_; }

  /// Whether some flow's magnitude has no angle to go with it.
  [[nodiscard]] bool has_lone_ammeters() const { return lone_ammeters_; }
  /// Whether some row's axis turns with a voltage from step to step.
  [[nodiscard]] bool has_followers() const { return !followers_.empty(); }

  [[nodiscard]] bool has_lags() const { return !lag_of_.empty(); }
  /// Whether the rows' derivatives are free of their values.
  [[nodiscard]] bool has_plain_slopes() const { return plain_slopes_; }
  /// Takes new values for such rows, and keeps all else. False if they are no longer such.
  bool retarget(const Snapshot& snapshot);

  /// Takes new variances and shifts, and keeps each row's form and multiplier.
  void reload(const Snapshot& snapshot);
  /// Writes each reading's estimate less its value after the step, or with none as it is.
  void residuals(const State& state, const Quad* step, std::span<double> residuals) const;

  /// These are as in InjectionEquations. The scores are those after the step.
  void variances(const State& state, const Block* inverse, std::span<double> of_scores,
                 std::span<double> of_estimates) const;
  void scores(const Quad* step, std::span<double> scores) const;
  void perturb(const Perturbation& by, Quad* rhs);
  void shifts(const Quad* step, std::span<double> shifts) const;

 private:
  struct Value {
    double residual;
    Complex slope;
  };
  /// An ammeter's row in rectangular form, whose direction is `turn` from a power measurement
  /// function's voltage.
  struct Follower {
    Index row;
    Index function;
    Complex turn;
  };

  static double next_multiplier(const Row& row, Complex change) {
    return row.multiplier + row.weight * (dot(row.slope, change) + row.defect);
  }
  /// Whether the row is of something that no step can change.
  static bool is_stuck(const Row& row) {
    return row.weight == 0 && row.form != RowForm::unused && row.variance > 0;
  }
  static Value evaluate(const Row& row, Complex q);
  std::span<Row> rows_of(const Function& function) {
    return {rows_.data() + function.first_row, rows_.data() + function.end_row};
  }
  [[nodiscard]] Kind kind_of(Index row) const {
    return model_->structure.readings.kind[model_->functions.row_reading[row]];
  }
  void list_staged_functions();
  [[nodiscard]] Complex voltage_direction(Index function, const State& state) const;
  bool load_staged(Index m, Stage stage, const State& state);
  bool load_phasor(Index m, Index angled, Stage stage, const State& state);
  template <bool fresh>
  void assemble_all(const State& state, bool full_hessian, Quad* rhs, Block* blocks);
  Tile linearize(const Function& function, Row& row, const Value& value, Complex q,
                 bool full_hessian) const;
  void add_term_curvature(const Function& function, const Quad* state, Complex force,
                          Block* blocks);
  [[nodiscard]] Complex change(const Function& function, const Quad* step) const;
  /// Of a row's reading by its measurement function's q when last linearized, even if the reading
  /// is missing.
  [[nodiscard]] Complex slope_of(const Function& function, Index row) const;
  /// These take the terms from `first` up to `end`.
  void differentiate(const Function& function, Index first, Index end);
  void add_gain(const Function& function, Index first, Index end, const Tile& weight,
                Block* blocks);

  const Model* model_;
  const Topology* topology_;
  double finest_;  // the least variance that the step gives a row of unit size
  double regularization_ = 0;
  bool lone_ammeters_ = false;
  bool plain_slopes_ = false;
  std::vector<Row> rows_;
  std::vector<std::pair<Index, Index>> limits_;  // each one's measurement function and row
  std::vector<Index> staged_;  // the functions with a row that cannot join at once
  /// By function, if any power's angle is read: the function of that at an ammeter's terminal.
  std::vector<Index> lag_of_;
  std::vector<Follower> followers_;
  std::vector<Operands> frozen_;  // each term's, when last linearized
  std::vector<Operands> operands_;
  std::vector<Tile> derivative_;  // of q, by each variable of one measurement function's support
};

}  // namespace gridlens
