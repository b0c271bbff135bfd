"""An export's aligned values, as a measurement table.

Rows come in order of time, and a meter has one in each snapshot for which the export does. A single
table of ids with no `interval` keeps its order and its other columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints
from gridlens._io.tables.sheet import Sheet
from gridlens._measurements.accuracy import class_sigmas
from gridlens._measurements.columns import ACCURACY
from gridlens._measurements.exports.cells import Cells
from gridlens._measurements.exports.samples import Lines
from gridlens._measurements.kinds import Kind
from gridlens._measurements.meter_map import Origin
from gridlens._measurements.table import Table
from gridlens._measurements.validity import invalid_numbers, read_accuracy
from gridlens._network.circuit import Circuit
from gridlens._threads import gathered

COMPACT = 1_000_000  # rows, above which a table of smart meters has its names as categoricals


@dataclass(frozen=True)
class Export:
    circuit: Circuit | None
    map: Sheet
    meters: Table  # a row a reading, with no values
    map_rows: Ints  # each reading's
    lines: Lines
    cells: Cells
    times: pd.Index | None  # of the snapshots
    own: dict[str, Floats]  # numbers that the files' rows give for themselves
    others: pd.DataFrame | None  # the file's other columns, if the table keeps its rows
    by_meter: bool

    def table(self, rows: Ints | slice = slice(None), *, plan: bool = False) -> Table:
        """The table of these cells, checked. A `plan` needs no sigmas."""
        cells, lines, meters = self.cells, self.lines, self.meters
        meter, row = cells.reading[rows].astype(np.int64), cells.row[rows].astype(np.int64)
        names = ("sigma", "lower", "upper")
        numbers: dict[str, Any] = {
            name: self.own[name][row] if name in self.own else getattr(meters, name)[meter]
            for name in names
        }
        if cells.hours is not None:
            numbers = {name: column / cells.hours[rows] for name, column in numbers.items()}
        percent = self.own[ACCURACY][row] if ACCURACY in self.own else self._percent[meter]
        if not (plan or np.isnan(percent).all()):
            snapshot = cells.snapshot[rows] * (self.times is not None)
            shares = class_sigmas(meters, self.circuit, meter, snapshot, cells.value[rows])
            given = numbers["sigma"]
            numbers["sigma"] = np.where(np.isnan(given), shares * percent, given)
        time = None if self.times is None else pd.Series(self.times[cells.snapshot[rows]])
        others = None if self.others is None else self.others.iloc[row].reset_index(drop=True)
        limits = tuple(name for name in names[1:] if name in (*meters.echo.limits, *self.own))
        source, map_rows = lines.source(row), self.map_rows[meter]
        table = replace(
            meters.taken(meter, time, others, limits),
            file=lines.label,
            sheet=lines.places[0].sheet,
            rows=lines.numbers[row],
            value=cells.value[rows],
            origin=Origin(lines.places, source, self.map, map_rows, tuple(self.own)),
            **numbers,
        )
        table.refuse(invalid_numbers(table, plan))
        return table

    @cached_property
    def _percent(self) -> Floats:
        return read_accuracy(self.meters, None, np.isnan(self.meters.sigma))

    @property
    def is_compact(self) -> bool:
        plain = not (self.own or self.meters.echo.limits or self.times is None)
        return plain and self.by_meter and len(self.cells.value) > COMPACT

    def table_to_check(self) -> Table:
        """The few rows that can still be wrong: each distinct setting, and a value of each
        reading that has no sigma."""
        cells, meters = self.cells, self.meters
        is_setting = meters.each(Kind.is_setting)
        wanted = is_setting | (np.isnan(meters.sigma) & np.isnan(self._percent))
        rows = np.flatnonzero(wanted[cells.reading] if wanted.any() else np.zeros(0))
        rows = rows[~np.isnan(cells.value[rows])]
        meter = cells.reading[rows]
        distinct = pd.DataFrame({"meter": meter, "value": cells.value[rows] * is_setting[meter]})
        return self.table(rows[~distinct.duplicated().to_numpy()])

    def compact_frame(self) -> pd.DataFrame:
        """The table's `frame` with names as categoricals, made with no larger array between."""
        cells, meters, times = self.cells, self.meters, self.times
        assert times is not None
        meter, by_class = cells.reading, np.isnan(meters.sigma)
        if by_class.any():
            sigma = class_sigmas(
                meters, self.circuit, meter, cells.snapshot, cells.value, self._percent
            )
        if not by_class.all():
            given = meters.sigma[meter] / (1 if cells.hours is None else cells.hours)
            sigma = np.where(by_class[meter], sigma, given) if by_class.any() else given
        names = replace(meters, file=self.lines.label).frame
        coded = {key: pd.Categorical(names[key]) for key in ("id", "kind", "element", "phase")}
        by_meter = [meters.terminal.astype(np.int16), *(each.codes for each in coded.values())]
        terminal, *codes = gathered(by_meter, meter)
        for (key, each), column in zip(coded.items(), codes, strict=True):
            coded[key] = pd.Categorical.from_codes(column, dtype=each.dtype, validate=False)
        first = np.searchsorted(cells.snapshot, np.arange(len(times), dtype=cells.snapshot.dtype))
        columns = {
            "id": coded["id"],
            "time": times.repeat(np.diff(first, append=len(meter))).array,
            "kind": coded["kind"],
            "element": coded["element"],
            "terminal": pd.arrays.IntegerArray(terminal, terminal == 0),
            "phase": coded["phase"],
            "value": cells.value,
            "sigma": sigma,
        }
        return pd.DataFrame(columns, copy=False)
