"""From whatever holds the readings to the cells of one long table."""

import os
from collections.abc import Collection
from typing import TypedDict

import pandas as pd

from gridlens._errors import InputError
from gridlens._io.formats import foreign
from gridlens._io.tables.sheet import Sheet, heading_key
from gridlens._io.tables.table_files import TableFile
from gridlens._measurements.columns import COLUMNS
from gridlens._measurements.meter_map import MAP_COLUMNS, MeterMap, Meters, Origin

_READINGS = ("readings", "measurements")
_METERS = ("meters", "meter map")


class TableOptions(TypedDict, total=False):
    """As `read_measurements` describes them."""

    meter_map: Meters | None
    sheet: str | None
    decimal: str | None
    day_first: bool | None
    time_zone: str | None
    serial_dates: bool | None
    encoding: str | None


def long_sheet(source: object, options: TableOptions) -> tuple[Sheet, Origin | None]:
    if foreign.holds_sensors(source):
        source = foreign.measurement_table(source)
    file = _file(source, "measurements are", options)
    meters, name = options.get("meter_map"), options.get("sheet")
    mapping: Sheet | None
    if meters is not None:
        map_file = _file(meters, "a meter map is", options)
        mapping = _read(meters, map_file, MAP_COLUMNS, None, _METERS)
    else:
        mapping = None if file is None else _own_map(file, name)
    if mapping is None:
        return _read(source, file, COLUMNS, name, _READINGS), None
    meter_map = MeterMap(mapping, options.get("decimal"))
    beside = file is not None and file.book is not None and file.book.file == mapping.place.file
    expected = {"time", "id", "value", *meter_map.keys}
    apart_from = mapping.place.sheet if beside else None
    return meter_map.expand(_read(source, file, expected, name, _READINGS, apart_from))


def _file(source: object, subject: str, options: TableOptions) -> TableFile | None:
    if isinstance(source, pd.DataFrame):
        return None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{subject} a DataFrame or a path, not {type(source).__name__}")
    return TableFile(source, options.get("encoding"))


def _read(
    source: object,
    file: TableFile | None,
    expected: Collection[str],
    name: str | None,
    usual: Collection[str],
    apart_from: str | None = None,
) -> Sheet:
    if file is not None:
        return file.read(expected, name, usual=usual, apart_from=apart_from)
    assert isinstance(source, pd.DataFrame)
    return Sheet.of(source)


def _own_map(file: TableFile, chosen: str | None) -> Sheet | None:
    """A workbook's sheet of meters, unless its readings say for themselves what they are."""
    book = file.book
    if book is None or len(book.names) < 2:
        return None
    maps = [name for name in book.names if name.strip().lower() in _METERS]
    if not maps:
        return None
    among = [n for n in book.names if chosen is None or heading_key(n) == heading_key(chosen)]
    if any({"kind", "element", "value"} <= book.headings(name, COLUMNS) for name in among):
        return None
    return None if among == maps else file.read(MAP_COLUMNS, maps[0])
