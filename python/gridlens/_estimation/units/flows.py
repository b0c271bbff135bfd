"""Wrong units and signs of powers, currents and angles, as the network's ratings suggest."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.problem import Problem
from gridlens._estimation.units.mistakes import CHECK_UNIT, Mistake, subject
from gridlens._estimation.units.plausible import within
from gridlens._estimation.units.rated import RatedReadings
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part, Quantity, Site

# By the power of a thousand that each is of Kind's unit.
_WATTS = {-1: "W", 0: "kW", 1: "MW"}
_AMPERES = {-1: "mA", 0: "A", 1: "kA"}
_BASES_KVA = 1e2, 1e3, 1e4, 1e5
_TYPICAL = 0.5  # these three are shares of the rated value
_ORDINARY = 0.02, 20
_POSSIBLE = 0.005, 20
_TELLING = 0.1  # of its complex power: a smaller rated P or Q says nothing of size or sign
_ROUNDING = 1e-8  # in per unit: a smaller rated flow is none
_REVERSAL, _COMMONER = 5.0, 2.0  # merits, for each row: of a sign, and of a factor of 1000
_MOST_ALONE = 2  # meters that are tried one by one
_RULE = "power counts into the element named, so a load is positive and a source negative"


class FlowMistakes:
    """`values` are NaN where a row is not in use."""

    def __init__(
        self, problem: Problem, values: Floats, sigmas: Floats, rated: RatedReadings
    ) -> None:
        self._circuit, self._table, self._rated = problem.circuit, problem.table, rated
        self._values, self._sigmas, self._read = values, sigmas, ~np.isnan(values)
        table, self._readings = problem.table, problem.binding.readings
        self._meter = table.element * (table.terminal.max(initial=0) + 1) + table.terminal
        self._telling = (np.abs(rated.value) > _TELLING * rated.size) & self._read & (values != 0)
        self._telling &= rated.size * np.abs(self._readings.scale) > _ROUNDING
        at_load = np.flatnonzero(self._readings.flows_at(Site.LOAD) & (self._readings.sizes > 0))
        load = self._readings.items[self._readings.item_start[at_load]]
        is_source = self._circuit.load_phases.is_source[load]
        self._at_source, self._at_generator = np.zeros((2, len(table)), dtype=bool)
        self._at_source[at_load] = is_source
        names = np.array(table.element_names, dtype=str)[table.element[at_load]]
        self._at_generator[at_load] = ~is_source & ~np.char.startswith(names, "load.")

    def likeliest_first(self) -> list[Mistake]:
        table, circuit = self._table, self._circuit
        powers, currents = (table.each(x) & self._read for x in (Kind.is_power, Kind.in_amperes))
        sizes: list[Mistake] = []
        for steps in (1, -1, 2, -2):
            sizes += self._thousands(powers, "powers", _WATTS, steps)
        for steps in (1, -1):
            sizes += self._thousands(currents, "currents", _AMPERES, steps)
        bases = np.unique([circuit.bases.kva, *_BASES_KVA])
        for base in bases if circuit.model.balanced else np.append(bases, bases / 3):
            sizes += self._per_unit(powers, "powers", base / table.each(Kind.unit_size))
        sizes += self._per_unit(currents, "currents", 1 / self._readings.scale)
        return sorted([*self._signs(), *self._radians(), *sizes], key=self._merit, reverse=True)

    def _merit(self, mistake: Mistake) -> float:
        """About how much nearer to their ratings the readings come, in the logarithm."""
        if mistake.is_sign or self._table.each(Kind.is_angle)[mistake.rows].any():
            return _REVERSAL * mistake.support
        share = np.abs(self._values / self._rated.value / _TYPICAL)
        nearer = np.abs(np.log(share)) - np.abs(np.log(share * mistake.factor))
        commoner = np.isscalar(mistake.factor) and mistake.factor in (1e3, 1e-3)
        return float((nearer + _COMMONER * commoner)[mistake.rows & self._telling].sum())

    def _per_unit(self, among: Flags, noun: str, factor: Floats) -> Iterator[Mistake]:
        for rows, support in self._groups(among, self._resized(factor), self._telling):
            change = f"{subject(self._table, rows, among, noun)} were converted from per unit"
            advice = f"{CHECK_UNIT}, such as per unit given as {self._unit(rows)}"
            yield Mistake(rows, factor, change, advice, support)

    def _thousands(
        self, among: Flags, noun: str, units: dict[int, str], steps: int
    ) -> Iterator[Mistake]:
        factor = 1e3**steps
        for rows, support in self._groups(among, self._resized(factor), self._telling):
            given = units.get(self._thousand(rows) + steps)
            given = "MW or per unit" if given == "MW" else given
            example = f", such as {given} given as {self._unit(rows)}" if given else ""
            if (self._readings.part[rows] == Part.IMAGINARY).all():
                example = example.replace("W", "var")
            size = f"{1000 ** abs(steps)} times {'larger' if steps > 0 else 'smaller'}"
            change = f"{subject(self._table, rows, among, noun)} were {size}"
            yield Mistake(rows, factor, change, CHECK_UNIT + example, support)

    def _signs(self) -> Iterator[Mistake]:
        signed = self._table.each(Kind.is_p_or_q) & self._read
        source, generators = signed & self._at_source, signed & self._at_generator
        at_loads = signed & (self._readings.quantity == Quantity.LOAD_POWER)
        groups = {
            "the source's powers": source,
            "the generators' powers": generators,
            "the powers of the source and the generators": source | generators,
            "the loads' powers": at_loads & ~source & ~generators,
            "bus powers": signed & (self._readings.quantity == Quantity.NODE_POWER),
            "every reactive power": signed & (self._readings.part == Part.IMAGINARY),
            "every active power": signed & (self._readings.part == Part.REAL),
            "every power": signed,
        }
        telling = self._telling & (np.abs(self._values) > 3 * self._sigmas)
        helped, seen = self._values * self._rated.value < 0, set()
        for name, rows in groups.items():
            support = _support(rows, helped, telling)
            if support is not None and rows.tobytes() not in seen:
                seen.add(rows.tobytes())
                yield Mistake(rows, -1.0, f"the sign of {name} were reversed", _RULE, support)

    def _radians(self) -> Iterator[Mistake]:
        table, degree = self._table, np.pi / 180
        angles = table.each(Kind.is_angle) & self._read
        small = np.abs(self._values) <= 2 * np.pi
        turns = (self._values / unit - self._rated.value for unit in (1, degree))
        before, after = (np.abs((turn + 180) % 360 - 180) for turn in turns)
        # A PMU's angles may all be turned from the rated ones, so a whole kind needs no support.
        helped = small & (after < before)
        groups = [(rows, 0) for rows in (angles, *_split(angles, table.kind)) if rows.any()]
        groups += self._groups(angles, helped, before > 1)
        found = {rows.tobytes(): (rows, support) for rows, support in groups}
        for rows, support in found.values():
            if small[rows].all():
                change = f"{subject(self._table, rows, angles, 'angles')} were converted to degrees"
                advice = f"{CHECK_UNIT}, such as radians given as degrees"
                yield Mistake(rows, 1 / degree, change, advice, support)

    def _resized(self, factor: Floats | float) -> Flags:
        """The rows whose size is far from their rating's, and is nearer with this factor."""
        share = np.abs(self._values / self._rated.value)
        nearer = np.abs(np.log(share * factor / _TYPICAL)) < np.abs(np.log(share / _TYPICAL))
        return np.asarray(nearer & ~within(share, _ORDINARY) & within(share * factor, _POSSIBLE))

    def _groups(self, among: Flags, helped: Flags, telling: Flags) -> list[tuple[Flags, int]]:
        """Rows that may share a unit, with their support: by kind, type of site, unit or meter."""
        kind, meter, helped = self._table.kind, self._meter, helped & telling & among
        if not helped.any() and (telling & among).any():
            return []
        site = 2 * self._readings.quantity + self._at_source
        groups = [among, *_split(among, kind), *_split(among, site)]
        groups += _split(among, self._table.each(Kind.unit_size))
        if helped.any():
            votes = np.where(helped, 1, -1) * (telling & among)
            for key in (self._table.element, meter, meter * (kind.max() + 1) + kind):
                group = np.unique(key, return_inverse=True)[1]
                groups.append(among & (np.bincount(group, votes) > 0)[group])
            worst = np.flatnonzero(helped)[np.argsort(-np.abs(self._rated.size[helped]))]
            groups += [among & (meter == one) for one in pd.unique(meter[worst])[:_MOST_ALONE]]
            groups.append(helped)
        distinct = {rows.tobytes(): rows for rows in groups}.values()
        found = ((rows, _support(rows, helped, telling)) for rows in distinct)
        return [(rows, support) for rows, support in found if support is not None]

    def _thousand(self, rows: Flags) -> int:
        return round(math.log10(self._table.kind_of(int(rows.argmax())).unit) / 3)

    def _unit(self, rows: Flags) -> str:
        units = _WATTS if self._table.kind_of(int(rows.argmax())).is_power() else _AMPERES
        return units[self._thousand(rows)]


def _split(rows: Flags, key: Ints) -> list[Flags]:
    return [rows & (key == each) for each in np.unique(key[rows])]


def _support(rows: Flags, helped: Flags, telling: Flags) -> int | None:
    """None if the ratings speak against a change of these rows, and 0 if they say nothing."""
    told = rows & telling
    support = 2 * int((told & helped).sum()) - int(told.sum())
    return support if support > 0 or (rows.any() and not told.any()) else None
