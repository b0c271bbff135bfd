"""Transformer records equivalent to other programs' T, pi and star circuits."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Names, by_row
from gridlens._io.formats.components import ratings
from gridlens._network import elements as el

TO_GROUND = ((1, 0),)
FIXED_TAP = np.array([1.0, 1.0, 0.0])  # the tap range of a winding with no tap changer


@dataclass(frozen=True)
class Star:
    """A star equivalent: series `arms`, an `inner` shunt at the star point, `outer` at terminals.

    Arrays are indexed by transformer and winding. Values are in per unit of one rating and
    of each winding's tapped voltage.
    """

    arms: Complexes
    outer: Complexes
    inner: Complexes

    def without_inner(self) -> "Star":
        """The equivalent circuit with the star point's shunt moved to the terminals."""
        windings = range(self.arms.shape[1])
        others = np.stack([np.delete(self.arms, k, 1).prod(axis=1) for k in windings], axis=1)
        total = others.sum(axis=1, keepdims=True)
        share = np.where(total == 0, 1 / len(windings), others / np.where(total == 0, 1, total))
        inner = self.inner[:, None]
        scale = 1 + inner * share[:, :1] * self.arms[:, :1]
        return Star(self.arms * scale, self.outer + inner * share / scale, 0 * self.inner)


@dataclass(frozen=True)
class Windings:
    """Arrays indexed by transformer and winding. The first winding's `mva` is the base."""

    bus: Names
    closed: Flags
    kv: Floats  # line to line, at the nominal tap
    mva: Floats
    shift_deg: Floats
    tap: Floats
    tap_range: Floats  # the lowest and highest tap and the number of steps, along a last axis
    amperes: Floats  # the rating, or NaN


def line_amperes(mva: Floats, kv: Floats) -> Floats:
    """The current of a three-phase power at a line-to-line voltage."""
    return mva / kv * 1e3 / 3**0.5


def tap_range(step: Floats, first: Floats, last: Floats) -> Floats:
    """The lowest tap, highest tap and step count, from positions counted from nominal."""
    bounds = np.sort([1 + step * first, 1 + step * last], axis=0)
    return np.stack([*bounds, np.where(step == 0, 0, abs(last - first))], axis=-1)


def balanced_transformers(names: Names, windings: Windings, star: Star) -> Iterator[el.Transformer]:
    star, w = star.without_inner(), windings
    shunt = star.outer * w.mva[:, :1] / (w.kv * w.tap) ** 2
    amperes = ratings(w.amperes)
    columns = w.bus, w.closed, w.kv, w.mva, w.shift_deg, w.tap, w.tap_range, shunt, amperes
    for name, arms, *sides in by_row(names, 100 * star.arms, *columns):
        on = any(sides[1])
        sets = tuple(
            el.CoilSet(
                bus,
                TO_GROUND,
                kv,
                mva * 1e3,
                r_percent=arm.real,
                tap=tap,
                tap_min=low,
                tap_max=high,
                tap_steps=round(steps),
                shift_deg=shift + 0.0,
                leak_siemens=y,
                rating_a=rating,
                open=(1,) if on and not closed else (),
            )
            for arm, bus, closed, kv, mva, shift, tap, (low, high, steps), y, rating in zip(
                arms, *sides, strict=True
            )
        )
        reactances = tuple((a + b).imag for a, b in combinations(arms, 2))
        yield el.Transformer(name, sets, reactances, in_service=on)


def per_unit_branches(
    names: Names,
    bus: Names,
    closed: Flags,
    kv: Floats,
    mva: Floats,
    z: Complexes,
    y: Complexes,
    amperes: Floats | float = np.nan,
) -> Iterator[el.Transformer]:
    """Pi circuits on `mva` and each end's own `kv`, with a shunt `y` and a rating at each end."""
    ones = np.ones(kv.shape)
    no_taps = ones[..., None] * FIXED_TAP
    windings = Windings(
        bus, closed, kv, mva[:, None] * ones, 0 * ones, ones, no_taps, amperes * ones
    )
    return balanced_transformers(names, windings, Star(z[:, None] * ones / 2, y, 0 * z))


def from_abs(magnitude: Floats, real: Floats) -> Complexes:
    """A complex number from its real part and a magnitude that has its imaginary part's sign.

    A magnitude below the real part gives a real number, as in pandapower and power-grid-model.
    """
    imaginary = np.sqrt(np.maximum(magnitude**2 - real**2, 0))
    return np.asarray(real + 1j * np.sign(magnitude) * imaginary)


def star_arms(pairs: Complexes) -> Complexes:
    """Three arms from the impedances between windings 1-2, 1-3 and 2-3."""
    return np.asarray(pairs.sum(axis=1, keepdims=True) / 2 - pairs[:, ::-1])
