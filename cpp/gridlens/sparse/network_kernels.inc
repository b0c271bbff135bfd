// The network's linear equations, over the same `Lanes` as factor_kernels.inc.

inline void expand(std::int32_t count, const double* quads, double* blocks) {
  for (Offset s = 0; s < count; ++s) {
    const double* a = quads + 4 * s;
    prefetch(blocks + 16 * s, kAhead);
    Rows{Lanes::of(0, 0, a[2], a[3]), Lanes::of(0, 0, -a[3], a[2]), Lanes::of(a[0], -a[1], 0, 0),
         Lanes::of(a[1], a[0], 0, 0)}
        .store(blocks + 16 * s);
  }
}

// Sums products of complex weights with both complex halves of quads.
struct ProductSum {
  Lanes real = Lanes::all(0);
  Lanes imaginary = Lanes::all(0);

  void add(const double* weight, Lanes quad) {
    real = real.plus(quad, Lanes::all(weight[0]));
    imaginary = imaginary.plus(quad, Lanes::all(weight[1]));
  }
  [[nodiscard]] Lanes product() const {
    return real.plus(imaginary.swap_neighbours(), Lanes::of(-1, 1, -1, 1));
  }
  // Multiplies the multiplier half by the conjugate weights, which gives the adjoint product.
  [[nodiscard]] Lanes with_adjoint() const {
    return real.plus(imaginary.swap_neighbours(), Lanes::of(-1, 1, 1, -1));
  }
};

inline ProductSum gather(const FormsView& forms, Offset row, const double* state) {
  ProductSum sum;
  for (Offset e = forms.start[row]; e < forms.start[row + 1]; ++e) {
    sum.add(forms.weight + 2 * e, Lanes::load(state + Offset{4} * forms.at[e]));
  }
  return sum;
}

// out -= conj(weight) * quad, with the halves in the order of a right-hand side.
inline void scatter(const FormsView& forms, Offset row, Lanes quad, double* out) {
  const Lanes flow = quad.swap_halves();
  const Lanes rotated = flow.swap_neighbours() * Lanes::of(1, -1, 1, -1);
  for (Offset e = forms.start[row]; e < forms.start[row + 1]; ++e) {
    double* target = out + Offset{4} * forms.at[e];
    Lanes::load(target)
        .minus(flow, Lanes::all(forms.weight[2 * e]))
        .minus(rotated, Lanes::all(forms.weight[2 * e + 1]))
        .store(target);
  }
}

template <Offset size>
inline void multiply_lines(const LinesView& lines, const double* state, double* out) {
  const std::int32_t* ends = lines.ends;
  const double* y = lines.admittance;
  for (Offset k = 0; k < lines.count; ++k, ends += 2 * size, y += size * (size + 1)) {
    prefetch(y, 8);
    Lanes drops[size];
    for (Offset i = 0; i < size; ++i) {
      drops[i] = Lanes::load(state + Offset{4} * ends[2 * i]) -
                 Lanes::load(state + Offset{4} * ends[2 * i + 1]);
    }
    for (Offset i = 0; i < size; ++i) {
      ProductSum current;
      for (Offset j = 0; j < size; ++j)
        current.add(y + (i < j ? j * (j + 1) + 2 * i : i * (i + 1) + 2 * j), drops[j]);
      const Lanes flow = current.with_adjoint().swap_halves();
      double* from = out + Offset{4} * ends[2 * i];
      double* to = out + Offset{4} * ends[2 * i + 1];
      (Lanes::load(from) - flow).store(from);
      (Lanes::load(to) + flow).store(to);
    }
  }
}

// Voltage differences are taken before admittances multiply them. Rounding then leaves equal and
// opposite errors at a branch's ends, which cancel, where a nodal matrix would leave a mismatch
// of eps |y| that a floating delta section turns into a large voltage.
inline void multiply(const NetworkView& network, const double* state, double* out,
                     double* scratch) {
  for (Offset k = 0; k < network.shunts.size; ++k) {
    prefetch(network.shunts.weight + Offset{2} * network.shunts.start[k], 8);
    const Lanes drawn = gather(network.shunts, k, state).with_adjoint();
    (Lanes::all(0) - drawn.swap_halves()).store(out + 4 * k);
  }
  multiply_lines<1>(network.lines[0], state, out);
  multiply_lines<2>(network.lines[1], state, out);
  multiply_lines<3>(network.lines[2], state, out);
  const double* admittance = network.admittance;
  Offset branch = 0;
  for (Offset c = 0; c < network.impedance_block_count; ++c) {
    const Offset size = network.impedance_block_size[c];
    for (Offset i = 0; i < size; ++i) {
      gather(network.incidence, branch + i, state).product().store(scratch + 4 * i);
    }
    for (Offset i = 0; i < size; ++i) {
      prefetch(admittance, 8);
      prefetch(network.incidence.weight + Offset{2} * network.incidence.start[branch + i], 8);
      ProductSum current;
      for (Offset j = 0; j < size; ++j, admittance += 2) {
        current.add(admittance, Lanes::load(scratch + 4 * j));
      }
      scatter(network.incidence, branch + i, current.with_adjoint(), out);
    }
    branch += size;
  }
  for (Offset k = 0; k < network.currents.size; ++k) {
    const Offset own = Offset{4} * network.current_variable[k];
    (Lanes::load(out + own) - gather(network.currents, k, state).product().swap_halves())
        .store(out + own);
    scatter(network.currents, k, Lanes::load(state + own), out);
  }
}
