#include "gridlens/batch/sensitivities.hpp"

#include "gridlens/estimation/currents.hpp"
#include "gridlens/estimation/flows.hpp"
#include "gridlens/phasor_lanes.hpp"
#include "gridlens/validation.hpp"

namespace gridlens {
namespace {

constexpr Index kWidth = PhasorLanes::kWidth;
static_assert(kWidth == kMostLanes);

// What one control changes while the state is fixed.
struct Column {
  std::vector<std::pair<Index, Quad>> rhs;  // by variable
  std::vector<Entry> drawn;                 // by terminal
};

void validate(const Model& model, const Controls& controls, const Responses& responses,
              std::size_t cells) {
  const Structure& structure = model.structure;
  const auto moves_within = [&](const std::vector<Controls::Move>& moves, Index items) {
    return std::ranges::all_of(moves, [&](const Controls::Move& move) {
      return 0 <= std::min(move.control, move.item) && move.control < controls.size &&
             move.item < items;
    });
  };
  require_valid(model.devices.rows.empty() && model.devices.parameters.empty(), "power flow");
  require_valid(controls.size >= 0 && moves_within(controls.of_readings, structure.first_limit) &&
                    moves_within(controls.of_parameters, controls.parameters.size),
                "controls");
  require_valid(same_size(responses.node, responses.voltage_weight) &&
                    same_size(responses.terminal, responses.current_weight) &&
                    (responses.terminal.empty() || same_size(responses.node, responses.terminal)) &&
                    all_within(responses.node, 0, structure.circuit.node_count()) &&
                    all_within(responses.terminal, 0, count(structure.circuit.terminal_node)) &&
                    cells == responses.node.size() * controls.size,
                "responses");
}

// A direct power draws a current at its nodes. Any other reading pulls on its function's variables.
void add_reading_moves(const Model& model, KktSystem& system, const Controls& controls,
                       std::vector<Column>& columns) {
  const MeasurementSet& readings = model.structure.readings;
  const MeasurementFunctions& functions = model.functions;
  std::vector<Index> slot_of(readings.size(), kNone), function_of(slot_of);
  for (const auto& [reading, slot] : model.direct.rows) slot_of[reading] = slot;
  for (Index m = 0; m < count(functions.all); ++m) {
    for (const Index reading : functions.readings_of(functions.all[m])) function_of[reading] = m;
  }
  std::vector<double> changes(readings.size()), weights(readings.size());
  std::vector<Quad> rhs(model.layout.size());
  for (const auto& [control, reading, amount] : controls.of_readings) {
    const auto collect = [&](Index variable) {
      if (variable != kNone)
        columns[control].rhs.emplace_back(variable, std::exchange(rhs[variable], {}));
    };
    changes[reading] = amount * readings.scale[reading];
    if (const Index slot = slot_of[reading]; slot != kNone) {
      Complex power = 0;
      set_component(power, slot, changes[reading]);
      system.injections.add_power_change(slot / 2, power, rhs.data());
      collect(model.direct.all[slot / 2].from);
      collect(model.direct.all[slot / 2].to);
    } else if (function_of[reading] != kNone) {
      system.measurements.perturb({changes, weights, {}, {}, {}}, rhs.data());
      for (const Index variable : functions.supports[function_of[reading]]) collect(variable);
    }
    changes[reading] = 0;
  }
}

// As ParameterDerivatives::along, but at a cost that does not grow with the network.
void add_parameter_moves(const Model& model, const State& state, const Controls& controls,
                         std::vector<Column>& columns) {
  const Structure& structure = model.structure;
  const PerUnitCircuit& circuit = structure.circuit;
  const Branches& branches = structure.branches;
  const std::vector<ScaledTerm> terms = controls.parameters.terms(circuit, branches);
  std::vector<Index> owners(terms.size());
  std::ranges::transform(terms, owners.begin(), &ScaledTerm::parameter);
  const Lists<Index> terms_of = positions_by_key(owners, controls.parameters.size);
  const Lists<Index> entries_of = positions_by_key(branches.of_entry, branches.branch_count());
  const ObservabilityResult all_determined;
  const Flows flows(model, state, all_determined);
  const std::vector<Complex> voltages = flows.node_voltages(), currents = flows.branch_currents();

  const auto draw = [&](Column& column, Index terminal, Complex current) {
    const Index variable = model.layout.variable(circuit.terminal_node[terminal]);
    column.drawn.push_back({terminal, current});
    if (variable != kNone) column.rhs.emplace_back(variable, Quad{0, -current});
  };
  const auto drive = [&](Column& column, Index branch, Complex voltage) {
    if (const Index unknown = structure.current_of_branch(branch); unknown != kNone) {
      column.rhs.emplace_back(model.layout.variable(unknown), Quad{0, -voltage});
      return;
    }
    Index other = branches.block(branch).first;
    for (const Complex y : branches.y_row(branch)) {
      for (const Index k : entries_of[other++])
        draw(column, circuit.entry_terminal[k], std::conj(circuit.entry_weight[k]) * y * voltage);
    }
  };
  for (const auto& [control, parameter, amount] : controls.of_parameters) {
    for (const Index k : terms_of[parameter]) {
      const ScaledTerm& term = terms[k];
      require_valid(term.equation != ScaledTerm::reading, "controls");
      if (term.column == kNone) continue;
      const auto& operands = term.operand == ScaledTerm::node_voltage ? voltages : currents;
      const Complex added = amount * term.power * term.weight * operands[term.column];
      if (term.equation == ScaledTerm::branch_voltage) {
        drive(columns[control], term.row, added);
      } else {
        draw(columns[control], term.row, added);
      }
    }
  }
}

// Solves for up to kWidth columns at a time on one set of factors.
class LaneSolver {
 public:
  LaneSolver(const Model& model, const Factors& factors, const LaneKernels& kernels)
      : layout_(&model.layout),
        factors_(&factors),
        kernels_(&kernels),
        store_(std::size_t{4} * layout_->size() * kernels.width / kMostLanes + 1),
        nonzero_(layout_->size()) {}

  // Writes the change of every unknown that is a variable.
  void solve(std::span<const Column> columns, std::vector<PhasorLanes>& unknowns) {
    const Index width = kernels_->width;
    for (Index first = 0; first < count(columns); first += width) {
      std::ranges::fill(store_, LaneLine{});
      std::ranges::fill(nonzero_, 0);
      for (Index lane = 0; lane < std::min(width, count(columns) - first); ++lane) {
        for (const auto& [variable, quad] : columns[first + lane].rhs) {
          add(quad.value, bundle(variable, 0) + lane);
          add(quad.multiplier, bundle(layout_->row_of[variable], 2) + lane);
          nonzero_[variable] = nonzero_[layout_->row_of[variable]] = 1;
        }
      }
      kernels_->solve_sparse(factors_->pattern(), doubles(factors_->blocks()), nonzero_.data(),
                             bundle(0, 0));
      if (width == 8) unpack<8>(first, unknowns);
      if (width == 4) unpack<4>(first, unknowns);
      if (width == 2) unpack<2>(first, unknowns);
    }
  }

 private:
  [[nodiscard]] double* bundle(Index variable, Index part) {
    return doubles(store_.data()) + (std::ptrdiff_t{4} * variable + part) * kernels_->width;
  }
  void add(Complex x, double* at) const {
    at[0] += x.real();
    at[kernels_->width] += x.imag();
  }
  template <Index width>
  void unpack(Index first, std::vector<PhasorLanes>& unknowns) {
    for (Index unknown = 0; unknown < count(unknowns); ++unknown) {
      if (const Index variable = layout_->variable(unknown); variable != kNone) {
        std::copy_n(bundle(variable, 0), width, &unknowns[unknown].re[first]);
        std::copy_n(bundle(variable, 1), width, &unknowns[unknown].im[first]);
      }
    }
  }

  const Layout* layout_;
  const Factors* factors_;
  const LaneKernels* kernels_;
  LargeVector<LaneLine> store_;
  std::vector<std::uint8_t> nonzero_;
};

void write_columns(const Responses& responses, const std::vector<PhasorLanes>& unknowns,
                   const std::vector<PhasorLanes>& drawn, Index lanes, double* out) {
  const std::size_t rows = responses.node.size();
  for (std::size_t row = 0; row < rows; ++row) {
    const PhasorLanes& voltage = unknowns[responses.node[row]];
    std::array<double, kWidth> cells{};
    for (Index k = 0; k < kWidth; ++k) cells[k] = dot(responses.voltage_weight[row], voltage[k]);
    for (Index k = 0; !drawn.empty() && k < kWidth; ++k)
      cells[k] += dot(responses.current_weight[row], drawn[responses.terminal[row]][k]);
    for (Index k = 0; k < lanes; ++k) out[k * rows + row] = cells[k];
  }
}

}  // namespace

bool find_sensitivities(Estimator& estimator, const Controls& controls, const Responses& responses,
                        std::span<double> matrix, const LaneKernels& kernels) {
  const Model& model = *estimator.model();
  const Structure& structure = model.structure;
  validate(model, controls, responses, matrix.size());
  KktSystem* system = estimator.factor_at_solution();
  if (system == nullptr) return false;
  std::vector<Column> columns(controls.size);
  add_reading_moves(model, *system, controls, columns);
  if (!controls.of_parameters.empty()) add_parameter_moves(model, system->state, controls, columns);

  LaneSolver solver(model, system->factors(), kernels);
  std::vector<PhasorLanes> unknowns(structure.unknown_count()), drawn;
  for (Index first = 0; first < controls.size; first += kWidth) {
    const auto group = std::span(columns).subspan(first, std::min(kWidth, controls.size - first));
    solver.solve(group, unknowns);
    structure.reduction.recover(std::span(unknowns));
    if (!responses.terminal.empty()) {
      find_terminal_currents(structure, unknowns, drawn);
      for (Index lane = 0; lane < count(group); ++lane) {
        for (const auto& [terminal, current] : group[lane].drawn)
          drawn[terminal].add(lane, current);
      }
    }
    write_columns(responses, unknowns, drawn, count(group),
                  matrix.data() + first * responses.node.size());
  }
  return true;
}

}  // namespace gridlens
