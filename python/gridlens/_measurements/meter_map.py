"""Readings that name their meter, and the map that says what each meter measures."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints
from gridlens._errors import shortlist, warn
from gridlens._io.problems import (
    Fault,
    Place,
    Problem,
    any_of,
    first_faults,
    quoted,
    refuse_faults,
    suggestion,
)
from gridlens._io.tables.cells import distinct_text
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.sheet import Sheet, heading_key, stated_unit
from gridlens._io.tables.units import contradicts
from gridlens._measurements.columns import Columns

Meters = pd.DataFrame | str | os.PathLike[str]

_DESCRIBING = ("kind", "element", "terminal", "phase")
_NUMBERS = ("sigma", "lower", "upper", "scale")
MAP_COLUMNS = ("id", *_DESCRIBING, *_NUMBERS)
_TIMES = ("time", "timestamp", "datetime", "date_time", "date")


@dataclass(frozen=True)
class Origin:
    """Where the rows of an expanded table came from."""

    map: Sheet
    meter: Ints  # each row's place in the map
    scale: Floats  # by row
    headings: list[str] | None  # each meter's column, if it has one


class MeterMap:
    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self._sheet = sheet
        columns = Columns(sheet, MAP_COLUMNS)
        columns.require("id", "kind", "element")
        self._described = {n: columns.ours[n] for n in _DESCRIBING if n in columns.ours}
        codes, texts = columns.text("id")
        self._ids = np.array(texts, dtype=object)[codes]
        self.keys = pd.Index(list(map(heading_key, self._ids)), dtype=object)
        given = {name: columns.ours[name] for name in _NUMBERS if name in columns.ours}
        # The readings' mark may not be the map's, so it only applies if the map is ambiguous.
        for mark in (None, decimal):
            self._numbers, problems = read_numbers(given, mark, point_is_usual=sheet.point_is_usual)
            if not any_of(problems).any():
                break
        scale = self._numbers.pop("scale", np.ones(len(codes)))
        self._scale = np.where(np.isnan(scale), 1.0, scale)
        kinds, names = columns.text("kind")
        self._kinds = [names[code].lower() for code in kinds]
        self._refuse(
            *problems,
            *columns.wrong_units(kinds, names),
            (self._ids == "", "id", "it is empty"),
            (self.keys.duplicated() & (self._ids != ""), "id", "an earlier meter has this id"),
            (np.isinf(scale) | (scale == 0), "scale", "it must be finite and not 0"),
        )
        if not len(codes):
            raise sheet.place.error("the meter map has no rows")

    def expand(self, readings: Sheet) -> tuple[Sheet, Origin]:
        """The long table, from a column a meter or from rows of an id and a value."""
        frame = readings.cells
        if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            frame = frame.rename_axis("time").reset_index(allow_duplicates=True)
        elif heading_key(frame.index.name) in _TIMES:
            frame = frame.reset_index(allow_duplicates=True)
        readings = replace(readings, cells=frame)
        keys = list(map(heading_key, frame.columns))
        if {"id", "value"} <= set(keys):
            return self._from_rows(readings)
        return self._from_columns(readings, keys)

    def _refuse(self, *problems: Problem) -> None:
        refuse_faults(*first_faults(problems, self._sheet.place, self._sheet.rows))

    def _describe(self, meter: Ints) -> dict[str, object]:
        return {
            "id": self._ids[meter],
            **{name: cells.to_numpy(object)[meter] for name, cells in self._described.items()},
            **{name: numbers[meter] for name, numbers in self._numbers.items()},
        }

    def _from_rows(self, readings: Sheet) -> tuple[Sheet, Origin]:
        columns = Columns(readings)
        codes, texts = distinct_text(columns.ours["id"])
        meter = self.keys.get_indexer(pd.Index(list(map(heading_key, texts))))[codes]

        def unknown(row: int) -> str:
            name = texts[codes[row]]
            return f"the meter map has no {quoted(name)}{suggestion(name, self.keys)}"

        first = ~pd.Index(codes).duplicated()
        problem = ((meter < 0) & first, "id", unknown)
        refuse_faults(*first_faults([problem], readings.place, readings.rows))
        described = self._describe(meter)
        for name in described.keys() & columns.ours.keys() - {"id"}:
            raise readings.place.error("the meter map has this column too", column=name)
        own = readings.cells.loc[:, [heading_key(n) != "id" for n in readings.cells.columns]]
        cells = pd.concat([pd.DataFrame(described), own.reset_index(drop=True)], axis="columns")
        return replace(readings, cells=cells), Origin(self._sheet, meter, self._scale[meter], None)

    def _from_columns(self, readings: Sheet, keys: list[str]) -> tuple[Sheet, Origin]:
        frame, count = readings.cells, len(self._ids)
        place = {key: at for at, key in enumerate(keys)}
        found = np.array([place.get(key, -1) for key in self.keys])
        spare = {key: at for key, at in place.items() if key not in self.keys}
        units = [stated_unit(readings, frame.columns[at]) if at >= 0 else "" for at in found]

        def absent(row: int) -> str:
            name = self._ids[row]
            return f"the readings have no column {quoted(name)}{suggestion(name, spare)}"

        def other_unit(row: int) -> str:
            return (
                f"the readings' column is in {units[row]}; give the kind in that unit, or a scale"
            )

        twice = pd.Index(keys, dtype=object)[pd.Index(keys, dtype=object).duplicated()]
        clash = np.array(list(map(contradicts, units, self._kinds))) & (abs(self._scale) == 1)
        self._refuse(
            (found < 0, "id", absent),
            (self.keys.isin(twice), "id", "the readings have this column twice"),
            (clash, "kind", other_unit),
        )
        times = _time_columns(spare)
        if not times and len(frame) > 1:
            raise readings.place.error("several rows need this column", column="time")
        if unused := [frame.columns[at] for at in spare.values() if at not in times.values()]:
            warn(f"the meter map lacks {shortlist(map(quoted, unused))}, which are not read")
        row, meter = np.divmod(np.arange(len(frame) * count), count)
        cells = {name: frame.iloc[:, at].array.take(row) for name, at in times.items()}
        values = frame.iloc[:, found].to_numpy().ravel()
        long = pd.DataFrame({**self._describe(meter), **cells, "value": values})
        headings = [str(frame.columns[at]) for at in found]
        sheet = replace(readings, cells=long, rows=readings.rows[row], units={})
        return sheet, Origin(self._sheet, meter, self._scale[meter], headings)


def _time_columns(spare: dict[str, int]) -> dict[str, int]:
    if "date" in spare and "time" in spare:
        return {name: spare[name] for name in ("date", "time")}
    # pandas leaves the heading of its index empty.
    names = [name for name in (*_TIMES, "column_1") if name in spare]
    return {"time": spare[names[0]]} if names else {}


def traced(
    problems: Sequence[Problem], origin: Origin, place: Place, lines: Ints
) -> tuple[list[Fault], int]:
    """An expanded table's problems, each given once and in the file that it comes from."""
    in_map: list[Problem] = []
    faults: list[Fault] = []
    total = 0
    for mask, column, message in problems:
        rows = np.flatnonzero(mask)
        mapped = column in MAP_COLUMNS and column in map(heading_key, origin.map.cells.columns)
        if mapped or (column != "value" and origin.headings):
            owner = origin.meter if mapped else lines
            rows = rows[np.unique(owner[rows], return_index=True)[1]]
        once = np.zeros(len(mask), dtype=bool)
        once[rows] = True
        if mapped:
            in_map.append((once, column, message))
            continue
        found, count = first_faults([(once, column, message)], place, lines)
        if column == "value" and origin.headings:
            names = [origin.headings[at] for at in origin.meter[rows[: len(found)]]]
            found = [f._replace(column=name) for f, name in zip(found, names, strict=True)]
        faults, total = faults + found, total + count
    found, count = first_faults(in_map, origin.map.place, origin.map.rows[origin.meter])
    return found + sorted(faults, key=lambda fault: fault.row or 0), total + count
