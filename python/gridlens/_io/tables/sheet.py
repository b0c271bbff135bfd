"""The table in a file's rows, without the titles, blanks, units and totals around it."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._errors import InputError
from gridlens._io.problems import Place
from gridlens._io.tables.cells import EMPTY_WORDS
from gridlens._io.tables.units import is_unit_row, split_unit, unit_of

MAX_COLUMNS = 100_000
MAX_CELLS = 100_000_000
TITLE_ROWS = 200
PADDING = " \t\n\xa0\u2009\u200b\u202f\u3000"
_TOTAL = re.compile(r"((grand |sub-?)?totals?|sum|summe|soma|average|mean):?", re.IGNORECASE)
_FIGURE = re.compile(r"[-+(]?[\d.,' \xa0]*(e[-+]?\d+)?\)?", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """Cells are stripped text, "" where empty. A workbook's may be floats, and Parquet's typed."""

    cells: pd.DataFrame
    rows: Ints  # the line or row of the file on which each row starts
    place: Place
    delimiter: str = ""
    units: dict[str, str] = field(default_factory=dict)  # from a row beneath the header
    typed: bool = False  # a DataFrame or Parquet, which no locale has touched

    @classmethod
    def of(cls, frame: pd.DataFrame, file: str | None = None) -> "Sheet":
        return cls(frame, np.arange(1, len(frame) + 1), Place(file), typed=True)

    @property
    def point_is_usual(self) -> bool:
        """Whether the point in 1.234 is a decimal mark, unless other cells show otherwise."""
        return self.typed or self.delimiter == ","


def heading_key(heading: object) -> str:
    """`From bus` as `from_bus`, and `Value (kW)` as `value`."""
    return "_".join(split_unit(str(heading).strip(PADDING + '"'))[0].lower().split())


def known_headings(cells: Iterable[object], expected: Collection[str]) -> int:
    return len({key for key in map(heading_key, cells) if key in expected})


def check_size(columns: int, cells: int, place: Place) -> None:
    if columns > MAX_COLUMNS:
        raise place.error(f"the table has more than {MAX_COLUMNS:,} columns")
    if cells > MAX_CELLS:
        raise place.error(f"the table has more than {MAX_CELLS:,} cells")


def is_filler(cells: list[Any], header: list[str]) -> bool:
    """A blank row, a comment, or the header again where two files were joined."""
    first = str(cells[0]).strip(PADDING) if cells else ""
    if not first or first[0] == "#":
        if not "".join(map(str, cells[1:])).strip(PADDING):
            return True
        if first.startswith("# ") and len(cells) < len(header) // 2:
            return True
    return first == header[0] and [str(cell).strip(PADDING) for cell in cells] == header


def assemble(
    header: list[str], columns: list[list[Any]], rows: Ints, place: Place, delimiter: str = ""
) -> Sheet:
    """A sheet of tidy columns, less a row of units, a column of row numbers and empty columns."""
    units = [""] * len(header)
    if len(rows) and is_unit_row([column[0] for column in columns]):
        units = [unit_of(column[0]) for column in columns]
        columns, rows = [column[1:] for column in columns], rows[1:]
    kept, names, stated = [], [], {}
    for at, (name, column) in enumerate(zip(header, columns, strict=True)):
        nameless = name.lower() in ("", "unnamed: 0")
        is_index = at == 0 and nameless and all(str(cell).isdecimal() for cell in column)
        if not is_index and (name or any(column)):
            names.append(name or f"column {at + 1}")
            kept.append(np.fromiter(column, object, len(column)))
            stated[names[-1]] = units[at]
    frame = pd.DataFrame(dict(enumerate(kept)), dtype=object)
    return Sheet(frame.set_axis(names, axis="columns"), rows, place, delimiter, stated)


def without_totals(sheet: Sheet) -> Sheet:
    """Drop the rows that hold nothing but a word such as Total, and figures."""
    if sheet.typed:
        return sheet
    cells = sheet.cells.to_numpy()
    suspect = np.zeros(len(cells), dtype=bool)
    for column in cells.T[:4]:
        words = [cell for cell in set(column) if isinstance(cell, str) and _TOTAL.fullmatch(cell)]
        if words:
            suspect |= pd.Series(column).isin(words).to_numpy()
    for at in np.flatnonzero(suspect):
        texts = [str(cell) for cell in cells[at] if str(cell).lower() not in EMPTY_WORDS]
        suspect[at] = sum(not _FIGURE.fullmatch(text) for text in texts) == 1
    if not suspect.any():
        return sheet
    frame = sheet.cells[~suspect].reset_index(drop=True)
    return replace(sheet, cells=frame, rows=sheet.rows[~suspect])


def stated_unit(sheet: Sheet, heading: object) -> str:
    """The unit in a heading's brackets or in the row beneath it, or ""."""
    return split_unit(str(heading))[1] or sheet.units.get(str(heading), "")


def no_table(place: Place) -> InputError:
    return place.error("there is no table in it")
