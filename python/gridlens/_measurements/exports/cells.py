"""A value for each reading in each snapshot, put in order with no comparison sort."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gridlens._arrays import Floats, offsets
from gridlens._measurements.exports.samples import CHUNK

Places = NDArray[np.signedinteger[Any]]


class Cells(NamedTuple):
    """Arrays with an item for each reading in each snapshot in which it has a row."""

    reading: Places
    snapshot: Places
    value: Floats
    row: Places  # of the last good sample, or else of the last
    hours: Floats | None  # that an energy was over; 1 for other kinds


def sorted_by(parts: Iterable[Cells], key: str, readings: int, keys: int) -> Cells:
    """Cells that come in order of reading, in order of their `snapshot` or `row` first.

    Turning a sparse matrix from rows to columns is a counting sort.
    """
    reading, snapshot, value, row, hours = (
        None if column[0] is None else np.concatenate(column) for column in zip(*parts, strict=True)
    )
    assert not (reading is None or snapshot is None or value is None or row is None)
    starts = offsets(np.bincount(reading, minlength=readings))
    listed = np.arange(len(value)), {"snapshot": snapshot, "row": row}[key], starts
    turned = csr_array(listed, shape=(readings, keys)).tocsc()
    order = turned.data
    hours = None if hours is None else hours[order]
    return Cells(turned.indices, snapshot[order], value[order], row[order], hours)


class Grid:
    """A place for every reading in every snapshot, for exports that fill most of them."""

    def __init__(self, readings: int, snapshots: int, *, with_hours: bool) -> None:
        self._width, size = readings, readings * snapshots
        self._value, self._row = np.empty(size), np.full(size, -1, dtype=np.int32)
        self._hours = np.empty(size) if with_hours else None

    def put(self, cells: Cells) -> None:
        """Threads may put different readings at once."""
        place = cells.snapshot * self._width + cells.reading
        self._value[place], self._row[place] = cells.value, cells.row
        if self._hours is not None:
            self._hours[place] = cells.hours

    def cells(self) -> Cells:
        """Closes up the empty places, in the grid's own memory."""
        width, size, count = self._width, len(self._row), 0
        reading = np.empty(size, np.min_scalar_type(-width))
        snapshot = np.empty(size, np.min_scalar_type(-size // width - 1))
        columns = [each for each in (self._value, self._row, self._hours) if each is not None]
        height = max(CHUNK // width, 1)
        across = np.tile(np.arange(width, dtype=reading.dtype), height)
        down = np.repeat(np.arange(min(height, size // width), dtype=snapshot.dtype), width)
        for start in range(0, size, height * width):
            filled = np.flatnonzero(self._row[start : start + height * width] >= 0)
            kept = slice(count, count := count + len(filled))
            reading[kept], snapshot[kept] = across[filled], down[filled] + start // width
            for column in columns:
                column[kept] = column[start:][filled]
        hours = None if self._hours is None else self._hours[:count]
        return Cells(
            reading[:count], snapshot[:count], self._value[:count], self._row[:count], hours
        )
