"""A table of changes or controls, in any of the forms that it may be given in."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._errors import InputError
from gridlens._io.tables.cells import lower_case
from gridlens._measurements.columns import read_phases
from gridlens._measurements.kinds import UNKNOWN, kind_numbers
from gridlens._measurements.loading import load_table
from gridlens._measurements.sources import Source
from gridlens._measurements.table import Echo, Table
from gridlens._measurements.validity import invalid_values

Rows = Source | Mapping[str, Any] | Iterable[Mapping[str, Any] | Sequence[Any]]

_NAMING = ["kind", "element", "phase"]
_NUMBERS = int, float, np.integer, np.floating
_NO_COLUMNS = pd.DataFrame()


def read_rows(rows: Rows, *, valued: bool) -> Table:
    """A tuple ends with its value if the rows are `valued`. No sigma is kept."""
    source = rows if isinstance(rows, str | PathLike) else _columns(rows, valued)
    try:
        if isinstance(source, dict) and (table := _plain_table(source)) is not None:
            return table
    except OverflowError:
        raise InputError("a whole number is too large for a float", column="value") from None
    if isinstance(source, dict):
        source = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(source)
    table = load_table(source, plan=True)
    table.require_one_snapshot("the table holds {} times, and one is taken at a time")
    return replace(table, sigma=np.full(len(table), np.nan))


def _columns(rows: Any, valued: bool) -> dict[str, list[Any]] | pd.DataFrame:
    """One row stands for a list of it."""
    if hasattr(rows, "to_pandas"):
        return pd.DataFrame(rows.to_pandas())
    if isinstance(rows, pd.DataFrame):
        if not (names := rows.columns.tolist()) and not len(rows):
            return {name: [] for name in _NAMING}
        if len(set(names)) < len(names) or any(rows.index.names):
            return rows
        return dict(zip(names, rows.to_numpy(object).T.tolist(), strict=True))
    if isinstance(rows, Mapping) and not all(map(np.isscalar, rows.values())):
        try:
            return pd.DataFrame(rows)
        except ValueError:  # as when one row has None for its phase
            rows = [rows]
    if not isinstance(rows, Iterable):
        raise InputError(f"expected a table or a list of rows, not {type(rows).__name__}")
    listed = [rows] if isinstance(rows, Mapping | pd.Series) else list(rows)
    if listed and isinstance(listed[0], str):
        listed = [listed]
    cells = [_cells(row, number, valued) for number, row in enumerate(listed, 1)]
    names = list(dict.fromkeys(name for row in cells for name in row)) if cells else _NAMING
    return {name: [row.get(name) for row in cells] for name in names}


def _cells(row: Any, number: int, valued: bool) -> dict[str, Any]:
    if isinstance(row, Mapping | pd.Series):
        return dict(row)
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    last = ["value"] if valued else []
    if not (isinstance(row, tuple | list | np.ndarray) and len(row) - len(last) in (2, 3)):
        names = ", ".join([*_NAMING, *last])
        raise InputError(f"a row is a dict, or a tuple of {names}, not {row!r}", row=number)
    return dict(zip(_NAMING[: len(row) - len(last)] + last, row, strict=True))


def _plain_table(columns: dict[str, list[Any]]) -> Table | None:
    """What `load_table` gives for the usual columns with plain cells, or else None.

    A DataFrame of one row takes as long to make and to read as a large feeder's power flow.
    """
    if not {"kind", "element"} <= columns.keys() <= {*_NAMING, "value"}:
        return None
    count = len(columns["kind"])
    phases = ["" if cell is None else cell for cell in columns.get("phase", [""] * count)]
    values = columns.get("value", [np.nan] * count)
    texts = [*columns["kind"], *columns["element"], *phases]
    if not all(isinstance(cell, str) and cell.isprintable() for cell in texts):
        return None
    if not all(isinstance(cell, _NUMBERS) for cell in values):
        return None
    kind, value = kind_numbers(columns["kind"]), np.array(values, dtype=float)
    spelling, spellings = _distinct(columns["element"])
    if UNKNOWN in kind or "" in spellings:
        return None
    empty = np.full(count, np.nan)
    table = Table(
        None,
        np.arange(1, count + 1),
        kind,
        *lower_case(spelling, spellings),
        np.zeros(count, np.int64),
        *read_phases(*_distinct(phases)),
        value,
        sigma=empty,
        lower=empty,
        upper=empty,
        time=None,
        echo=Echo(None, None, spelling, spellings, (), _NO_COLUMNS),
    )
    table.refuse(invalid_values(kind, value))
    return table


def _distinct(cells: list[str]) -> tuple[Ints, list[str]]:
    places: dict[str, int] = {}
    codes = [places.setdefault(cell.strip(), len(places)) for cell in cells]
    return np.array(codes, dtype=np.int64), list(places)
