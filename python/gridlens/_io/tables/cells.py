"""The text of a column's cells, cleaned once for each distinct cell."""

from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, Names, flags_at

# What databases, spreadsheets, R and pandas write for an empty cell, in lower case.
EMPTY_WORDS = frozenset(
    {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "<na>", "nan", "nat", "none", "null"}
)

_FEW = 16  # texts, for which pandas takes longer to start than Python to finish


def distinct_cells(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Each cell's place in a list of the distinct cells, or -1 if it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = np.asarray(column.cat.codes, np.int64)
        used = flags_at(len(column.cat.categories) + 1, codes)
        if used[:-1].all():
            return codes, column.cat.categories.tolist()
    try:
        codes, cells = (
            _of_objects(column.to_numpy()) if column.dtype == object else pd.factorize(column)
        )
    except TypeError:  # a cell holds a list or the like
        codes, cells = pd.factorize(column.map(str))
    return codes.astype(np.int64, copy=False), cells.tolist()


def _of_objects(cells: Names) -> tuple[Ints, Any]:
    """A long column repeats the same few objects, and their addresses hash quicker than text."""
    places, addresses = pd.factorize(np.frombuffer(cells.tobytes(), np.intp), size_hint=1024)
    distinct = np.empty(len(addresses), np.intp)
    distinct[places] = np.arange(len(cells))
    codes, found = pd.factorize(cells[distinct])
    return codes[places], found


def distinct_text(column: pd.Series) -> tuple[Ints, list[str]]:
    """Each cell's place in a list of distinct, stripped texts.

    A missing cell reads as "", and a whole number has no decimal point.
    """
    codes, found = distinct_cells(column)
    try:
        texts = list(map(str.strip, found))
    except TypeError:
        texts = list(map(_text, found))
    if len(codes) and codes.min() < 0:
        codes = np.where(codes < 0, len(texts), codes)
        texts.append("")
    return (codes, texts) if texts == found else merge_equal(codes, texts)


def lower_case(codes: Ints, texts: list[str]) -> tuple[Ints, list[str]]:
    """The same cells as places in a list of distinct texts in lower case."""
    whole = "".join(texts)
    if whole == whole.lower():
        return codes, list(texts)
    return merge_equal(codes, list(map(str.lower, texts)))


def merge_equal(codes: Ints, texts: list[str]) -> tuple[Ints, list[str]]:
    """The same cells, as places in a list that has each text once."""
    if len(texts) <= _FEW and len(set(texts)) == len(texts):
        return codes.astype(np.int64), list(texts)
    merged, distinct = pd.factorize(np.array(texts, dtype=object))
    return merged[codes].astype(np.int64, copy=False), distinct.tolist()


def _text(cell: object) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return f"{cell:.0f}" if whole else str(cell).strip()
