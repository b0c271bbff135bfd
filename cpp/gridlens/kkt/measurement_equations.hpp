#pragma once

#include "gridlens/formulation/topology.hpp"
#include "gridlens/kkt/step.hpp"

namespace gridlens {

/// The measurement functions' terms in the KKT system.
///
/// Each row keeps a multiplier y, with the equation h(x) - z = variance y. Eliminating it adds
/// H' W H to G. Carrying y keeps a step on a reused factorization valid whatever the weights, and
/// lets W be capped for exact and very precise readings without changing the solution.
class MeasurementEquations {
 public:
  /// A current must be this many sigmas from zero for its angle to be read in polar form.
  static constexpr double kClearOfZero = 5;

  using Function = MeasurementFunctions::Function;
  using Operands = MeasurementFunctions::Operands;

  struct Row {
    Complex axis;       // the direction read. Of an angle: the direction of the reading.
    Complex slope;      // dh = slope . dq, when last linearized
    double target = 0;  // of a power factor: the size below which its power is noise
    double variance = 0;
    double shift = 0;
    double weight = 0;
    double multiplier = 0;
    double mismatch = 0;  // h - z - variance y
    double clipped = 0;   // the negative value of a magnitude whose target is zero
    RowForm form = RowForm::unused;

    [[nodiscard]] bool is_near_zero() const {
      return squared(target) <= squared(kClearOfZero) * variance + squared(kNegligiblePhasor);
    }
  };

  /// A row at the start of a trial step.
  struct TrialRow {
    double residual;
    double multiplier;
    double gradient;       // of half the merit, by the row's estimate
    double change;         // of that estimate in the whole step, to first order
    double predicted = 0;  // the residual that the linearization expects at the trial point
  };

  /// Both must outlive this.
  MeasurementEquations(const Model& model, const Topology& topology);
  void set_topology(const Topology& topology) { topology_ = &topology; }

  /// The step variance of the injections' currents.
  void set_regularization(double regularization) { regularization_ = regularization; }
  void set_safeguards(const Safeguards& safeguards) { safeguarded_ = safeguards.on; }
  /// Sets each row's form for this stage. Returns whether some row is not in its final form.
  bool load(const Snapshot& snapshot, Stage stage, const State& state);

  /// Subtracts the gradient from the right-hand side, and adds to a matrix that is new unless
  /// `blocks` is null. Returns how well the state meets the rows.
  Fit assemble(const State& state, Matrix matrix, Quad* rhs, Block* blocks);
  void advance(const Quad* step, double length);
  /// Takes new targets and variances for the limits alone, and keeps the multipliers.
  void load_limits(const Snapshot& snapshot);
  /// Writes what each limited power would be after the step, or what it is if `step` is null.
  void limited_powers(const State& state, const Quad* step, std::span<double> powers) const;
  void forget_multipliers() {
    for (Row& row : rows_) row.multiplier = 0;
  }

  [[nodiscard]] Fit fit(const State& state) const;

  /// How far a step moves a function's quantity, as last linearized.
  [[nodiscard]] Complex change(const Function& function, const Quad* step) const;

  /// Saves the rows, and returns half the merit's derivative along the step.
  double begin_trial(const State& state, const Quad* step, std::vector<TrialRow>& trial) const;
  void set_trial_length(double length, std::span<TrialRow> trial);
  /// Returns the change of the merit, and adds to the right-hand side of the next correction.
  double evaluate_trial(const State& state, std::span<const TrialRow> trial, Quad* rhs);
  void correct_trial(const Quad* correction, std::span<TrialRow> trial);
  void undo_trial(std::size_t r, const TrialRow& trial) { rows_[r].multiplier = trial.multiplier; }

  [[nodiscard]] std::span<const Row> rows() const { return rows_; }
  [[nodiscard]] std::span<const Operands> linearization_point() const { return linearized_; }

  /// Whether some flow's magnitude has no angle to go with it.
  [[nodiscard]] bool has_unpaired_ammeters() const { return unpaired_ammeters_; }
  /// Whether some power factor will take a size or a direction from the state when this stage ends.
  [[nodiscard]] bool power_factors_wait() const { return power_factors_wait_; }
  /// Whether some row's axis rotates with a voltage from step to step.
  [[nodiscard]] bool has_rotating_rows() const { return !rotating_rows_.empty(); }

  /// Whether the angle of some terminal's power is read.
  [[nodiscard]] bool has_lags() const { return !lag_of_.empty(); }
  /// The derivative of a row by q at the linearization point, even if its reading is missing.
  [[nodiscard]] Complex slope_of(const Function& function, Index row) const;
  /// Whether the rows' derivatives do not depend on the readings' values.
  [[nodiscard]] bool has_fixed_slopes() const { return fixed_slopes_; }
  /// Takes new values for such rows, and keeps all else. False if the derivatives now depend on
  /// them.
  bool retarget(const Snapshot& snapshot);

  /// Takes new variances and shifts, and keeps each row's form and multiplier.
  void reload(const Snapshot& snapshot);
  /// Writes each reading's estimate less its value after the step, or now if `step` is null.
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
  /// What a function's rows add to the KKT system, by its quantity q.
  struct RowSums {
    Complex gradient;    // from the multipliers; it takes the present Jacobian
    Complex correction;  // from the mismatches; it takes the Jacobian that was factored
    Tile weight;
  };
  /// An ammeter's row in rectangular form, whose axis is `rotation` times the direction of the
  /// voltage in a power's function.
  struct RotatingRow {
    Index row;
    Index function;
    Complex rotation;
  };
  /// The functions of a power whose power factor is read, and of the current there or kNone.
  struct PowerFactorSite {
    Index power;
    Index current;
    Complex rated;  // what its loads draw, or zero if that gives no direction
  };

  static double next_multiplier(const Row& row, Complex change) {
    return row.multiplier + row.weight * (dot(row.slope, change) + row.mismatch);
  }
  /// Whether the row is of something that no step can change.
  static bool is_constant(const Row& row) {
    return row.weight == 0 && row.form != RowForm::unused && row.variance > 0;
  }
  static double residual_after(const Row& row, Complex change) {
    return row.shift +
           (is_constant(row) ? row.mismatch : row.variance * next_multiplier(row, change));
  }
  static Value evaluate(const Row& row, Complex q) {
    if (row.form == RowForm::linear) return {dot(row.axis, q) - row.target, row.axis};
    if (row.form == RowForm::unused) return {0, 0};
    if (row.form == RowForm::power_factor) [[unlikely]] {
      const double inverse = 1 / std::sqrt(squared(q) + squared(row.target));
      const double residual = dot(row.axis, q) * inverse;
      return {residual, (row.axis - residual * inverse * q) * inverse};
    }
    const double size = std::sqrt(squared(q));
    const Complex unit = size > kNegligiblePhasor ? q * (1 / size) : 0;
    if (row.form == RowForm::magnitude) return {size - row.target, unit};
    if (size <= kNegligiblePhasor) return {0, 0};
    return {std::arg(q * std::conj(row.axis)), times_j(unit) / size};
  }
  static void add_to_fit(const Function& function, const Row& row, const Value& value, Fit& fit);
  std::span<Row> rows_of(const Function& function) {
    return {rows_.data() + function.first_row, rows_.data() + function.end_row};
  }
  [[nodiscard]] Index reading_of(Index row) const { return functions_->row_reading[row]; }
  [[nodiscard]] Kind kind_of(Index row) const { return structure_->readings.kind[reading_of(row)]; }
  void list_staged_functions();
  [[nodiscard]] Complex voltage_direction(Index function, const State& state) const;
  bool load_staged(Index m, Stage stage, const State& state);
  bool load_phasor(Index m, Index partner, Stage stage, const State& state);
  void list_power_factors();
  template <class Use>
  void for_each_partner(const PowerFactorSite& at, Use use);
  bool load_power_factors(Stage stage, const State& state);
  bool load_power_factor(const PowerFactorSite& at, Stage stage, const State& state,
                         double largest);
  bool direct_magnitudes(const PowerFactorSite& at, Complex along, Stage stage, const State& state);
  bool load_idle(const PowerFactorSite& at, Stage stage, Complex q);
  template <bool fresh>
  RowSums assemble_rows(const Function& function, Complex q, bool full_hessian, Fit& fit);
  template <bool fresh>
  Fit assemble_all(const State& state, bool full_hessian, Quad* rhs, Block* blocks);
  Tile linearize(const Function& function, Row& row, const Value& value, Complex q,
                 bool full_hessian) const;
  void add_term_curvature(const Function& function, const Quad* state, Complex gradient,
                          Block* blocks);
  /// Adds to a right-hand side the derivative of gradient . q by function m's variables.
  void add_gradient(Index m, Complex gradient, Quad* rhs);
  /// These take the terms from `first` up to `end`.
  void differentiate(const Function& function, Index first, Index end);
  void add_gain(const Function& function, Index first, Index end, const Tile& weight,
                Block* blocks);

  const Structure* structure_;
  const MeasurementFunctions* functions_;
  const Topology* topology_;
  double least_variance_;  // the least variance that the step gives a row of unit size
  double regularization_ = 0;
  bool unpaired_ammeters_ = false;
  bool power_factors_wait_ = false;
  bool fixed_slopes_ = false;
  bool safeguarded_ = false;
  std::vector<Row> rows_;
  std::vector<std::pair<Index, Index>> limits_;  // each one's function and row
  std::vector<Index> staged_;  // the functions with a row that cannot join at once
  /// By function, if any power's angle is read: the function of that at an ammeter's terminal.
  std::vector<Index> lag_of_;
  std::vector<PowerFactorSite> power_factors_;
  std::vector<RotatingRow> rotating_rows_;
  std::vector<Operands> linearized_;  // each term's, when last linearized
  std::vector<Operands> operands_;
  std::vector<Tile> derivative_;  // of q, by each variable of one measurement function's support
};

/// The 2x2 covariance of a measurement function's complex quantity, from the selected inverse.
class FunctionCovariance {
 public:
  /// Sized for these measurement functions, so that using it allocates nothing.
  explicit FunctionCovariance(const MeasurementFunctions& functions)
      : derivative_(functions.widest_support) {}

  Tile of(const MeasurementFunctions& functions, const MeasurementFunctions::Function& function,
          const Quad* state, const Block* inverse);

 private:
  std::vector<Tile> derivative_;
};

/// The variance of one part of a quantity q that has this covariance. A negative one is rounding
/// error, whose size is then the most that can be said: it is never taken for zero.
double part_variance(const Tile& covariance, Complex q, const PartTraits& part);

}  // namespace gridlens
