"""What a calibration learnt about meters, and the same applied to a table."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.meter_matching import MeterMatching, with_places
from gridlens._analysis.calibration.repeats import same
from gridlens._analysis.calibration.stuck import stuck_values
from gridlens._arrays import Flags, Floats, Ints, Names
from gridlens._errors import shortlist, warn
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.tracking.meters import Meters, grids
from gridlens._measurements.kinds import Kind, wrapped
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.phases import NEUTRAL, node_labels, parse_nodes

Moved = dict[str, tuple[int, dict[int, int]]]
"""By element that changed phase: its terminal (0 for a load), and each old node's new one."""

METER_COLUMNS: dict[str, Any] = {
    "id": "",  # as text
    "kind": "",
    "element": "",  # in lower case
    "terminal": 0,
    "phase": "",  # as the readings give it
    "true_phase": "",
    "gain": 1.0,  # the reading over the truth, which is negative if it is reversed
    "added_sigma": 0.0,  # in the kind's unit: noise beyond the stated sigma, after the gain
    "stuck_value": float("nan"),  # at which it stood when the series ended
    "unusable": False,  # it never moved, and stood far from its estimate
}
_MARK = "gridlens_calibration"  # in the attrs of a corrected DataFrame


def no_meters() -> pd.DataFrame:
    return pd.DataFrame([METER_COLUMNS]).iloc[:0]


@dataclass(frozen=True)
class MeterCorrections:
    meters: pd.DataFrame = field(default_factory=no_meters)
    """METER_COLUMNS, with a row for each analog meter of the series."""
    moved: Moved = field(default_factory=dict)


class RowCorrections:
    """The corrections of a table's rows, which serve whatever numbers those rows hold."""

    def __init__(self, corrections: MeterCorrections, recorded: Circuit, table: Table) -> None:
        self.snapshot = instants(table)[1]
        meters, self.meter = Meters().including(table, self.snapshot)
        assert meters.table is not None
        self.meters, known = meters.table, with_places(corrections.meters, recorded)
        matching = MeterMatching(known, recorded, self.meters)
        self.match = matching.of_rows(table, self.snapshot, self.meter)
        """A number for each row's meter in the calibration, or -1."""

        # The rows that share a meter and a match share all that follows.
        width = len(known) + 1
        group, pairs = pd.factorize(self.meter * width + self.match + 1, size_hint=len(meters))
        meter, match = pairs // width, pairs % width - 1
        theirs = {name: np.append(known[name], none)[match] for name, none in METER_COLUMNS.items()}
        unit = np.append(matching.known_scale, 1)[match] / matching.scale[meter]
        gain, some = theirs["gain"].astype(float), self.meters.taken(meter)
        self.gain: Floats = np.where(some.each(Kind.is_direction), 1.0, gain)[group]
        self.unusable: Flags = theirs["unusable"].astype(bool)[group]
        self._added: Floats = (theirs["added_sigma"] * unit).astype(float)[group]
        self._stuck: Floats = (theirs["stuck_value"] * unit).astype(float)[group]
        self._turned = np.flatnonzero((some.each(Kind.is_angle) & (gain < 0))[group])
        self._turned_kinds = table.kind[self._turned]

        phases = np.where(
            theirs["true_phase"] != theirs["phase"], theirs["true_phase"], some.phases
        )
        phase, names = pd.factorize(phases_after(corrections.moved, some, phases))
        self.phase: Ints = phase[group]
        self.phase_names: list[str] = list(names)

    def known_stuck(self, values: Floats) -> Flags:
        return same(values, self._stuck)

    def values(self, read: Floats) -> Floats:
        values = np.where(self.unusable | self.known_stuck(read), np.nan, read / self.gain)
        values[self._turned] = wrapped(values[self._turned] + 180, self._turned_kinds)
        return values

    def sigmas(self, stated: Floats) -> Floats:
        return np.hypot(stated / np.abs(self.gain), self._added)


def phases_after(moved: Moved, table: Table, phases: Names) -> Names:
    """The rows' `phases`, once each meter has gone with the element that it is on."""
    phases = phases.copy()
    on_moved = np.array([name in moved for name in table.element_names], dtype=bool)[table.element]
    for at in np.flatnonzero(on_moved & (phases != "") & (phases != "mean")).tolist():
        terminal, nodes = moved[table.element_of(at)]
        if max(table.terminal[at], 1) == max(terminal, 1):
            phases[at] = _moved_phase(phases[at], nodes)
    return phases


def _moved_phase(phase: str, moves: dict[int, int]) -> str:
    """A voltage between the old node and the new one is then read the other way."""
    old, both_ways = parse_nodes(phase), {new: old for old, new in moves.items()} | moves
    new = [moves.get(node, node) for node in old]
    if len(set(new)) < len(new):
        new = [both_ways.get(node, node) for node in old]
    if max(new) > NEUTRAL:
        return ".".join(map(str, new))
    return "".join(node_labels(np.array(new), balanced=False))


def corrected(corrections: MeterCorrections, recorded: Circuit, table: Table) -> pd.DataFrame:
    """Every row of `table`, which names phases as `recorded` does, for the corrected network."""
    mark = _fingerprint(corrections)
    if table.echo.others.attrs.get(_MARK) == mark:
        warn(
            "this calibration has corrected the table already, so it is left as it is; "
            "if it holds raw readings again, clear its attrs"
        )
        frame = table.frame.copy()
    else:
        frame = _corrected(RowCorrections(corrections, recorded, table), table).frame
    frame.attrs[_MARK] = mark
    return frame


def _corrected(rows: RowCorrections, table: Table) -> Table:
    series = grids(table, rows.snapshot, rows.meter, len(rows.meters))
    stuck = stuck_values(rows.meters, *series)[rows.snapshot, rows.meter]
    moving = rows.unusable & ~stuck & (np.abs(table.value) > 0) & ~rows.known_stuck(table.value)
    if moving.any():
        first = np.flatnonzero(moving)[np.unique(rows.match[moving], return_index=True)[1]]
        warn(
            f"the values of {shortlist(_name(table, row) for row in first)} are left out, since "
            "those meters never moved while they were calibrated; to use them, calibrate again on "
            "a period in which they move"
        )
    lower, upper, echo = table.lower, table.upper, table.echo
    if len(limited := table.limited):
        lower, upper, swapped = lower / rows.gain, upper / rows.gain, rows.gain < 0
        lower, upper = np.where(swapped, upper, lower), np.where(swapped, lower, upper)
        echo = replace(echo, limits=("lower", "upper")) if swapped[limited].any() else echo
    return replace(
        table,
        value=np.where(stuck, np.nan, rows.values(table.value)),
        sigma=rows.sigmas(table.sigma),
        lower=lower,
        upper=upper,
        phase=rows.phase,
        phase_names=rows.phase_names,
        echo=echo,
    )


def _name(table: Table, row: int) -> str:
    if table.echo.ids is not None and isinstance(name := table.echo.ids.iloc[row], str) and name:
        return name
    return f"{table.element_of(row)} {table.kind_of(row).name} {table.phase_of(row)}".rstrip()


def _fingerprint(corrections: MeterCorrections) -> int:
    """The same for a calibration that was saved and read."""
    numbers = corrections.meters[["gain", "added_sigma"]].to_numpy(np.float32).tobytes()
    names = [
        *corrections.meters["id"],
        *corrections.meters["true_phase"],
        *sorted(corrections.moved),
    ]
    return zlib.crc32("\n".join(names).encode() + numbers)
