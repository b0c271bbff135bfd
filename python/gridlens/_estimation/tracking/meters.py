"""The distinct meters of a series, and each snapshot's numbers in their order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints, flags_at, group_starts
from gridlens._measurements.kinds import Kind
from gridlens._measurements.rows import columns_of, join_tables, make_table
from gridlens._measurements.table import Table


def gather(table: Table, rows: Ints, places: Ints, count: int) -> Floats:
    """The values, sigmas and any limits of these rows, each in its place. NaN is none."""
    limits = (table.lower, table.upper) if table.echo.limits else ()
    numbers = np.full((2 + len(limits), count), np.nan)
    for grid, column in zip(numbers, (table.value, table.sigma, *limits), strict=True):
        grid[places] = column[rows]
    numbers[0, numbers[1] == np.inf] = np.nan
    return numbers


def grids(table: Table, snapshot: Ints, meter: Ints, count: int) -> tuple[Floats, Floats]:
    """The values and their sigmas by snapshot and meter. Both are NaN where there is no value."""
    values, sigmas = np.full((2, snapshot.max(initial=0) + 1, count), np.nan)
    cell = snapshot * count + meter
    missing = np.isnan(table.value) | (table.sigma == np.inf)
    for grid, column in ((values.reshape(-1), table.value), (sigmas.reshape(-1), table.sigma)):
        grid[cell] = column
        grid[cell[missing]] = np.nan
    return values, sigmas


@dataclass(frozen=True)
class Meters:
    """A meter is a kind at a place. Rows that repeat one within a snapshot are further meters."""

    table: Table | None = None  # a row a meter, with no values; errors name each one's first row
    keys: pd.MultiIndex | None = None

    def __len__(self) -> int:
        return 0 if self.table is None else len(self.table)

    def including(self, table: Table, snapshot: Ints) -> tuple["Meters", Ints]:
        """The meters with those of `table`, and each row's meter. They are `self` if none is new.

        A meter also counts as new when it first has limits, since the analysis must allow them.
        """
        keys, first, distinct = _distinct(table, snapshot)
        place = np.full(len(keys), -1) if self.keys is None else self.keys.get_indexer(keys)
        new = place < 0
        place[new] = len(self) + np.arange(new.sum())
        meter = place[distinct]
        limits = np.full((len(self) + new.sum(), 2), np.nan)
        if self.table is not None:
            limits[: len(self)] = np.column_stack([self.table.lower, self.table.upper])
        limited = table.limited
        rows = limited[np.isnan(limits[meter[limited]]).all(axis=1)][::-1]
        if self.keys is not None and not new.any() and not len(rows):
            return self, meter
        limits[meter[rows]] = np.column_stack([table.lower[rows], table.upper[rows]])
        added = _table_of(table, first[new])
        whole = added if self.table is None else join_tables(self.table, added)
        whole = replace(
            whole,
            file=table.file,
            value=np.full(len(whole), np.nan),
            sigma=np.where(whole.each(Kind.is_setting), np.nan, whole.sigma),
            lower=limits[:, 0],
            upper=limits[:, 1],
        )
        return Meters(whole, keys if self.keys is None else self.keys.append(keys[new])), meter


def _table_of(table: Table, rows: Ints) -> Table:
    """Only an id that is empty or a number depends on the other rows, which are slow to read."""
    some = table.taken(rows)
    named = all(isinstance(name, str) and not name.strip().isdecimal() for name in some.ids)
    return make_table(table.file, **(columns_of(some) if named else columns_of(table, rows)))


def _distinct(table: Table, snapshot: Ints) -> tuple[pd.MultiIndex, Ints, Ints]:
    """The table's meters in order of appearance: their keys, their first rows, and each row's."""
    columns = (table.kind, table.element, table.terminal, table.phase)
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    place: Ints = pd.factorize(np.ravel_multi_index(columns, sizes), size_hint=1024)[0]
    count = int(place.max(initial=0)) + 1
    cell = snapshot * count + place
    if _all_differ(cell):
        repeat, distinct = np.zeros_like(place), place
    else:
        repeat = pd.Series(place).groupby(cell, sort=False).cumcount().to_numpy().astype(np.int64)
        distinct = pd.factorize(repeat * count + place)[0]
    first = _first_rows(distinct)
    keys = pd.MultiIndex.from_arrays(
        [
            table.kind[first],
            np.array(table.element_names, dtype=object)[table.element[first]],
            table.terminal[first],
            np.array(table.phase_names, dtype=object)[table.phase[first]],
            repeat[first],
        ]
    )
    return keys, first, distinct


def _first_rows(codes: Ints) -> Ints:
    """Where each code is first met, of codes that count from 0 in order of appearance."""
    return np.flatnonzero(group_starts(np.maximum.accumulate(codes)))


def _all_differ(cells: Ints) -> bool:
    size = int(cells.max(initial=0)) + 1
    if size > 64 * len(cells):
        return pd.Index(cells).is_unique
    return int(np.count_nonzero(flags_at(size, cells))) == len(cells)
