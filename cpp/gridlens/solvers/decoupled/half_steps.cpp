#include "gridlens/solvers/decoupled/half_steps.hpp"

namespace gridlens {
namespace {

constexpr double kTrustedStep = 1e-4;  // after a larger one, the multipliers are mostly error
constexpr double kLongestRise = 0.5;   // of a magnitude in one step, as a share of itself
constexpr double kSmallAngle = 1e-2;   // below it, a Taylor series gives the sine and cosine

}  // namespace

HalfSteps::HalfSteps(Workspace& work, const CombinedReadings& combined, const DecoupledGain& gain)
    : work_(&work),
      model_(work.model),
      combined_(&combined),
      gain_(&gain),
      x_(work.system.state.variables),
      step_(x_.size()),
      scale_(x_.size()) {
  for (const Half& half : gain.halves) {
    Memory& memory = memory_[half.side];
    memory = {std::vector<double>(x_.size()), std::vector<double>(2 * half.lines.size()),
              std::vector<double>(x_.size()), std::vector<double>(half.rows.size())};
    for (Index k = 0; k < count(x_); ++k) memory.loads[k] = half.of(combined.nodes[k].value);
    for (const auto& [side, function] : half.metered_sides)
      memory.flows[side] = half.of(combined.functions[function].value);
  }
  for (Index k = 0; k < count(x_); ++k) {
    if (model_->layout.kind[k] != Layout::kVoltage || !is_live(k)) continue;
    nodes_.push_back(k);
    scale_[k] = 1 / squared(x_[k].value);
  }
  list_currents();
}

void HalfSteps::list_currents() {
  const Structure& structure = model_->structure;
  const Layout& layout = model_->layout;
  const auto add = [&](Index unknown, Entry near, Entry far, Complex z, bool open) {
    const Index k = layout.variable(unknown);
    if (k == kNone || !is_live(k)) return;
    near.at = layout.variable(near.at);
    far.at = layout.variable(far.at);
    if (!is_live(near.at)) {  // so it is open, and carries nothing
      near = {far.at, -far.weight};
      far.weight = 0;
    }
    currents_.push_back({k, near, far, z, open, voltage(near) * std::conj(x_[k].value)});
  };
  for (Index k = 0; k < count(structure.branch_currents); ++k) {
    const auto nodes = structure.nodes_of_current(k);
    const Complex z = structure.branches.z_row(structure.branch_currents[k].branch)[0];
    const bool open = work_->topology().contact[k] == Contact::open;
    add(structure.current_unknown(k), nodes[0], nodes[1], z, open);
  }
  for (Index k = 0; k < structure.injections.size(); ++k) {
    const Index node = structure.injections[k].from;
    add(structure.injection_unknown(k), {node, 1}, {node, 0}, 0, false);
  }
}

double HalfSteps::step(Half::Side side) {
  const Half& half = gain_->halves[side];
  std::ranges::fill(step_, RealPair{});
  add_lines(half);
  add_currents(half);
  add_balances(half);
  add_rows(half);
  gain_->solve(side, step_);
  const double size = advance(half);
  carry_multipliers(half, size);
  return size;
}

// Until add_balances, a node's residual is the power that it gives to lines and currents.
void HalfSteps::add_lines(const Half& half) {
  const double* read = memory_[half.side].flows.data();
  const double* l = memory_[half.side].multipliers.data();
  for (const Half::Line& line : half.lines) {
    const Complex near = x_[line.from].value;
    const Complex far = line.ratio * x_[line.to].value;
    const Complex current = line.admittance * (near - far);
    const double sent = dot(current, near);
    const double back = -dot(current, far);
    const auto& [first, second] = line.flows;
    const double gradient =
        line.susceptance * (l[line.from] - l[line.to] +
                            first.weight * ((sent - read[0]) * scale_[line.from] + first.shunt) -
                            second.weight * ((back - read[1]) * scale_[line.to] + second.shunt));
    read += 2;
    step_[line.from] = {step_[line.from].value - gradient, step_[line.from].multiplier + sent};
    step_[line.to] = {step_[line.to].value + gradient, step_[line.to].multiplier + back};
  }
}

void HalfSteps::add_currents(const Half& half) {
  const std::vector<double>& l = memory_[half.side].multipliers;
  for (const auto& [equation, variable, value] : half.coefficients)
    step_[variable].value -= value * l[equation];
  for (const Current& current : currents_) {
    const Index own = current.variable;
    const Complex near = voltage(current.near);
    const Complex far = voltage(current.far);
    step_[current.near.at].multiplier += half.of(current.power);
    step_[current.far.at].multiplier += half.of(far * std::conj(x_[own].value));
    step_[own].multiplier = half.variance[own] * l[own];
    if (half.free[own] != 0) continue;
    const Complex left = near + far - current.impedance * x_[own].value;
    const double along = dot(half.side == Half::kActive ? times_j(near) : near, left);
    step_[own].multiplier -= (current.open ? half.of(current.power) : along) / squared(near);
  }
}

void HalfSteps::add_balances(const Half& half) {
  const Memory& memory = memory_[half.side];
  for (const Index k : nodes_) {
    const double mismatch = (step_[k].multiplier + memory.loads[k]) * scale_[k] + half.shunt[k];
    step_[k].multiplier =
        half.variance[k] * memory.multipliers[k] - (half.free[k] != 0 ? 0 : mismatch);
  }
}

void HalfSteps::add_rows(const Half& half) {
  std::vector<double>& row_multipliers = memory_[half.side].row_multipliers;
  const auto update = [&](Index r, double residual) {
    return row_multipliers[r] +=
           half.rows[r].weight * (residual - half.rows[r].variance * row_multipliers[r]);
  };
  for (Index r = 0; r < half.voltage_rows; ++r) {
    const Index k = half.rows[r].node;
    const Complex read = combined_->functions[half.rows[r].function].value;
    step_[k].value -= update(r, half.side == Half::kReactive
                                    ? 1 - read.imag() * std::sqrt(scale_[k])
                                    : std::arg(x_[k].value * std::polar(1.0, -read.real())));
  }
  for (Index r = half.voltage_rows; r < count(half.rows); ++r) {
    const Half::Row& row = half.rows[r];
    const Complex power = model_->functions.value(model_->functions.all[row.function], x_.data());
    const double multiplier =
        update(r, half.of(power - combined_->functions[row.function].value) * scale_[row.node]);
    for (const auto& [at, slope] : half.slopes[r]) step_[at].value -= slope * multiplier;
  }
}

double HalfSteps::advance(const Half& half) {
  double size = 0;
  double total = 0;  // which, unlike a maximum, does not lose a NaN
  for (const Index k : nodes_) {
    const double d = step_[k].value;
    size = std::max(size, std::abs(d));
    total += d;
    if (half.side == Half::kReactive) {
      x_[k].value *= 1 + std::clamp(d, -kLongestRise, kLongestRise);
    } else if (std::abs(d) < kSmallAngle) {
      x_[k].value *= Complex{1 - d * d / 2, d - d * d * d * (1.0 / 6)};
    } else {
      x_[k].value *= std::polar(1.0, d);
    }
    scale_[k] = 1 / squared(x_[k].value);
  }
  const double weight = work_->current_weight();
  for (Current& current : currents_) {
    const Complex near = voltage(current.near);
    const double d = step_[current.variable].value;
    current.power += half.axis * (d * squared(near));
    x_[current.variable].value = std::conj(current.power) * near / squared(near);
    size = std::max(size, weight * std::abs(d) / std::sqrt(1 + squared(current.power)));
    total += d;
  }
  return std::isfinite(total) ? size : kNaN;
}

void HalfSteps::carry_multipliers(const Half& half, double size) {
  Memory& memory = memory_[half.side];
  if (size > kTrustedStep) {
    std::ranges::fill(memory.multipliers, 0);
    std::ranges::fill(memory.row_multipliers, 0);
    return;
  }
  for (Index k = 0; k < count(step_); ++k) memory.multipliers[k] += step_[k].multiplier;
  for (const Index r : half.capped) {
    for (const auto& [at, slope] : half.slopes[r])
      memory.row_multipliers[r] += half.rows[r].weight * slope * step_[at].value;
  }
}

void HalfSteps::allocate_injections() {
  State& state = work_->system.state;
  const std::vector<DirectInjection>& injections = model_->direct.all;
  const auto fraction = [&](Index injection) {
    const Complex own = combined_->injections[injection].variance;
    const Complex all = combined_->nodes[injections[injection].from].variance;
    const auto of = [](double one, double sum) { return one == sum ? 1 : one / sum; };
    return Complex{of(own.real(), all.real()), of(own.imag(), all.imag())};
  };
  std::vector<Quad> supplied(x_.size());
  work_->system.multiply(state.variables, supplied);
  std::vector<Complex> fractions(x_.size());
  for (Index k = 0; k < count(injections); ++k) fractions[injections[k].from] += fraction(k);
  for (Index k = 0; k < count(injections); ++k) {
    const Index node = injections[k].from;
    const Complex excess =
        x_[node].value * std::conj(supplied[node].multiplier) - combined_->nodes[node].value;
    const Complex share{excess.real() * fraction(k).real() / fractions[node].real(),
                        excess.imag() * fraction(k).imag() / fractions[node].imag()};
    state.power[k] = is_live(node) ? combined_->injections[k].value + share : 0.0;
  }
}

}  // namespace gridlens
