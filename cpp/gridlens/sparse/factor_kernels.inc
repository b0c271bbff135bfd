// The block factorization, written once over a type `Lanes` of four doubles. Each instruction
// set includes this file inside an unnamed namespace.

#include "gridlens/sparse/radial_bus.inc"

using Offset = std::ptrdiff_t;

// Large factors stream from memory faster than the hardware prefetcher keeps up.
constexpr Offset kAhead = 32;  // blocks

template <class Stored>
inline void prefetch(const Stored* block, Offset ahead) {
  // The address may lie outside the array, so it is worked out as a number.
  const auto address = reinterpret_cast<std::intptr_t>(block) + 128 * ahead;
  // NOLINTBEGIN(performance-no-int-to-ptr)
  __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
  if constexpr (sizeof(Stored) == sizeof(double))
    __builtin_prefetch(reinterpret_cast<const void*>(address + 64), 0, 2);
  // NOLINTEND(performance-no-int-to-ptr)
}

struct Rows {
  Lanes r0, r1, r2, r3;

  template <class Stored>
  static Rows load(const Stored* at) {
    return {Lanes::load(at), Lanes::load(at + 4), Lanes::load(at + 8), Lanes::load(at + 12)};
  }
  void store(double* at) const {
    r0.store(at);
    r1.store(at + 4);
    r2.store(at + 8);
    r3.store(at + 12);
  }
  // The rows summed with weights w[0], w[stride], w[2 stride] and w[3 stride].
  template <Offset stride>
  [[nodiscard]] Lanes mix(const double* w) const {
    return (r0 * Lanes::all(w[0])).plus(r1, Lanes::all(w[stride])) +
           (r2 * Lanes::all(w[2 * stride])).plus(r3, Lanes::all(w[3 * stride]));
  }
  template <Offset stride>
  void take_mix_from(double* target, const double* w) const {
    Lanes::load(target)
        .minus(r0, Lanes::all(w[0]))
        .minus(r1, Lanes::all(w[stride]))
        .minus(r2, Lanes::all(w[2 * stride]))
        .minus(r3, Lanes::all(w[3 * stride]))
        .store(target);
  }
  // target -= left * this
  void take_product_from(double* target, const double* left) const {
    for (Offset r = 0; r < 16; r += 4) take_mix_from<1>(target + r, left + r);
  }
  // target -= left' * this
  void take_transposed_product_from(double* target, const double* left) const {
    for (Offset r = 0; r < 4; ++r) take_mix_from<4>(target + 4 * r, left + r);
  }
  [[nodiscard]] Rows transposed() const {
    alignas(32) double m[16];
    store(m);
    return {Lanes::of(m[0], m[4], m[8], m[12]), Lanes::of(m[1], m[5], m[9], m[13]),
            Lanes::of(m[2], m[6], m[10], m[14]), Lanes::of(m[3], m[7], m[11], m[15])};
  }
};

// One step of Gaussian elimination on a symmetric 2x2 tile, from its larger diagonal entry.
struct Shear {
  double up;    // the first row loses this much of the second,
  double down;  // or the second this much of the first

  // Overwrites the tile with the result. An indefinite tile with no stable pivot is left as it is.
  Shear(double& first, double& mixed, double& second) {
    const bool top = first * first >= second * second;
    const double pivot = top ? first : second;
    const bool sound = pivot * pivot * 1.001 > mixed * mixed;
    const double ratio = sound ? mixed / pivot : 0;
    up = top ? 0 : ratio;
    down = top ? ratio : 0;
    first -= up * mixed;
    second -= down * mixed;
    mixed = sound ? 0 : mixed;
  }
  void apply(double& first, double& second) const {
    first -= up * second;
    second -= down * first;
  }
};

// A pivot [G A'; A -R], inverted as S' inverse(S D S') S, where S shears G and R to diagonals.
//
// A single precise reading makes G large in one direction and small in the other. A direct inverse
// would lose the large direction in the rounding of the small one, and the large blocks beside the
// pivot would magnify that. After the shear each direction has its own row and precision.
//
// The inverse of the sheared pivot is [P Q'; Q -T] / det, where with adj the adjugate
//   P = det(R) adj(G) + adj(A) R adj(A)'      Q = adj(R) A adj(G) + det(A) adj(A)'
//   T = det(G) adj(R) + adj(A)' G adj(A)
//   det = det(G) det(R) + det(A)^2 + trace(G adj(A) R adj(A)')
// No term of det is negative while G and R are positive semidefinite.
struct Pivot {
  alignas(32) double left[16];  // S' inverse(S D S'), by columns
  double shear[4];
  double det;
  double det_r;
  bool twice_concave;  // so that det is positive again
  double trace;        // of P, before the shear

  [[gnu::always_inline]] explicit Pivot(const double* m) {
    double g0 = m[0], g1 = m[1], g2 = m[5];
    double r0 = -m[10], r1 = -m[11], r2 = -m[15];
    const Shear gs(g0, g1, g2);
    const Shear rs(r0, r1, r2);
    double a = m[8], b = m[9], c = m[12], d = m[13];
    gs.apply(a, b);
    gs.apply(c, d);
    rs.apply(a, c);
    rs.apply(b, d);
    det_r = r0 * r2 - r1 * r1;
    const double det_g = g0 * g2 - g1 * g1, det_a = a * d - b * c;

    const double e0 = d * r0 - b * r1, e1 = d * r1 - b * r2;  // adj(A) R
    const double e2 = a * r1 - c * r0, e3 = a * r2 - c * r1;
    const double p0 = e0 * d - e1 * b, p1 = e1 * a - e0 * c, p2 = e3 * a - e2 * c;
    const double f0 = d * g0 - c * g1, f1 = d * g1 - c * g2;  // adj(A)' G
    const double f2 = a * g1 - b * g0, f3 = a * g2 - b * g1;
    const double t0 = f0 * d - f1 * c, t1 = f1 * a - f0 * b, t2 = f3 * a - f2 * b;
    // A adj(G) = [f3 -f2; -f1 f0]
    const double q0 = r2 * f3 + r1 * f1 + det_a * d, q1 = -r2 * f2 - r1 * f0 - det_a * c;
    const double q2 = -r1 * f3 - r0 * f1 - det_a * b, q3 = r1 * f2 + r0 * f0 + det_a * a;
    const double mixed = g0 * p0 + 2 * g1 * p1 + g2 * p2;
    det = (det_g * det_r + det_a * det_a) + mixed;
    // An R that is only rounding error may have any sign, but is then negligible beside A.
    twice_concave = g0 + g2 < 0 && r0 + r2 > 0 && 2 * det_a * det_a + mixed <= 0;
    const double p01 = p1 - det_r * g1, t01 = det_g * r1 - t1;

    trace = (p0 + det_r * g2) * (1 + gs.up * gs.up) + (p2 + det_r * g0) * (1 + gs.down * gs.down) -
            2 * p01 * (gs.up + gs.down);

    const Lanes back = Lanes::of(gs.down, gs.up, rs.down, rs.up);
    const Lanes scale = Lanes::all(1 / det);
    const auto column = [&](Lanes x) { return x.minus(back, x.swap_neighbours()) * scale; };
    Rows{column(Lanes::of(p0 + det_r * g2, p01, q0, q2)),
         column(Lanes::of(p01, p2 + det_r * g0, q1, q3)),
         column(Lanes::of(q0, q1, -t0 - det_g * r2, t01)),
         column(Lanes::of(q2, q3, t01, -t2 - det_g * r0))}
        .store(left);
    shear[0] = gs.up, shear[1] = gs.down, shear[2] = rs.up, shear[3] = rs.down;
  }

  [[nodiscard]] Rows solve(const Rows& b) const {
    const Rows sheared{
        b.r0.minus(Lanes::all(shear[0]), b.r1), b.r1.minus(Lanes::all(shear[1]), b.r0),
        b.r2.minus(Lanes::all(shear[2]), b.r3), b.r3.minus(Lanes::all(shear[3]), b.r2)};
    return {sheared.mix<4>(left), sheared.mix<4>(left + 1), sheared.mix<4>(left + 2),
            sheared.mix<4>(left + 3)};
  }

  [[nodiscard]] Rows inverse() const {
    const Rows c = Rows::load(left);
    return {c.r0.minus(Lanes::all(shear[1]), c.r1), c.r1.minus(Lanes::all(shear[0]), c.r0),
            c.r2.minus(Lanes::all(shear[3]), c.r3), c.r3.minus(Lanes::all(shear[2]), c.r2)};
  }
};

// The pivot has a minimum if M = G + A' inverse(R) A is positive definite. M's eigenvalues m solve
// det(R) m^2 - trace(P) m + det = 0; this returns the least if it is negative, and else zero.
inline double concavity(const Pivot& pivot) {
  const double trace = pivot.trace;
  if (pivot.det > 0 && !pivot.twice_concave) return 0;
  const double gap = trace * trace - 4 * pivot.det * pivot.det_r;
  const double root = gap > 0 ? __builtin_sqrt(gap) : 0;
  if (trace > 0) return 2 * pivot.det / (trace + root);
  return pivot.det_r > 0 ? (trace - root) / (2 * pivot.det_r) : 0;
}

inline bool factor(const PatternView& pattern, double* blocks, bool& convexified) {
  const bool convexify = convexified;
  convexified = false;
  const std::int32_t* updates = pattern.updates;
  bool regular = true;
  for (Offset k = 0; k < pattern.size; ++k) {
    double* later = blocks + Offset{16} * (pattern.start[k] + 1);
    const Offset width = pattern.start[k + 1] - pattern.start[k] - 1;
    prefetch(later - 16, kAhead);
    Pivot pivot(later - 16);
    if (const double least = convexify ? concavity(pivot) : 0; least < 0) {
      later[-16] -= 2 * least;
      later[-11] -= 2 * least;
      pivot = Pivot(later - 16);
      convexified = true;
    }
    regular = regular && pivot.det != 0 && pivot.det * 0 == 0;
    pivot.inverse().store(later - 16);
    // Going backwards, block j is scaled only after every update that needs it unscaled.
    for (Offset j = width - 1; j >= 0; --j) {
      prefetch(later + 16 * j, kAhead);
      const Rows scaled = pivot.solve(Rows::load(later + 16 * j));
      const std::int32_t* targets = updates + j * (j + 1) / 2;
      for (Offset i = 0; i <= j; ++i) {
        scaled.take_transposed_product_from(blocks + Offset{16} * targets[i], later + 16 * i);
      }
      scaled.store(later + 16 * j);
    }
    updates += width * (width + 1) / 2;
  }
  return regular;
}

// The same operations as the loop below, with the six quads in registers.
template <class Stored>
inline void forward_bus(const Stored* u, const std::int32_t* later, double* own, double* quads) {
  for (Offset s = 0; s < 15; ++s) prefetch(u + 16 * s, kAhead);
  alignas(32) double x[12];
  const auto times = [&](Offset block, Offset row) {
    return Rows::load(u + 16 * block).template mix<1>(x + 4 * row);
  };
  Lanes::load(own).store(x);
  (Lanes::load(own + 4) - times(1, 0)).store(x + 4);
  (Lanes::load(own + 8) - times(2, 0) - times(7, 1)).store(x + 8);
  for (Offset j = 0; j < 3; ++j) {
    double* other = quads + Offset{4} * later[j];
    (Lanes::load(other) - times(3 + j, 0) - times(8 + j, 1) - times(12 + j, 2)).store(other);
  }
  times(0, 0).store(own);
  times(6, 1).store(own + 4);
  times(11, 2).store(own + 8);
}

template <class Stored>
void forward(const PatternView& pattern, const Stored* factors, double* quads) {
  for (Offset k = 0; k < pattern.size; ++k) {
    double* own = quads + 4 * k;
    if (k + 2 < pattern.size && is_radial_bus(pattern, k)) {
      const Offset first = pattern.start[k];
      forward_bus(factors + 16 * first, pattern.column + first + 3, own, quads);
      k += 2;
      continue;
    }
    const double known[4] = {own[0], own[1], own[2], own[3]};
    for (Offset s = pattern.start[k] + 1; s < pattern.start[k + 1]; ++s) {
      prefetch(factors + 16 * s, kAhead);
      double* other = quads + Offset{4} * pattern.column[s];
      (Lanes::load(other) - Rows::load(factors + 16 * s).template mix<1>(known)).store(other);
    }
    prefetch(factors + Offset{16} * pattern.start[k], kAhead);
    Rows::load(factors + Offset{16} * pattern.start[k]).template mix<1>(known).store(own);
  }
}

// The products of some blocks' rows with quads, not yet summed across the lanes.
struct RowProducts {
  Rows sum{Lanes::all(0), Lanes::all(0), Lanes::all(0), Lanes::all(0)};

  template <class Stored>
  void add(const Stored* block, Lanes x) {
    prefetch(block, -kAhead);
    const Rows u = Rows::load(block);
    sum = {sum.r0.plus(u.r0, x), sum.r1.plus(u.r1, x), sum.r2.plus(u.r2, x), sum.r3.plus(u.r3, x)};
  }
  Lanes take_from(double* quad) const {
    const Lanes left = Lanes::load(quad) - Lanes::sums(sum.r0, sum.r1, sum.r2, sum.r3);
    left.store(quad);
    return left;
  }
};

template <class Stored>
inline void backward_bus(const Stored* u, const std::int32_t* later, double* own, double* quads) {
  RowProducts first, second, third;
  for (Offset j = 2; j >= 0; --j) {
    const Lanes x = Lanes::load(quads + Offset{4} * later[j]);
    third.add(u + 16 * (12 + j), x);
    second.add(u + 16 * (8 + j), x);
    first.add(u + 16 * (3 + j), x);
  }
  const Lanes last = third.take_from(own + 8);
  second.add(u + Offset{16} * 7, last);
  first.add(u + Offset{16} * 2, last);
  first.add(u + 16, second.take_from(own + 4));
  first.take_from(own);
}

template <class Stored>
void backward(const PatternView& pattern, const Stored* factors, double* quads) {
  for (Offset k = pattern.size - 1; k >= 0; --k) {
    if (k >= 2 && is_radial_bus(pattern, k - 2)) {
      k -= 2;
      const Offset first = pattern.start[k];
      backward_bus(factors + 16 * first, pattern.column + first + 3, quads + 4 * k, quads);
      continue;
    }
    prefetch(factors + Offset{16} * pattern.start[k], -kAhead);
    RowProducts products;
    for (Offset s = pattern.start[k + 1] - 1; s > pattern.start[k]; --s)
      products.add(factors + 16 * s, Lanes::load(quads + Offset{4} * pattern.column[s]));
    products.take_from(quads + 4 * k);
  }
}

inline void round_blocks(std::int32_t count, const double* blocks, float* rounded) {
  for (Offset k = 0; k < Offset{16} * count; ++k) rounded[k] = static_cast<float>(blocks[k]);
}

// Takahashi's recurrence: Z(k, j) = -sum_i U(k, i) Z(i, j), and
// Z(k, k) = inverse(D(k)) - sum_j U(k, j) Z(k, j)'.
inline void select(const PatternView& pattern, const double* factors, double* inverse) {
  const std::int32_t* updates = pattern.updates;
  for (Offset k = 0; k < pattern.size; ++k) {
    const Offset width = pattern.start[k + 1] - pattern.start[k] - 1;
    updates += width * (width + 1) / 2;
  }
  for (Offset k = pattern.size - 1; k >= 0; --k) {
    const Offset width = pattern.start[k + 1] - pattern.start[k] - 1;
    const double* u = factors + Offset{16} * (pattern.start[k] + 1);
    double* z = inverse + Offset{16} * (pattern.start[k] + 1);
    updates -= width * (width + 1) / 2;
    for (Offset s = 0; s < 16 * width; s += 4) Lanes::all(0).store(z + s);
    const std::int32_t* source = updates;
    for (Offset j = 0; j < width; ++j) {
      for (Offset i = 0; i <= j; ++i) {
        const Rows known = Rows::load(inverse + Offset{16} * *source++);
        known.take_product_from(z + 16 * j, u + 16 * i);
        if (i < j) known.transposed().take_product_from(z + 16 * i, u + 16 * j);
      }
    }
    Rows::load(u - 16).store(z - 16);
    for (Offset j = 0; j < width; ++j) {
      Rows::load(z + 16 * j).transposed().take_product_from(z - 16, u + 16 * j);
    }
    // Rounding leaves Z(k, k) an antisymmetric part, which no covariance has. Left in, it can grow
    // from each block to the next along a feeder with many phasor readings.
    const Rows own = Rows::load(z - 16);
    const Rows flipped = own.transposed();
    const Lanes half = Lanes::all(0.5);
    const Rows mean{(own.r0 + flipped.r0) * half, (own.r1 + flipped.r1) * half,
                    (own.r2 + flipped.r2) * half, (own.r3 + flipped.r3) * half};
    mean.store(z - 16);
  }
}
