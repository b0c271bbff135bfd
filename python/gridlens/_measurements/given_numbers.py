"""The values, sigmas or limits that a caller gives in place of a table's, as plain arrays."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import infer_dtype

from gridlens._arrays import Floats, Ints
from gridlens._errors import InputError
from gridlens._measurements.labels import is_named_id, rows_of
from gridlens._measurements.table import Table

Numbers: TypeAlias = ArrayLike | Mapping[Any, Any]

NOUNS = {"value": "value", "sigma": "sigma", "lower": "lower limit", "upper": "upper limit"}
"""For messages, by the table's column."""

_PLAIN = {float, int, np.float64}
_NUMERIC = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_numbers(given: Any, column: str, *, copy: bool = True) -> Floats:
    """By position. A masked or empty cell is NaN."""
    try:
        numbers = np.asarray(given)
        if numbers.dtype.kind == "c":
            raise TypeError("they are complex")
        if isinstance(given, np.ma.MaskedArray):
            numbers = np.where(np.ma.getmaskarray(given), np.nan, numbers)
        if numbers.dtype.kind == "O":
            numbers = np.where(pd.isna(numbers), np.nan, numbers)
        return numbers.astype(float, order="C", copy=copy)
    except (TypeError, ValueError) as error:
        raise InputError(f"each {NOUNS[column]} must be a number: {error}") from None


def is_dask_frame(given: Any) -> bool:
    """Or a Dask Series."""
    return hasattr(type(given), "to_delayed") and hasattr(type(given), "index")


def in_pandas(given: Any) -> Any:
    """An Arrow table or the like as a DataFrame, and anything else as it is."""
    kind = type(given)
    if is_dask_frame(given):
        return given.compute()
    if hasattr(kind, "to_pandas") and hasattr(kind, "columns"):
        return given.to_pandas().rename(columns=str)
    return given


class NumberReader:
    """Puts numbers in the order of a table's rows: by id if they carry ids, else by position.

    Where an id is absent, a value is missing and a sigma or limit is the table's.
    """

    def __init__(self, table: Table) -> None:
        self._table = table
        # The last labels that were matched, since a loop gives the same ones each time.
        self._last: tuple[pd.Index, object, Ints | None] | None = None

    def snapshot(self, given: Numbers, column: str) -> Floats:
        """A new array, with a number for each row."""
        if type(given) is np.ndarray and given.dtype.kind == "f":
            numbers = given.astype(float)
        else:
            given = in_pandas(given)
            numbers = self.read(given, column).copy()
            if isinstance(given, pd.DataFrame) and numbers.shape[:-1] == (1,):
                numbers = numbers[0]
        if numbers.shape != self._table.value.shape:
            raise InputError(
                f"expected {len(self._table)} {NOUNS[column]}s, one a row of the table, not shape "
                f"{numbers.shape}. Some of them alone need their ids, as in an index named 'id'"
            )
        return numbers

    def read(self, given: Any, column: str, *, wide: bool = False) -> Floats:
        """One snapshot, or a row for each. It may share the memory of `given`.

        With `wide`, a DataFrame's columns must be ids, and must hold no text.
        """
        if isinstance(given, pd.Series):
            rows = self._rows(given.index, False)
            return self._placed(given.to_numpy(), rows, column)
        if isinstance(given, list | tuple) and not set(map(type, given)) <= _PLAIN:
            cells = [np.nan if cell is np.ma.masked else cell for cell in given]
            if not all(map(pd.api.types.is_scalar, cells)):
                cells = [self.read(row, column) for row in cells]
            return as_numbers(cells, column)
        if isinstance(given, Mapping):
            return self._from_dict(given, column)
        if isinstance(given := in_pandas(given), pd.DataFrame):
            return self._from_frame(given, column, wide)
        if isinstance(given, pd.Series):
            return self.read(given, column)
        return as_numbers(given, column, copy=False)

    def _from_dict(self, given: Mapping[Any, Any], column: str) -> Floats:
        """Each id has a number, or one for each snapshot."""
        rows = self._rows(pd.Index(list(given), dtype=object, tupleize_cols=False), True)
        assert rows is not None
        cells = [cell for cell, row in zip(given.values(), rows.tolist(), strict=True) if row >= 0]
        if any(isinstance(cell, pd.Series) for cell in cells[:1]):  # their labels are of snapshots
            return self._from_frame(pd.DataFrame(dict(given)), column, True)
        return self._placed(self.read(cells, column).T, rows[rows >= 0], column)

    def _from_frame(self, frame: pd.DataFrame, column: str, wide: bool) -> Floats:
        """It has a column for each id, or is like the table, with `id` and this column."""
        if column in frame.columns and ("id" in frame.columns or is_named_id(frame.index.name)):
            ids = pd.Index(frame.get("id", frame.index))
            return self._placed(frame[column].to_numpy(), self._rows(ids, True), column)
        rows = self._rows(frame.columns, wide)
        if rows is not None and (rows < 0).any():
            frame, rows = frame.loc[:, rows >= 0], rows[rows >= 0]
        others = np.flatnonzero([dtype.kind not in "fiub" for dtype in frame.dtypes]).tolist()
        for place in others if wide else []:
            if (kind := infer_dtype(frame.iloc[:, place])) not in _NUMERIC:
                raise InputError(
                    f"expected numbers, not {kind} cells", column=str(frame.columns[place])
                )
        cells = frame.to_numpy() if others else frame.to_numpy(float, na_value=np.nan)
        return self._placed(cells, rows, column)

    def _rows(self, labels: pd.Index, are_ids: bool) -> Ints | None:
        last, key = self._last, (labels.names, labels.dtype.kind, are_ids)
        if last is None or last[1] != key or not labels.equals(last[0]):
            last = self._last = labels, key, rows_of(labels, self._table, are_ids)
        return last[2]

    def _placed(self, cells: Any, rows: Ints | None, column: str) -> Floats:
        if rows is None:
            return as_numbers(cells, column, copy=False)
        if rows.min(initial=0) < 0:
            cells, rows = cells[..., rows >= 0], rows[rows >= 0]
        numbers = np.empty((*cells.shape[:-1], len(self._table)))
        if len(rows) < len(self._table):
            numbers[:] = np.nan if column == "value" else getattr(self._table, column)
        numbers[..., rows] = as_numbers(cells, column, copy=False)
        return numbers
