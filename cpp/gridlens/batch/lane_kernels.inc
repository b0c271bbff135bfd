// A Newton step on a reused factorization for kWidth snapshots at once. The formulas are those of
// KktSystem, InjectionEquations and MeasurementEquations, with a bundle in place of each number
// that differs by snapshot. Each instruction set includes this file inside an unnamed namespace.

#include "gridlens/sparse/radial_bus.inc"

using Offset = std::ptrdiff_t;
using Bundle [[gnu::vector_size(8 * kWidth), gnu::may_alias]] = double;

struct Constant {
  double re, im;

  explicit Constant(const double* at) : re(at[0]), im(at[1]) {}
  Constant(double re_in, double im_in) : re(re_in), im(im_in) {}
  [[nodiscard]] Constant conj() const { return {re, -im}; }
};

struct [[gnu::may_alias]] Phasors {
  Bundle re{}, im{};

  [[nodiscard]] Phasors conj() const { return {re, -im}; }
  [[nodiscard]] Bundle squared() const { return re * re + im * im; }
  Phasors operator+(const Phasors& o) const { return {re + o.re, im + o.im}; }
  Phasors operator-(const Phasors& o) const { return {re - o.re, im - o.im}; }
  Phasors operator*(Bundle x) const { return {re * x, im * x}; }
  Phasors operator*(const Phasors& o) const {
    return {re * o.re - im * o.im, re * o.im + im * o.re};
  }
  Phasors operator*(Constant c) const { return {re * c.re - im * c.im, re * c.im + im * c.re}; }
  void add(const Phasors& x, Constant c) {
    re = re + x.re * c.re - x.im * c.im;
    im = im + x.re * c.im + x.im * c.re;
  }
  void take(const Phasors& x, Constant c) {
    re = re - x.re * c.re + x.im * c.im;
    im = im - x.re * c.im - x.im * c.re;
  }
};

struct [[gnu::may_alias]] Quads {
  Phasors value, multiplier;
};

struct [[gnu::may_alias]] RowData {
  Phasors axis;
  Bundle target, gain, decay, multiplier;
};

template <class T>
T* as(double* bundles) {
  return reinterpret_cast<T*>(bundles);
}

inline Bundle widen(const float* at) {
  Bundle x;
  for (Offset lane = 0; lane < kWidth; ++lane) x[lane] = at[lane];
  return x;
}

inline Bundle larger(Bundle a, Bundle b) { return a > b ? a : b; }

inline Bundle square_root(Bundle x) {
  for (Offset lane = 0; lane < kWidth; ++lane) x[lane] = __builtin_sqrt(x[lane]);
  return x;
}

// Prefetches what lies a few thousand bytes on, in the direction of a sweep.
template <Offset bytes>
inline void fetch(const void* at, Offset direction) {
  const auto address = reinterpret_cast<std::intptr_t>(at) + 4096 * direction;
  for (Offset line = 0; line < bytes; line += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(address + line), 0, 2);  // NOLINT
}

inline Quads gather(const FormsView& forms, Offset row, const Quads* state) {
  Quads sum;
  for (Offset e = forms.start[row]; e < forms.start[row + 1]; ++e) {
    sum.value.add(state[forms.at[e]].value, Constant(forms.weight + 2 * e));
    sum.multiplier.add(state[forms.at[e]].multiplier, Constant(forms.weight + 2 * e));
  }
  return sum;
}

inline void scatter(const FormsView& forms, Offset row, const Quads flow, Quads* out) {
  for (Offset e = forms.start[row]; e < forms.start[row + 1]; ++e) {
    const Constant weight = Constant(forms.weight + 2 * e).conj();
    out[forms.at[e]].multiplier.take(flow.value, weight);
    out[forms.at[e]].value.take(flow.multiplier, weight);
  }
}

template <Offset size>
inline void multiply_lines(const LinesView& lines, const Quads* state, Quads* out) {
  const std::int32_t* ends = lines.ends;
  const double* y = lines.admittance;
  for (Offset k = 0; k < lines.count; ++k, ends += 2 * size, y += size * (size + 1)) {
    fetch<size * sizeof(Quads)>(state + ends[1], 1);
    fetch<size * sizeof(Quads)>(out + ends[1], 1);
    const auto multiply_half = [&](Phasors Quads::* in, Phasors Quads::* into, bool adjoint) {
      Phasors drops[size];
      for (Offset i = 0; i < size; ++i)
        drops[i] = state[ends[2 * i]].*in - state[ends[2 * i + 1]].*in;
      for (Offset i = 0; i < size; ++i) {
        Phasors current;
        for (Offset j = 0; j < size; ++j) {
          const Constant weight(y + (i < j ? j * (j + 1) + 2 * i : i * (i + 1) + 2 * j));
          current.add(drops[j], adjoint ? weight.conj() : weight);
        }
        out[ends[2 * i]].*into = out[ends[2 * i]].*into - current;
        out[ends[2 * i + 1]].*into = out[ends[2 * i + 1]].*into + current;
      }
    };
    multiply_half(&Quads::value, &Quads::multiplier, false);
    multiply_half(&Quads::multiplier, &Quads::value, true);
  }
}

inline void multiply(const NetworkView& network, const Quads* state, Quads* out, Quads* scratch) {
  const FormsView& shunts = network.shunts;
  for (Offset k = 0; k < shunts.size; ++k) {
    fetch<sizeof(Quads)>(state + k, 1);
    fetch<sizeof(Quads)>(out + k, 1);
    Quads drawn;
    for (Offset e = shunts.start[k]; e < shunts.start[k + 1]; ++e) {
      const Constant weight(shunts.weight + 2 * e);
      drawn.multiplier.take(state[shunts.at[e]].value, weight);
      drawn.value.take(state[shunts.at[e]].multiplier, weight.conj());
    }
    out[k] = drawn;
  }
  multiply_lines<1>(network.lines[0], state, out);
  multiply_lines<2>(network.lines[1], state, out);
  multiply_lines<3>(network.lines[2], state, out);
  const double* admittance = network.admittance;
  Offset branch = 0;
  for (Offset c = 0; c < network.impedance_block_count; ++c) {
    const Offset size = network.impedance_block_size[c];
    for (Offset i = 0; i < size; ++i) scratch[i] = gather(network.incidence, branch + i, state);
    for (Offset i = 0; i < size; ++i) {
      Quads current;
      for (Offset j = 0; j < size; ++j, admittance += 2) {
        current.value.add(scratch[j].value, Constant(admittance));
        current.multiplier.add(scratch[j].multiplier, Constant(admittance).conj());
      }
      scatter(network.incidence, branch + i, current, out);
    }
    branch += size;
  }
  for (Offset k = 0; k < network.currents.size; ++k) {
    const Offset own = network.current_variable[k];
    const Quads drop = gather(network.currents, k, state);
    out[own] = {out[own].value - drop.multiplier, out[own].multiplier - drop.value};
    scatter(network.currents, k, state[own], out);
  }
}

inline Phasors across(const LaneInjection& injection, const Quads* state, Phasors Quads::* half) {
  // A copy of the whole struct would go through memory in narrow pieces, and stall the loads.
  Bundle re = (state[injection.from].*half).re, im = (state[injection.from].*half).im;
  if (injection.to >= 0) {
    re -= (state[injection.to].*half).re;
    im -= (state[injection.to].*half).im;
  }
  return {re, im};
}

enum class Weights : std::uint8_t { factored, own, limited };

// The share of the step of an injection's P or Q that does not depend on the new multipliers. If
// its variance is not that of the factors, it is scaled as Sherman and Morrison's formula has it
// for a change of that variance alone.
template <Weights weights>
inline Bundle partial_step_of(const LanesView& lanes, Offset k, Offset half, Bundle gap,
                              Bundle multiplier, Bundle& mismatch) {
  const LaneInjection& injection = lanes.injections[k];
  const double factored = injection.variance[half];
  if (!injection.read[half]) return -factored * multiplier;
  if constexpr (weights == Weights::factored) return gap - factored * multiplier;
  Bundle secant = reinterpret_cast<const Bundle*>(lanes.injection_variances)[2 * k + half];
  Bundle tangent = secant;
  if constexpr (weights == Weights::limited) {
    const Bundle steepness = reinterpret_cast<const Bundle*>(lanes.steepness)[2 * k + half];
    const Bundle root = square_root(1 + steepness * multiplier * multiplier);
    secant = 2 * secant / (1 + root);
    tangent = secant / root;
  }
  const Bundle step = gap - secant * multiplier;
  if (factored == 0) return step;
  const Bundle gain =
      larger(1 + (tangent - factored) * injection.multiplier_variance[half], Bundle{} + 0.01);
  const Bundle scaled = step / (gain * tangent);
  mismatch += 4 * tangent < factored ? scaled * step : Bundle{};
  return scaled * tangent;
}

// Each power takes that share at once.
template <Weights weights>
[[gnu::noinline]] Bundle assemble_injections(const LanesView lanes) {
  const auto* state = as<Quads>(lanes.state);
  auto* rhs = as<Quads>(lanes.step);
  auto* powers = as<Phasors>(lanes.powers);
  const auto* targets = reinterpret_cast<const Phasors*>(lanes.targets);
  Bundle mismatch{};
  for (Offset k = 0; k < lanes.injection_count; ++k) {
    const LaneInjection& injection = lanes.injections[k];
    fetch<sizeof(Quads)>(state + injection.from, 1);
    fetch<sizeof(Quads)>(rhs + injection.from, 1);
    fetch<sizeof(Phasors)>(powers + k, 1);
    fetch<sizeof(Phasors)>(targets + k, 1);
    fetch<sizeof(Phasors)>(reinterpret_cast<const Phasors*>(lanes.injection_variances) +
                               (weights == Weights::factored ? 0 : k),
                           1);
    fetch<64>(&injection, 1);
    const Phasors u = across(injection, state, &Quads::value);
    const Phasors l = across(injection, state, &Quads::multiplier);
    const Phasors inverse = u * (1 / larger(u.squared(), Bundle{} + 1e-30));
    const Phasors current = powers[k].conj() * inverse;
    const Phasors multiplier = inverse * l.conj();
    const Phasors gap = targets[k] - powers[k];
    const Phasors partial_step{
        partial_step_of<weights>(lanes, k, 0, gap.re, multiplier.re, mismatch),
        partial_step_of<weights>(lanes, k, 1, gap.im, multiplier.im, mismatch)};
    powers[k] = powers[k] + partial_step;
    const Phasors slope = current * multiplier;
    const Phasors residual = current + partial_step.conj() * Constant(injection.inverse);
    rhs[injection.from] = {rhs[injection.from].value + slope,
                           rhs[injection.from].multiplier - residual};
    if (injection.to >= 0)
      rhs[injection.to] = {rhs[injection.to].value - slope,
                           rhs[injection.to].multiplier + residual};
  }
  return mismatch;
}

inline void advance_injections(const LanesView& lanes) {
  auto* powers = as<Phasors>(lanes.powers);
  for (Offset k = 0; k < lanes.injection_count; ++k) {
    const LaneInjection& injection = lanes.injections[k];
    const Phasors multiplier = across(injection, as<Quads>(lanes.step), &Quads::multiplier).conj() *
                               Constant(injection.inverse);
    const auto floored = [&](double r) { return r > injection.floor ? r : injection.floor; };
    powers[k].re -= multiplier.re * floored(injection.variance[0]);
    powers[k].im -= multiplier.im * floored(injection.variance[1]);
  }
}

inline Phasors sum(const LaneFactor* forms, Offset first, Offset end, const Quads* state) {
  Phasors total;
  for (Offset k = first; k < end; ++k)
    total.add(state[forms[k].at].value, Constant(forms[k].weight));
  return total;
}

// Returns the residual, and sets the slope.
inline Bundle evaluate(const LaneRow& row, const RowData& data, const Phasors& q, Phasors& slope) {
  if (row.form == RowForm::linear) {
    slope = data.axis;
    return data.axis.re * q.re + data.axis.im * q.im - data.target;
  }
  Bundle size = q.squared();
  if (row.form == RowForm::power_factor) size += data.target * data.target;
  size = square_root(size);
  const Bundle scale = size > 1e-10 ? 1 / size : Bundle{};
  slope = q * scale;
  if (row.form == RowForm::magnitude) return size - data.target;
  if (row.form == RowForm::power_factor) {
    const Bundle residual = data.axis.re * slope.re + data.axis.im * slope.im;
    slope = (data.axis - slope * residual) * scale;
    return residual;
  }
  slope = Phasors{-slope.im, slope.re} * scale;
  const Phasors rotated = q * data.axis.conj();
  Bundle angle{};
  for (Offset lane = 0; lane < kWidth; ++lane)
    angle[lane] = scale[lane] > 0 ? __builtin_atan2(rotated.im[lane], rotated.re[lane]) : 0;
  return angle;
}

// As MeasurementFunctions::share_of does for a weighted term.
[[gnu::noinline]] void apply_weight(const LanesView& lanes, const LaneFunction& function,
                                    Phasors* operands, Phasors& product) {
  Phasors factor;
  for (Offset lane = 0; lane < kWidth; ++lane) {
    double term[2] = {product.re[lane], product.im[lane]};
    lanes.weigh(function.weighted, term);
    factor.re[lane] = term[0];
    factor.im[lane] = term[1];
  }
  operands[0] = operands[0] * factor;
  operands[1] = operands[1] * factor.conj();
  product = product * factor;
}

inline void assemble_function(const LanesView& lanes, const LaneFunction& function) {
  const auto* state = as<Quads>(lanes.state);
  auto* rhs = as<Quads>(lanes.step);
  auto* operands = as<Phasors>(lanes.scratch);
  Phasors q;
  for (Offset t = function.first_term; t < function.end_term; ++t, operands += 2) {
    const LaneTerm& term = lanes.terms[t];
    operands[0] = sum(lanes.forms, term.u, term.i, state);
    operands[1] = term.i == term.end ? Phasors{Bundle{} + 1, Bundle{}}
                                     : sum(lanes.forms, term.i, term.end, state);
    Phasors product = operands[0] * operands[1].conj();
    if (function.weighted != nullptr) [[unlikely]]
      apply_weight(lanes, function, operands, product);
    q = q + product;
  }
  Phasors gradient;
  Phasors correction;
  for (Offset r = function.first_row; r < function.end_row; ++r) {
    const LaneRow& row = lanes.rows[r];
    if (row.form == RowForm::unused) continue;
    RowData& data = as<RowData>(lanes.row_data)[r];
    Phasors slope;
    const Bundle change = data.gain * evaluate(row, data, q, slope) - data.decay * data.multiplier;
    gradient = gradient + slope * data.multiplier;
    correction = correction + Phasors{change * row.slope[0], change * row.slope[1]};
    data.multiplier += change;
  }
  operands = as<Phasors>(lanes.scratch);
  for (Offset t = function.first_term; t < function.end_term; ++t, operands += 2) {
    const LaneTerm& term = lanes.terms[t];
    const Phasors on_u = operands[1] * gradient + correction * Constant(term.i0);
    const Phasors on_i = operands[0] * gradient.conj() + correction.conj() * Constant(term.u0);
    for (Offset k = term.u; k < term.end; ++k) {
      const LaneFactor& factor = lanes.forms[k];
      rhs[factor.at].value.take(k < term.i ? on_u : on_i, Constant(factor.weight).conj());
    }
  }
}

inline void advance_function(const LanesView& lanes, const LaneFunction& function) {
  const auto* step = as<Quads>(lanes.step);
  Phasors moved;
  for (Offset t = function.first_term; t < function.end_term; ++t) {
    const LaneTerm& term = lanes.terms[t];
    moved.add(sum(lanes.forms, term.u, term.i, step), Constant(term.i0).conj());
    moved.add(sum(lanes.forms, term.i, term.end, step).conj(), Constant(term.u0));
  }
  for (Offset r = function.first_row; r < function.end_row; ++r) {
    const LaneRow& row = lanes.rows[r];
    as<RowData>(lanes.row_data)[r].multiplier +=
        row.weight * (row.slope[0] * moved.re + row.slope[1] * moved.im);
  }
}

inline void swap_rows(const LanesView& lanes) {
  auto* step = as<Quads>(lanes.step);
  for (Offset k = 0; k < lanes.swap_count; ++k) {
    const Phasors first = step[lanes.swapped_rows[2 * k]].multiplier;
    step[lanes.swapped_rows[2 * k]].multiplier = step[lanes.swapped_rows[2 * k + 1]].multiplier;
    step[lanes.swapped_rows[2 * k + 1]].multiplier = first;
  }
}

// Four bundles: a variable's part of a right-hand side.
struct Four {
  Bundle x0, x1, x2, x3;

  static Four load(const Bundle* at) { return {at[0], at[1], at[2], at[3]}; }
  void store(Bundle* at) const {
    at[0] = x0;
    at[1] = x1;
    at[2] = x2;
    at[3] = x3;
  }
  // this -= block times y, or with `transposed` its transpose times y
  template <bool transposed>
  [[gnu::always_inline]] void take(const double* block, const Bundle* y) {
    constexpr Offset down = transposed ? 1 : 4, across = transposed ? 4 : 1;
    for (Offset c = 0; c < 4; ++c) {
      const double* b = block + across * c;
      x0 -= y[c] * b[0];
      x1 -= y[c] * b[down];
      x2 -= y[c] * b[2 * down];
      x3 -= y[c] * b[3 * down];
    }
  }
};

// So many blocks of the factors, in double precision.
template <Offset blocks, class Stored>
class Widened {
 public:
  explicit Widened(const Stored* stored) {
    if constexpr (sizeof(Stored) == sizeof(double)) {
      at = stored;
    } else {
#pragma GCC unroll 64
      for (Offset k = 0; k < 16 * blocks; k += kWidth) *as<Bundle>(own_ + k) = widen(stored + k);
      at = own_;
      asm volatile(""
                   : "+r"(at)
                   :
                   : "memory");  // or each number would be shuffled out of a register
    }
  }
  const double* at;

 private:
  alignas(64) double own_[16 * blocks];
};

inline void times_pivot(const double* b, Bundle* own) {
  const Four y = Four::load(own);
  for (Offset c = 0; c < 4; ++c)
    own[c] = y.x0 * b[c] + y.x1 * b[4 + c] + y.x2 * b[8 + c] + y.x3 * b[12 + c];
}

// Each block of a three-phase bus that hangs from another is taken as in factor_kernels.inc.
template <class Stored>
inline void forward_bus(const Stored* stored, const std::int32_t* later, Bundle* own,
                        Bundle* quads) {
  fetch<3 * sizeof(Quads)>(own, 1);
  fetch<sizeof(Stored) * 16 * 15>(stored, 1);
  const Widened<15, Stored> blocks(stored);
  const double* u = blocks.at;
  Four second = Four::load(own + 4), third = Four::load(own + 8);
  second.take<true>(u + 16, own);
  third.take<true>(u + 32, own);
  second.store(own + 4);
  third.take<true>(u + Offset{16} * 7, own + 4);
  third.store(own + 8);
  for (Offset j = 0; j < 3; ++j) {
    Bundle* target = quads + Offset{4} * later[j];
    Four other = Four::load(target);
    other.take<true>(u + 16 * (3 + j), own);
    other.take<true>(u + 16 * (8 + j), own + 4);
    other.take<true>(u + 16 * (12 + j), own + 8);
    other.store(target);
  }
  times_pivot(u, own);
  times_pivot(u + Offset{16} * 6, own + 4);
  times_pivot(u + Offset{16} * 11, own + 8);
}

template <class Stored>
[[gnu::always_inline]] inline void forward_variable(const PatternView& pattern, Offset k,
                                                    const Stored* b, Bundle* quads) {
  Bundle* own = quads + 4 * k;
  fetch<sizeof(Quads)>(own, 1);
  fetch<16 * sizeof(Stored)>(b, 1);
  const Bundle known[4] = {own[0], own[1], own[2], own[3]};
  times_pivot(Widened<1, Stored>(b).at, own);
  for (Offset s = pattern.start[k] + 1; s < pattern.start[k + 1]; ++s) {
    b += 16;
    fetch<16 * sizeof(Stored)>(b, 1);
    Bundle* target = quads + Offset{4} * pattern.column[s];
    Four other = Four::load(target);
    other.take<true>(Widened<1, Stored>(b).at, known);
    other.store(target);
  }
}

template <class Stored>
[[gnu::noinline]] void forward(const PatternView& pattern, const Stored* factors, Bundle* quads) {
  for (Offset k = 0; k < pattern.size; ++k) {
    Bundle* own = quads + 4 * k;
    const Stored* b = factors + Offset{16} * pattern.start[k];
    if (k + 2 < pattern.size && is_radial_bus(pattern, k)) {
      forward_bus(b, pattern.column + pattern.start[k] + 3, own, quads);
      k += 2;
      continue;
    }
    forward_variable(pattern, k, b, quads);
  }
}

// The three variables go side by side, so that no sum waits for its last term.
template <class Stored>
inline void backward_bus(const Stored* stored, const std::int32_t* later, Bundle* own,
                         const Bundle* quads) {
  fetch<3 * sizeof(Quads)>(own, -1);
  fetch<sizeof(Stored) * 16 * 5>(stored + 16, -1);
  fetch<sizeof(Stored) * 16 * 4>(stored + Offset{16} * 7, -1);
  fetch<sizeof(Stored) * 16 * 3>(stored + Offset{16} * 12, -1);
  const Widened<5, Stored> of_first(stored + 16);
  const Widened<4, Stored> of_second(stored + Offset{16} * 7);
  const Widened<3, Stored> of_third(stored + Offset{16} * 12);
  Four first = Four::load(own), second = Four::load(own + 4), third = Four::load(own + 8);
  for (Offset j = 2; j >= 0; --j) {
    const Bundle* y = quads + Offset{4} * later[j];
    third.take<false>(of_third.at + 16 * j, y);
    second.take<false>(of_second.at + 16 * (1 + j), y);
    first.take<false>(of_first.at + 16 * (2 + j), y);
  }
  third.store(own + 8);
  second.take<false>(of_second.at, own + 8);
  first.take<false>(of_first.at + 16, own + 8);
  second.store(own + 4);
  first.take<false>(of_first.at, own + 4);
  first.store(own);
}

template <class Stored>
[[gnu::noinline]] void backward(const PatternView& pattern, const Stored* factors, Bundle* quads) {
  for (Offset k = pattern.size - 1; k >= 0; --k) {
    if (k >= 2 && is_radial_bus(pattern, k - 2)) {
      k -= 2;
      const Offset first = pattern.start[k];
      backward_bus(factors + 16 * first, pattern.column + first + 3, quads + 4 * k, quads);
      continue;
    }
    Bundle* own = quads + 4 * k;
    fetch<sizeof(Quads)>(own, -1);
    Four x = Four::load(own);
    for (Offset s = pattern.start[k + 1] - 1; s > pattern.start[k]; --s) {
      fetch<16 * sizeof(Stored)>(factors + 16 * s, -1);
      x.take<false>(Widened<1, Stored>(factors + 16 * s).at, quads + Offset{4} * pattern.column[s]);
    }
    x.store(own);
  }
}

// The forward sweep visits only the paths from the nonzeros to the root of the elimination tree.
inline void solve_sparse(const PatternView& pattern, const double* factors, std::uint8_t* nonzero,
                         double* quads) {
  for (Offset k = 0; k < pattern.size; ++k) {
    if (nonzero[k] == 0) continue;
    forward_variable(pattern, k, factors + Offset{16} * pattern.start[k], as<Bundle>(quads));
    for (Offset s = pattern.start[k] + 1; s < pattern.start[k + 1]; ++s)
      nonzero[pattern.column[s]] = 1;
  }
  backward(pattern, factors, as<Bundle>(quads));
}

inline void step(const LanesView& lanes, LaneStep& sizes) {
  auto* state = as<Quads>(lanes.state);
  auto* change = as<Quads>(lanes.step);
  multiply(lanes.network, state, change, as<Quads>(lanes.scratch));
  for (Offset k = 0; k < lanes.unconstrained_count; ++k)
    change[lanes.unconstrained[k]].multiplier = {};
  const Bundle mismatch = lanes.steepness != nullptr ? assemble_injections<Weights::limited>(lanes)
                          : lanes.injection_variances != nullptr
                              ? assemble_injections<Weights::own>(lanes)
                              : assemble_injections<Weights::factored>(lanes);
  for (Offset m = 0; m < lanes.function_count; ++m) assemble_function(lanes, lanes.functions[m]);
  swap_rows(lanes);
  const auto substitute = [&](const auto* factors) {
    forward(lanes.pattern, factors, as<Bundle>(lanes.step));
    backward(lanes.pattern, factors, as<Bundle>(lanes.step));
  };
  if (lanes.rounded_factors != nullptr) {
    substitute(lanes.rounded_factors);
  } else {
    substitute(lanes.factors);
  }
  swap_rows(lanes);
  advance_injections(lanes);
  for (Offset m = 0; m < lanes.function_count; ++m) advance_function(lanes, lanes.functions[m]);

  Bundle of_voltage{}, of_current{}, total{};
  for (Offset k = 0; k < lanes.pattern.size; ++k) {
    fetch<sizeof(Quads)>(state + k, 1);
    fetch<sizeof(Quads)>(change + k, 1);
    const Bundle size = change[k].value.squared();
    total += size;
    if (lanes.is_current[k] != 0) {
      of_current = larger(of_current, size / (1 + state[k].value.squared()));
    } else {
      of_voltage = larger(of_voltage, size);
    }
    state[k] = {state[k].value + change[k].value, state[k].multiplier + change[k].multiplier};
  }
  for (Offset lane = 0; lane < kWidth; ++lane) {
    sizes.voltage[lane] = of_voltage[lane] + 0 * total[lane];
    sizes.current[lane] = of_current[lane];
    sizes.mismatch[lane] = mismatch[lane];
  }
}
