#include <algorithm>

#include "check.hpp"
#include "gridlens/estimation/flows.hpp"
#include "sample.hpp"

namespace testing {
namespace {

constexpr double kPerturbation = 1e-6;

State perturbed(State state, const std::vector<Quad>& direction, double by) {
  for (std::size_t k = 0; k < direction.size(); ++k) {
    state.variables[k].value += by * direction[k].value;
    state.variables[k].multiplier += by * direction[k].multiplier;
  }
  return state;
}

// A solved sample with every kind of reading, and a random direction to move it in.
struct Point {
  explicit Point(unsigned seed) : sample(seed, 14) {
    sample.meter_injections();
    sample.meter_everything();
    sample.meter_power_factors();
    model = sample.model();
    values = sample.noisy(sample.true_values());
    Estimator estimator(model);
    check(estimator.solve(values, {}, {}).status == Status::converged);
    state = estimator.state();
    direction.resize(state.variables.size());
    for (Quad& x : direction) x = {any(), 0};
    snapshot = {values, sample.readings.sigma};
    for (double& sigma : snapshot.variance) sigma *= sigma;
    snapshot.value.resize(model->structure.readings.size());
    snapshot.variance.resize(snapshot.value.size(), kInfinity);
    snapshot.shift.resize(snapshot.value.size());
  }

  Complex any() { return {sample.uniform(-1, 1), sample.uniform(-1, 1)}; }

  // The derivative of half the objective along the direction.
  double slope_of(MeasurementEquations& equations) const {
    std::vector<Quad> rhs(direction.size());
    LargeVector<Block> blocks(model->layout.pattern.block_count());
    equations.assemble(state, Matrix::gauss_newton, rhs.data(), blocks.data());
    double slope = 0;
    for (std::size_t k = 0; k < rhs.size(); ++k) slope -= dot(rhs[k].value, direction[k].value);
    return slope;
  }

  // The matrix times the direction, from blocks that are not factored.
  [[nodiscard]] std::vector<Quad> times_direction(const LargeVector<Block>& blocks) const {
    const Pattern& pattern = model->layout.pattern;
    const PatternView view = pattern.view();
    std::vector<Quad> product(direction.size());
    const auto add = [&](Index i, Index j) {
      product[i].value += pattern.gain(i, j).read(blocks.data()) * direction[j].value;
      product[i].multiplier += pattern.jacobian(i, j).read(blocks.data()) * direction[j].value;
    };
    for (Index i = 0; i < view.size; ++i) {
      for (Index block = view.start[i]; block < view.start[i + 1]; ++block) {
        add(i, view.column[block]);
        if (view.column[block] != i) add(view.column[block], i);
      }
    }
    return product;
  }

  Sample sample;
  std::shared_ptr<const Model> model;
  std::vector<double> values;
  State state;
  std::vector<Quad> direction;
  Snapshot snapshot;
};

// With one reading present, the gradient is its derivative times residual over variance.
TEST(every_kind_of_reading_has_the_derivative_of_its_value) {
  for (unsigned seed = 0; seed < 4; ++seed) {
    const Point point(seed);
    const Model& model = *point.model;
    const auto readings_at = [&](double by) {
      return Flows(model, perturbed(point.state, point.direction, by), ObservabilityResult{})
          .readings();
    };
    const auto here = readings_at(0);
    const auto above = readings_at(kPerturbation * 1e-2);
    const auto below = readings_at(-kPerturbation * 1e-2);
    Index checked = 0;
    for (const Index reading : model.functions.row_reading) {
      if (reading >= model.structure.given_count) continue;
      if (model.structure.readings.kind[reading].is_power_factor()) continue;  // tested next
      Snapshot alone{point.snapshot.value, std::vector(point.snapshot.value.size(), kInfinity)};
      alone.value[reading] = here[reading] - 1e-3;
      alone.variance[reading] = 1e-3;
      const Topology topology(model);
      MeasurementEquations equations(model, topology);
      equations.load(alone, Stage::exact, point.state);
      const double slope = point.slope_of(equations);
      const double difference = (above[reading] - below[reading]) / (2e-2 * kPerturbation);
      check_near(slope, difference, 1e-5 * (1 + std::abs(difference)));
      ++checked;
    }
    check(checked > 35);
  }
}

// Its row is not linear in its value, so the gradient is checked against the objective.
TEST(a_power_factor_has_the_gradient_of_its_objective) {
  for (unsigned seed = 0; seed < 4; ++seed) {
    const Point point(seed);
    const Model& model = *point.model;
    Snapshot alone = point.snapshot;
    for (Index k = 0; k < model.structure.given_count; ++k) {
      if (!model.structure.readings.kind[k].is_power_factor()) alone.variance[k] = kInfinity;
    }
    const Topology topology(model);
    MeasurementEquations equations(model, topology);
    check(!equations.load(alone, Stage::exact, point.state));
    const double slope = point.slope_of(equations);
    const auto objective = [&](double by) {
      return equations.fit(perturbed(point.state, point.direction, by)).objective;
    };
    const double by = 1e-3 * kPerturbation;
    const double difference = (objective(by) - objective(-by)) / (4 * by);
    check(std::abs(difference) > 1);
    check_near(slope, difference, 1e-5 * std::abs(difference));
  }
}

TEST(the_full_hessian_is_the_derivative_of_the_gradient) {
  for (unsigned seed = 0; seed < 4; ++seed) {
    const Point point(seed);
    const std::vector<Quad> still(point.direction.size());
    const auto gradient = [&](double by, LargeVector<Block>& blocks) {
      const State state = perturbed(point.state, point.direction, by);
      const Topology topology(*point.model);
      MeasurementEquations equations(*point.model, topology);
      equations.load(point.snapshot, Stage::exact, point.state);
      std::vector<Quad> rhs = still;
      equations.assemble(state, Matrix::gauss_newton, rhs.data(), blocks.data());
      equations.advance(still.data(), 1);  // each multiplier becomes its residual over its variance
      std::ranges::fill(blocks, Block{});
      rhs = still;
      equations.assemble(state, Matrix::full_hessian, rhs.data(), blocks.data());
      return rhs;
    };
    LargeVector<Block> blocks(point.model->layout.pattern.block_count());
    const auto above = gradient(kPerturbation * 1e-2, blocks);
    const auto below = gradient(-kPerturbation * 1e-2, blocks);
    gradient(0, blocks);
    const auto product = point.times_direction(blocks);
    for (std::size_t k = 0; k < product.size(); ++k) {
      const Complex difference = (below[k].value - above[k].value) / (2e-2 * kPerturbation);
      check_near(std::abs(product[k].value - difference), 0, 1e-6 * std::abs(difference) + 0.05);
    }
  }
}

// With exact powers, an injection's tiles are the derivatives of its current and of its gradient.
TEST(injections_have_the_derivatives_of_their_currents) {
  for (const bool with_laws : {false, true}) {
    Sample sample(7, 14);
    sample.meter_injections();
    if (with_laws) {
      sample.circuit.laws = {{.active = {0.2, 0.3, 0.8},
                              .reactive = {0, 0, 3},
                              .v_low = 0.5,
                              .v_min = 0.95,
                              .v_max = 1.05}};
      for (Index load = 0; load < count(sample.circuit.load_from); ++load) {
        sample.circuit.load_law.push_back(0);
        sample.circuit.load_rated_voltage.push_back(sample.uniform(0.85, 2.2));
      }
    }
    Point point(7);
    point.model = sample.model();
    const Model& model = *point.model;
    point.state = {std::vector<Quad>(model.layout.size()),
                   std::vector<Complex>(model.direct.all.size())};
    point.direction.resize(model.layout.size());
    for (Quad& x : point.state.variables) x = {std::polar(1.0, sample.uniform(-3, 3)), point.any()};
    Snapshot exact{sample.given, std::vector<double>(model.structure.readings.size())};
    exact.value.resize(exact.variance.size());
    exact.shift.resize(exact.variance.size());
    for (const Index node : sample.circuit.reference_node)  // a free power has no multiplier
      point.state.variables[model.layout.variable(node)].multiplier = 0;
    const Topology topology(model);
    InjectionEquations injections(model, topology);
    injections.load(exact);
    injections.start(point.state, 0);
    const auto residuals = [&](double by, LargeVector<Block>& blocks) {
      std::vector<Quad> rhs(point.direction.size());
      blocks.assign(model.layout.pattern.block_count(), {});
      injections.assemble(perturbed(point.state, point.direction, by), Matrix::full_hessian,
                          rhs.data(), blocks.data());
      model.layout.swap_rows(rhs.data());
      return rhs;
    };
    LargeVector<Block> blocks;
    const auto above = residuals(kPerturbation, blocks);
    const auto below = residuals(-kPerturbation, blocks);
    residuals(0, blocks);
    const auto product = point.times_direction(blocks);
    for (std::size_t k = 0; k < product.size(); ++k) {
      const Complex current = (below[k].multiplier - above[k].multiplier) / (2 * kPerturbation);
      const Complex gradient = (below[k].value - above[k].value) / (2 * kPerturbation);
      check_near(std::abs(product[k].multiplier - current), 0, 1e-6 * (1 + std::abs(current)));
      if (!with_laws)
        check_near(std::abs(product[k].value - gradient), 0, 1e-6 * (1 + std::abs(gradient)));
    }
  }
}

}  // namespace
}  // namespace testing
