"""A series from any of its sources, cut into chunks of one size."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gridlens._arrays import Floats
from gridlens._errors import InputError, shortlist
from gridlens._estimation.batching import Rows
from gridlens._measurements.given_numbers import (
    NOUNS,
    NumberReader,
    as_numbers,
    in_pandas,
    is_dask_frame,
)
from gridlens._measurements.table import Table

_NUMBERS = {"values": "value", "sigmas": "sigma", "lower": "lower", "upper": "upper"}
_READ_BUFFER = 2**14  # for each column. With none, pyarrow holds a whole row group.


@dataclass(frozen=True)
class Chunk:
    first: int  # the number of its first snapshot
    numbers: dict[str, Floats]
    time: Any  # an Arrow array, or None

    def __len__(self) -> int:
        return len(self.numbers["values"])

    @property
    def rows(self) -> Rows:
        given = self.numbers.get
        return Rows(self.numbers["values"], given("sigmas"), given("lower"), given("upper"))

    def digest(self) -> str:
        digest = hashlib.sha256()
        for name, numbers in self.numbers.items():
            digest.update(name.encode())
            digest.update(numbers.data)
        if self.time is not None:
            digest.update(repr([str(self.time.type), *map(str, self.time.to_pylist())]).encode())
        return digest.hexdigest()


def read_chunks(source: Any, table: Table, size: int) -> Iterator[Chunk]:
    """Cuts the series into chunks of `size`, whatever pieces the source comes in."""
    held: list[dict[str, Any]] = []
    first = count = 0
    layout = None
    for piece in _pieces(source, table, size):
        start, length = 0, len(piece["values"])
        while start < length:
            end = min(length, start + size - count)
            held.append(_copied(piece, slice(start, end)))
            layout = layout or _layout(held[-1])
            if (found := _layout(held[-1])) != layout:
                raise InputError(f"snapshot {first + count} has {found}, and the first {layout}")
            count, start = count + end - start, end
            if count == size:
                yield _joined(first, held)
                first, count = first + count, 0
    if held:
        yield _joined(first, held)


def _pieces(source: Any, table: Table, size: int) -> Iterator[dict[str, Any]]:
    piece = partial(_piece, NumberReader(table), len(table))
    if isinstance(source, str | os.PathLike):
        try:
            yield from map(piece, _parquet_frames(source, size))
        except InputError as error:
            raise InputError(error.problem, file=source, column=error.column) from None
    elif is_dask_frame(source) and source.ndim == 2:
        yield from (piece(part.compute()) for part in source.to_delayed())
    elif isinstance(source, Mapping) or hasattr(source, "shape"):
        yield piece(source)
    elif isinstance(source, Iterable):
        yield from map(piece, source)
    else:
        kind = type(source).__name__
        raise InputError(f"a series is an array, a Parquet file or an iterable, not {kind}")


def _parquet_frames(path: str | os.PathLike[str], size: int) -> Iterator[pd.DataFrame]:
    try:
        # Opened as a local file, since pyarrow would follow a URL.
        with pa.OSFile(os.fspath(path)) as stream:
            file = pq.ParquetFile(
                stream, buffer_size=_READ_BUFFER, pre_buffer=False, page_checksum_verification=True
            )
            times, first = _time_range(file), 0
            for batch in file.iter_batches(size, use_threads=False):
                frame = batch.to_pandas(use_threads=False)
                if times is not None:
                    frame.index = times[first : first + len(frame)]
                first += len(frame)
                yield frame
    except Exception as error:  # pandas's metadata in the file can be wrong in any way
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"it cannot be read as a Parquet file ({reason})") from None


def _time_range(file: Any) -> pd.RangeIndex | None:
    """pandas keeps a RangeIndex in a file's metadata alone, so a part of the rows lacks it."""
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["kind"] == "range" and index["name"] == "time":
            times = pd.RangeIndex(index["start"], index["stop"], index["step"], name="time")
            return times if len(times) == file.metadata.num_rows else None
    return None


def _piece(reader: NumberReader, width: int, given: Any) -> dict[str, Any]:
    """Arrays with a row a snapshot. One that is on a disk is not yet read."""
    named = {"values": given}
    if isinstance(given, Mapping):  # of the arguments, or else of the ids
        named = (
            dict(given)
            if given.keys() & {*_NUMBERS, "value"}
            else named | {"time": given.get("time")}
        )
    if "values" not in named or named.keys() - {*_NUMBERS, "time"}:
        known = "'values', and perhaps 'sigmas', 'lower', 'upper' and 'time'"
        raise InputError(f"a dict of snapshots has {known}, not {shortlist(named)}")
    time = named.get("time")
    piece: dict[str, Any] = {}
    for name, column in _NUMBERS.items():
        if (rows := in_pandas(named.get(name))) is None and name != "values":
            continue
        if is_frame := isinstance(rows, pd.DataFrame):
            time = _time_of(rows) if time is None else time
        if is_frame or len(getattr(rows, "shape", ())) < 2:
            rows = np.atleast_2d(reader.read(rows, column, wide=True))
        piece[name] = rows
        if (shape := tuple(piece[name].shape)) != (wanted := (len(piece["values"]), width)):
            raise InputError(
                f"expected {NOUNS[column]}s of shape {wanted}, a row a snapshot, not {shape}"
            )
    if time is not None:
        piece["time"] = _times(time, len(piece["values"]))
    return piece


def _time_of(frame: pd.DataFrame) -> Any:
    if "time" in frame.columns:
        return frame["time"]
    timed = frame.index.name == "time" or isinstance(frame.index, pd.DatetimeIndex)
    return frame.index if timed else None


def _times(given: Any, count: int) -> Any:
    try:
        time = pa.array(pd.Series(given, copy=True))
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"the times must be of one type: {error}", column="time") from None
    if len(time) != count or pa.types.is_nested(time.type):
        raise InputError(f"expected a time for each of {count} snapshots", column="time")
    return time


def _copied(piece: dict[str, Any], span: slice) -> dict[str, Any]:
    """Copies these rows at once, since a generator may fill the same array again."""
    return {
        name: rows[span] if name == "time" else as_numbers(rows[span], _NUMBERS[name])
        for name, rows in piece.items()
    }


def _layout(piece: dict[str, Any]) -> str:
    return ", ".join(f"time as {piece[name].type}" if name == "time" else name for name in piece)


def _joined(first: int, held: list[dict[str, Any]]) -> Chunk:
    """Joins the pieces in `held` into a chunk, and empties `held`."""
    columns = {name: [piece[name] for piece in held] for name in held[0]}
    held.clear()
    time = pa.concat_arrays(columns.pop("time")) if "time" in columns else None
    return Chunk(first, {name: np.concatenate(rows) for name, rows in columns.items()}, time)
