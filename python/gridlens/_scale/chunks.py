"""A series from any of its sources, cut into chunks of one size."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pandas.api.types import infer_dtype

from gridlens._arrays import Floats
from gridlens._engine.snapshots import as_numbers
from gridlens._errors import InputError, shortlist
from gridlens._estimation.batching import Rows
from gridlens._measurements.table import Table

_NUMBERS = {"values": "value", "sigmas": "sigma", "lower": "lower limit", "upper": "upper limit"}
_NUMERIC = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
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
    if isinstance(source, str | os.PathLike):
        try:
            yield from (_piece(frame, table) for frame in _parquet_frames(source, size))
        except InputError as error:
            raise InputError(error.problem, file=source, column=error.column) from None
    elif isinstance(source, Mapping) or hasattr(source, "shape"):
        yield _piece(source, table)
    elif isinstance(source, Iterable):
        yield from (_piece(item, table) for item in source)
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
            for batch in file.iter_batches(size, use_threads=False):
                yield batch.to_pandas(use_threads=False)
    except Exception as error:  # pandas's metadata in the file can be wrong in any way
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"it cannot be read as a Parquet file ({reason})") from None


def _piece(given: Any, table: Table) -> dict[str, Any]:
    """Arrays with a row a snapshot. One that is on a disk is not yet read."""
    named = dict(given) if isinstance(given, Mapping) else {"values": given}
    if "values" not in named or named.keys() - {*_NUMBERS, "time"}:
        known = "'values', and perhaps 'sigmas', 'lower', 'upper' and 'time'"
        raise InputError(f"a dict of snapshots has {known}, not {shortlist(named)}")
    time = named.get("time")
    piece: dict[str, Any] = {}
    for name, noun in _NUMBERS.items():
        if (rows := named.get(name)) is None and name != "values":
            continue
        if isinstance(rows, pd.DataFrame):
            time = _time_of(rows) if time is None else time
            rows = _by_id(rows, table)
        elif len(getattr(rows, "shape", ())) < 2:
            rows = np.atleast_2d(_floats(rows, noun))
        piece[name] = rows
        if (shape := tuple(piece[name].shape)) != (wanted := (len(piece["values"]), len(table))):
            raise InputError(f"expected {noun}s of shape {wanted}, a row a snapshot, not {shape}")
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


def _by_id(frame: pd.DataFrame, table: Table) -> Floats:
    names, ids = pd.Index(map(str, frame.columns)), pd.Index(map(str, table.ids))
    for odd, problem in (
        (ids[ids.duplicated()], "the estimator's table has several rows with the id"),
        (names[names.duplicated()], "there are several columns named"),
        (ids.difference(names), "a column is needed for each id of the table, and none is named"),
        (names.difference(ids).difference(["time"]), "no row of the table has the id"),
    ):
        if len(odd):
            raise InputError(f"{problem} {shortlist(odd)}")
    frame = frame.iloc[:, names.get_indexer(ids)]
    for place in np.flatnonzero([dtype.kind not in "fiub" for dtype in frame.dtypes]).tolist():
        if (kind := infer_dtype(frame.iloc[:, place])) not in _NUMERIC:
            raise InputError(f"expected numbers, not {kind} cells", column=ids[place])
    return frame.to_numpy(dtype=float, na_value=np.nan)


def _floats(given: Any, noun: str) -> Floats:
    numbers = as_numbers(given, noun)
    if isinstance(given, np.ma.MaskedArray):
        numbers[np.ma.getmaskarray(given)] = np.nan
    return numbers


def _copied(piece: dict[str, Any], span: slice) -> dict[str, Any]:
    """Copies these rows at once, since a generator may fill the same array again."""
    return {
        name: rows[span] if name == "time" else _floats(rows[span], _NUMBERS[name])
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
