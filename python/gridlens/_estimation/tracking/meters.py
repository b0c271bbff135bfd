"""The distinct meters of a series, and each snapshot's numbers in their order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints
from gridlens._measurements.kinds import Kind
from gridlens._measurements.rows import columns_of, join_tables, make_table
from gridlens._measurements.table import Table


def gather(table: Table, rows: Ints, meter: Ints, count: int) -> Floats:
    """The values, sigmas and limits of these rows, each in the place of its meter. NaN is none."""
    numbers = np.full((4, count), np.nan)
    numbers[:, meter] = [
        column[rows] for column in (table.value, table.sigma, table.lower, table.upper)
    ]
    numbers[0, numbers[1] == np.inf] = np.nan
    return numbers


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
        added = make_table(table.file, **columns_of(table, first[new]))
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
