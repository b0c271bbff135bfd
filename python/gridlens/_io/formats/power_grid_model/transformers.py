"""power-grid-model's transformers: a pi circuit, or three of them in a star."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._io.formats.components import Components
from gridlens._io.formats.equivalents import (
    Star,
    Windings,
    balanced_transformers,
    from_abs,
    line_amperes,
    star_arms,
    tap_range,
)
from gridlens._io.formats.power_grid_model.dataset import EMPTY, THREE_WINDING, Dataset
from gridlens._io.formats.power_grid_model.zero_sequence import Pi, star_admittance
from gridlens._io.formats.wiring import WYE_N, three_phase
from gridlens._network import elements as el


def transformers(data: Dataset, balanced: bool) -> Iterator[el.Transformer]:
    star_points: Counter[str] = Counter()
    for kind, unit in (("transformer", _TwoWinding), (THREE_WINDING, _ThreeWinding)):
        if not len(data[kind]):
            continue
        units = unit(data, kind)
        star = units.star()
        records = balanced_transformers(data[kind].names, units.windings(), star)
        if balanced:
            yield from records
            continue
        zero, arms = units.zero_sequence(star), star.without_inner().arms
        data[kind].require(np.isfinite(zero), "its zero-sequence impedance is zero")
        for k, record in enumerate(records):
            yield three_phase(record, units.winding_types[k], arms[k], zero[k], star_points)


def _int8(table: Components, column: str, default: Floats | float = np.nan) -> Floats:
    given = table.given(column)
    numbers = np.where(np.isnan(given) | (given == EMPTY), default, given)
    table.require(np.isin(numbers, np.arange(-127, 128)), f"{column} must be a small whole number")
    return numbers


class _Transformers:
    """Arrays have a row for each transformer. Per-unit values are on the first winding's rating."""

    sides: tuple[str, ...]
    ratings: tuple[str, ...]
    clocks: tuple[str, ...]

    def __init__(self, data: Dataset, kind: str) -> None:
        self.data, self.table = data, data[kind]
        table, count = self.table, len(self.sides)
        self.nodes, self.closed = data.ends(kind)
        self.va = np.stack([table.positive(name) for name in self.ratings], axis=1)
        self.volts = np.stack([table.positive(f"u{k + 1}") for k in range(count)], axis=1)
        types = [table.choices(f"winding_{side}", 5) for side in self.sides]
        self.winding_types: Ints = np.stack(types, axis=1)
        lags = [np.zeros(len(table)), *(_int8(table, name) for name in self.clocks)]
        self.clock = np.stack(lags, axis=1) % 12
        wye = self.winding_types <= WYE_N
        table.require((self.clock % 2 == 0) == (wye == wye[:, :1]), "its clock does not suit it")

        nominal = _int8(table, "tap_nom", 0)
        self.lowest, self.highest = (_int8(table, f"tap_{x}") - nominal for x in ("min", "max"))
        position = _int8(table, "tap_pos", nominal) - nominal
        self.position = np.clip(position, *np.sort([self.lowest, self.highest], axis=0))
        size = table.numbers("tap_size") * np.where(self.highest > self.lowest, 1, -1)
        tapped = table.choices("tap_side", count)[:, None] == np.arange(count)
        self.step = tapped * size[:, None] / self.volts
        self.tap = 1 + self.position[:, None] * self.step

    def windings(self) -> Windings:
        return Windings(
            bus=self.data["node"].labels[self.nodes],
            closed=self.closed,
            kv=self.volts / 1e3,
            mva=self.va / 1e6,
            shift_deg=30 * self.clock,
            tap=self.tap,
            tap_range=tap_range(self.step, self.lowest[:, None], self.highest[:, None]),
            amperes=line_amperes(self.va / 1e6, self.volts / 1e3),
        )

    def at_tap(self, column: str) -> Floats:
        """Interpolate a value linearly between the nominal tap and the minimum or maximum tap."""
        middle, upper = self.table.numbers(column), self.position * self.highest > 0
        low, high = (self.table.numbers(f"{column}_{end}", middle) for end in ("min", "max"))
        end, reach = np.where(upper, high, low), np.where(upper, self.highest, self.lowest)
        return np.where(reach == 0, middle, middle + (end - middle) * self.position / reach)

    def magnetizing(self) -> Complexes:
        return from_abs(-abs(self.table.numbers("i0")), self.table.numbers("p0") / self.va[:, 0])

    def earthing(self) -> Complexes:
        """Three times each winding's grounding impedance."""
        r, x = (
            np.stack([self.table.numbers(f"{part}_grounding_{s}", 0) for s in self.sides], axis=1)
            for part in "rx"
        )
        return np.asarray(3 * (r + 1j * x) * self.va[:, :1] / (self.volts * self.tap) ** 2)

    def node_bases(self) -> Floats:
        """The factors that rebase an admittance from its node's rated voltage to its winding's."""
        return np.asarray((self.volts * self.tap / self.data.volts[self.nodes]) ** 2)


class _TwoWinding(_Transformers):
    sides, ratings, clocks = ("from", "to"), ("sn", "sn"), ("clock",)

    def star(self) -> Star:
        z = from_abs(self.at_tap("uk"), self.at_tap("pk") / self.va[:, 0])
        halves = np.full(2, 0.5)
        return Star(z[:, None] * halves, self.magnetizing()[:, None] * halves, 0 * z)

    def zero_sequence(self, star: Star) -> Complexes:
        table = self.table
        usual = table.numbers("i0")
        current = table.numbers("i0_zero_sequence", usual)
        loss = table.numbers("p0") + table.numbers("pk") * (current**2 - usual**2)
        core = from_abs(-abs(current), table.numbers("p0_zero_sequence", loss) / self.va[:, 0])
        leak = self.node_bases() / table.numbers("uk")[:, None]
        z = star.arms.sum(axis=1)
        pi = Pi(self.winding_types, self.clock[:, 1], z, core, self.earthing(), leak)
        return pi.admittance()


class _ThreeWinding(_Transformers):
    sides, ratings, clocks = ("1", "2", "3"), ("sn_1", "sn_2", "sn_3"), ("clock_12", "clock_13")

    def _arms(self) -> tuple[Floats, Floats]:
        """The arms' magnitudes and resistances, which power-grid-model finds separately."""
        pairs = {"12": [0, 1], "13": [0, 2], "23": [1, 2]}
        own = np.stack([self.va[:, pair].min(axis=1) for pair in pairs.values()], axis=1)
        uk, pk = (np.stack([self.at_tap(f"{x}_{p}") for p in pairs], axis=1) for x in ("uk", "pk"))
        rebase = self.va[:, :1] / own + 0j
        return star_arms(uk * rebase).real, star_arms(pk / own * rebase).real

    def star(self) -> Star:
        half = self.magnetizing() / 2
        return Star(from_abs(*self._arms()), half[:, None] * [1, 0, 0], half)

    def zero_sequence(self, star: Star) -> Complexes:
        """The zero-sequence matrix. Arm 1 is YNyn, and the others have winding 1's type inside."""
        types, earthing, bases = self.winding_types, self.earthing(), self.node_bases()
        sizes, zero = self._arms()[0], 0 * star.inner
        arms = [
            Pi(
                np.stack([types[:, k], types[:, 0]], axis=1) if k else 0 * types[:, :2] + WYE_N,
                self.clock[:, k],
                star.arms[:, k],
                zero if k else 2 * star.inner,
                np.stack([earthing[:, k], zero], axis=1),
                bases[:, [k, 0]] / sizes[:, k, None],
            ).admittance()
            for k in range(3)
        ]
        return star_admittance(np.stack(arms, axis=1))
