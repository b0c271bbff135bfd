"""Opening whatever holds the readings: DataFrames, files, folders and lists of them."""

import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TypedDict

import pandas as pd

from gridlens._errors import InputError
from gridlens._io.problems import Place
from gridlens._io.tables.delimited import NumberColumns
from gridlens._io.tables.sheet import Sheet, heading_key
from gridlens._io.tables.table_files import TableFile
from gridlens._measurements.columns import COLUMNS

Source = pd.DataFrame | str | os.PathLike[str]

_READINGS = ("readings", "measurements")
_METERS = ("meters", "meter map")
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")


class TableOptions(TypedDict, total=False):
    """As `read_measurements` describes them."""

    meter_map: Source | None
    interval: str | timedelta | None
    good_quality: object
    sheet: str | None
    decimal: str | None
    day_first: bool | None
    time_zone: str | None
    serial_dates: bool | None
    encoding: str | None


class OpenSource:
    """A DataFrame or a file, whose table is read when it is asked for."""

    def __init__(self, source: object, options: TableOptions, subject: str = "measurements are"):
        if not isinstance(source, pd.DataFrame | str | os.PathLike):
            raise InputError(f"{subject} a DataFrame or a path, not {type(source).__name__}")
        self._source: pd.DataFrame | TableFile
        if isinstance(source, pd.DataFrame):
            self._source, self.path = source, None
        else:
            self._source, self.path = TableFile(source, options.get("encoding")), Path(source)
        self._sheet = options.get("sheet")
        self.label: str | None = None  # for a DataFrame among several sources

    def readings(
        self,
        expected: Collection[str] = COLUMNS,
        meter_map: Place | None = None,
        numbers: NumberColumns | None = None,
    ) -> Sheet:
        """The map may be on another sheet of the same workbook."""
        if isinstance(self._source, pd.DataFrame):
            return replace(Sheet.of(self._source), place=Place(self.label))
        beside = meter_map is not None and meter_map.file and Path(meter_map.file) == self.path
        skipped = meter_map.sheet if beside and meter_map else None
        return self._source.read(
            expected, self._sheet, usual=_READINGS, apart_from=skipped, numbers=numbers
        )

    def meters(self, expected: Collection[str]) -> Sheet:
        if isinstance(self._source, pd.DataFrame):
            return Sheet.of(self._source)
        return self._source.read(expected, usual=_METERS)

    def has_own_map(self) -> bool:
        """A workbook's sheet of meters counts, unless its readings say what they are."""
        book = None if isinstance(self._source, pd.DataFrame) else self._source.book
        if book is None:
            return False
        maps = [name for name in book.names if name.strip().lower() in _METERS]
        chosen = self._sheet
        among = [n for n in book.names if chosen is None or heading_key(n) == heading_key(chosen)]
        if not maps or among == maps:
            return False
        return not any({"kind", "element", "value"} <= book.headings(n, COLUMNS) for n in among)


def open_sources(source: object, options: TableOptions) -> tuple[list[OpenSource], list[str]]:
    """Each table in order, and the names of a folder's files that are no tables."""
    several = isinstance(source, list | tuple)
    items: Sequence[object] = source if isinstance(source, list | tuple) else [source]
    if not items:
        raise InputError("measurements are a DataFrame or a path, not an empty list")
    opened, others = [], []
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike) and os.path.isdir(item):  # noqa: PTH112
            tables, rest = _folder(Path(item), options.get("meter_map"))
            opened += [OpenSource(path, options) for path in tables]
            others += rest
        else:
            opened.append(OpenSource(item, options))
            opened[-1].label = f"table {number}" if several else None
    return opened, others


def _folder(folder: Path, meter_map: Source | None) -> tuple[list[Path], list[str]]:
    """Hidden files, Excel's lock files and the meter map are no readings."""
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
        if isinstance(meter_map, str | os.PathLike) and Path(meter_map).is_file():
            paths = [path for path in paths if not (path.exists() and path.samefile(meter_map))]
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}", file=folder) from None
    tables = [path for path in paths if path.suffix.lower() in SUFFIXES and path.is_file()]
    tables = [path for path in tables if path.stat().st_size]
    if not tables:
        raise InputError(f"this folder has no {', '.join(SUFFIXES)} file in it", file=folder)
    return tables, [path.name for path in sorted(set(paths) - set(tables))]
