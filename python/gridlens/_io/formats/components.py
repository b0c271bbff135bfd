"""Another program's table of one kind of component, checked column by column."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gridlens._arrays import Flags, Floats, Ints, Names
from gridlens._errors import InputError, shortlist
from gridlens._io.problems import quoted

Cells = Sequence[Any] | NDArray[Any]

_NOT_A_NUMBER = (TypeError, ValueError, OverflowError)


def optional(numbers: Floats) -> Names:
    """None in place of each number that is not finite."""
    return np.where(np.isfinite(numbers), numbers.astype(object), np.array(None))


def ratings(numbers: Floats) -> Names:
    """None in place of each rating that is not a positive, finite number."""
    return optional(np.where(numbers > 0, numbers, np.nan))


class Components:
    """A table of components. A None or NaN cell is empty, and so is a whole absent column.

    Every error names the components at fault, as `kind.id`.
    """

    def __init__(self, kind: str, ids: Cells, columns: Mapping[str, Cells]) -> None:
        self.kind, self._columns = kind, columns
        try:
            numbers = np.array(ids, dtype=float)
        except _NOT_A_NUMBER:
            numbers = np.array([np.nan])
        if numbers.ndim != 1 or not ((abs(numbers) < 2**53) & (numbers == numbers.round())).all():
            raise InputError(f"each {kind} needs a whole number that identifies it")
        self.ids: Ints = numbers.astype(np.int64)
        if (self.ids[1:] <= self.ids[:-1]).any():
            self.require(~self._index.duplicated(), "it is defined twice")
        for column, cells in columns.items():
            if len(cells) != len(self):
                raise InputError(f"{kind}: {quoted(column)} needs one value for each {kind}")

    def __len__(self) -> int:
        return len(self.ids)

    def __contains__(self, column: str) -> bool:
        return column in self._columns

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids)

    @cached_property
    def labels(self) -> Names:
        return np.array(list(map(str, self.ids.tolist())), dtype=object)

    def labels_at(self, rows: Ints, prefix: str = "") -> Names:
        """Some of the `labels`, each after a prefix, without making the others."""
        labels = [f"{prefix}{number}" for number in self.ids[rows].ravel().tolist()]
        return np.array(labels, dtype=object).reshape(rows.shape)

    @cached_property
    def names(self) -> Names:
        names: Names = f"{self.kind}." + self.labels
        return names

    def require(self, valid: Flags, problem: str) -> None:
        """Raise `problem` for the components that are not `valid`, which has a row for each."""
        if not valid.all():
            invalid = ~valid.reshape(len(self), -1).all(axis=1)
            raise InputError(f"{shortlist(self.names[invalid])}: {problem}")

    def cells(self, column: str) -> Cells:
        return self._columns.get(column, [None] * len(self))

    def given(self, column: str, width: int = 0) -> Floats:
        """The numbers as they are, with NaN where empty. A `width` makes each cell a row."""
        shape = (len(self), width) if width else (len(self),)
        if column not in self or not len(self):
            return np.full(shape, np.nan)
        cells = self._columns[column]
        if width and not isinstance(cells, np.ndarray):
            cells = [[None] * width if cell is None else cell for cell in cells]
        numbers = _floats(cells, shape)
        if numbers is None:
            valid = np.array([_floats(cell, shape[1:]) is not None for cell in cells])
            wanted = f"a list of {width} numbers" if width else "a number"
            self.require(valid, f"{column} must be {wanted}")
            raise InputError(f"{self.kind}: each {column} must be {wanted}")
        return numbers

    def numbers(self, column: str, default: ArrayLike = np.nan, width: int = 0) -> Floats:
        """Finite numbers. With no default, none may be empty."""
        given = self.given(column, width)
        if np.isfinite(given).all():
            return given
        numbers: Floats = np.where(np.isnan(given), default, given)
        self.require(~np.isnan(numbers), f"{column} is missing")
        self.require(np.isfinite(numbers), f"{column} is infinite")
        return numbers

    def positive(self, column: str, default: ArrayLike = np.nan) -> Floats:
        numbers = self.numbers(column, default)
        self.require(numbers > 0, f"{column} must be positive")
        return numbers

    def choices(self, column: str, count: int, default: float = np.nan) -> Ints:
        numbers = self.numbers(column, default)
        known = (numbers >= 0) & (numbers < count) & (numbers == numbers.round())
        self.require(known, f"{column} must be a whole number from 0 to {count - 1}")
        return numbers.astype(np.int64)

    def flags(self, column: str, default: float = np.nan) -> Flags:
        return np.asarray(self.choices(column, 2, default) == 1)

    def words(self, column: str, known: Sequence[str], default: str = "") -> Names:
        """Text out of `known`. An empty cell is the default."""
        words = np.array([_word(cell) or default for cell in self.cells(column)], dtype=object)
        expected = ", ".join(word or "empty" for word in known)
        self.require(np.isin(words, known), f"{column} must be one of {expected}")
        return words

    def texts(self, column: str) -> list[str]:
        """Free text on one line. A cell that holds anything else is empty."""
        cells = (_word(cell) if isinstance(cell, str) else "" for cell in self.cells(column))
        return [text.strip() if text.isprintable() else "" for text in cells]

    def find(self, ids: Floats) -> Ints:
        """The row of each id, or -1."""
        if not len(self) or not len(ids):
            return np.full(len(ids), -1)
        whole = (abs(ids) < 2**53) & (ids == ids.round())
        rows = self._index.get_indexer(pd.Index(np.where(whole, ids, 0).astype(np.int64)))
        return np.where(whole, rows, -1)

    def rows_in(self, other: "Components", column: str, among: Flags | None = None) -> Ints:
        """The rows of `other` that a column names, for all components or just some."""
        rows = other.find(self.numbers(column))
        exempt = False if among is None else ~among
        self.require((rows >= 0) | exempt, f"its {column} is no {other.kind} of this network")
        return rows if among is None else rows[among]


def _floats(cells: Any, shape: tuple[int, ...]) -> Floats | None:
    try:
        if isinstance(cells, np.ndarray) and cells.dtype.kind not in "biufOU":
            return None
        numbers = np.array(cells, dtype=float)
    except _NOT_A_NUMBER:
        return None
    return numbers if numbers.shape == shape else None


def _word(cell: object) -> str:
    if isinstance(cell, str):
        return "" if cell in ("nan", "None", "<NA>") else cell  # empty cells cast to text
    return "" if cell is None or (isinstance(cell, float) and np.isnan(cell)) else "?"
