"""The distinct meters of a series, and each snapshot's numbers in their order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table, load_table


@dataclass(frozen=True)
class Numbers:
    """An item for each row of the analysed table, in its units. NaN is none."""

    values: Floats
    sigmas: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def gather(cls, table: Table, rows: Ints, meter: Ints, count: int) -> "Numbers":
        """These rows of `table`, each in the place of its meter."""
        numbers = np.full((4, count), np.nan)
        numbers[:, meter] = [
            column[rows] for column in (table.value, table.sigma, table.lower, table.upper)
        ]
        numbers[0, numbers[1] == np.inf] = np.nan
        return cls(*numbers)


class Meters:
    """A meter is a kind at a place. Rows that repeat one within a snapshot are further meters."""

    def __init__(self) -> None:
        self._frame = pd.DataFrame()
        self._keys: pd.MultiIndex | None = None
        self._limits = np.empty((0, 2))
        self._file: str | None = None

    def __len__(self) -> int:
        return len(self._frame)

    def including(self, table: Table, snapshot: Ints) -> tuple["Meters", Ints]:
        """The meters with those of `table`, and each row's meter. They are `self` if none is new.

        A meter also counts as new when it first has limits, since the analysis must allow them.
        """
        keys, first, distinct = _distinct(table, snapshot)
        place = np.full(len(keys), -1) if self._keys is None else self._keys.get_indexer(keys)
        new = place < 0
        place[new] = len(self) + np.arange(new.sum())
        meter = place[distinct]
        limits = np.append(self._limits, np.full((new.sum(), 2), np.nan), axis=0)
        limited = ~np.isnan(table.lower) | ~np.isnan(table.upper)
        rows = np.flatnonzero(limited & np.isnan(limits).all(axis=1)[meter])[::-1]
        if self._keys is not None and not new.any() and not len(rows):
            return self, meter

        limits[meter[rows]] = np.column_stack([table.lower[rows], table.upper[rows]])
        first = first[new]
        sigma = np.where(table.each(Kind.is_setting)[first], np.nan, table.sigma[first])
        frame = table.frame.iloc[first][NAMING_COLUMNS].assign(sigma=sigma, row=table.rows[first])
        more = Meters()
        more._frame = pd.concat([self._frame, frame], ignore_index=True) if len(self) else frame
        more._keys = keys if self._keys is None else self._keys.append(keys[new])
        more._limits, more._file = limits, table.file
        return more, meter

    def table(self, extra: pd.DataFrame | None = None) -> Table:
        """A row a meter, with no values, and then `extra`. Errors name each meter's first row."""
        frame = self._frame.assign(lower=self._limits[:, 0], upper=self._limits[:, 1])
        if extra is not None:
            parts = [part.astype({"id": object}) for part in (frame, extra) if len(part)]
            frame = pd.concat(parts or [frame], ignore_index=True)
        rows = frame.pop("row").to_numpy(np.int64)
        return replace(load_table(frame, plan=True), file=self._file, rows=rows)


def _distinct(table: Table, snapshot: Ints) -> tuple[pd.MultiIndex, Ints, Ints]:
    """The table's meters in order of appearance: their keys, their first rows, and each row's."""
    columns = (table.kind, table.element, table.terminal, table.phase)
    sizes = [int(column.max(initial=0)) + 1 for column in columns]
    place = pd.factorize(np.ravel_multi_index(columns, sizes))[0]
    count = len(table)
    repeat = pd.Series(place).groupby(snapshot * count + place, sort=False).cumcount().to_numpy()
    distinct = pd.factorize(repeat * count + place)[0]
    first = np.unique(distinct, return_index=True)[1]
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
