"""The table in a file's rows, without the titles, blanks, units and totals around it."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from itertools import islice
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
_STAMP = re.compile(r'[" ]*(\d{1,4}([-/.])\w{1,3}\2\d{1,4}\b(?![.]\d)|\d\d?:\d\d)')
_FIGURE = re.compile(r"[-+(]?[\d.,' \xa0]*(e[-+]?\d+)?\)?", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    """Cells are stripped text, "" where empty. A workbook's may be floats, and Parquet's typed.

    A large export's columns are floats or categoricals.
    """

    cells: pd.DataFrame
    rows: Ints  # the line or row of the file on which each row starts
    place: Place
    delimiter: str = ""
    units: dict[str, str] = field(default_factory=dict)  # from a row beneath the header
    typed: bool = False  # a DataFrame or Parquet, which no locale has touched
    short: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # lines that stop early
    decimal: str | None = None  # the mark with which columns of floats were read
    texts: dict[int, pd.Series] = field(default_factory=dict)  # their other cells, by line

    @classmethod
    def of(cls, frame: pd.DataFrame, file: str | None = None) -> "Sheet":
        return cls(frame, np.arange(1, len(frame) + 1), Place(file), typed=True)

    @property
    def point_is_usual(self) -> bool:
        """Whether the point in 1.234 is a decimal mark, unless other cells show otherwise."""
        return self.typed or self.delimiter == ","


def heading_key(heading: object) -> str:
    """`From bus` as `from_bus`, and `Value (kW)` as `value`."""
    return name_key(split_unit(str(heading).strip(PADDING + '"'))[0])


def name_key(name: object) -> str:
    """`Farm (kW)` as `farm_(kw)`."""
    return "_".join(str(name).lower().split())


def plain_heading(heading: object) -> str:
    """`Meter ID`, `MeterId` and `meter_id` as `meterid`."""
    return "".join(filter(str.isalnum, heading_key(heading)))


def known_headings(cells: Collection[object], expected: Collection[str]) -> int:
    """A row of data may hold a tag and a meter that are expected too, but it also holds a time."""
    known = len({key for key in map(heading_key, cells) if key in expected})
    return 0 if 0 < known < 3 and any(_STAMP.match(str(cell)) for cell in cells) else known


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
    kept = kept_columns(header, columns)
    names = [header[at] or f"column {at + 1}" for at in kept]
    cells = {at: np.fromiter(columns[at], object, len(rows)) for at in kept}
    frame = pd.DataFrame(cells, dtype=object).set_axis(names, axis="columns")
    stated = {name: units[at] for name, at in zip(names, kept, strict=True)}
    return Sheet(frame, rows, place, delimiter, stated)


def kept_columns(header: list[str], columns: list[list[Any]]) -> list[int]:
    kept = [at for at, name in enumerate(header) if name or any(columns[at])]
    nameless = kept[:1] == [0] and header[0].lower() in ("", "unnamed: 0")
    return kept[1:] if nameless and all(str(cell).isdecimal() for cell in columns[0]) else kept


def without_totals(sheet: Sheet, names: Collection[str] = ()) -> Sheet:
    """Drop the rows that hold nothing but a word such as Total, and figures.

    A word among the `names` is a meter's, unless that meter has a column.
    """
    if sheet.typed:
        return sheet
    suspect = np.zeros(len(sheet.cells), dtype=bool)
    for _, column in islice(sheet.cells.items(), 4):
        if column.dtype.kind == "f":
            continue
        cells = set((column if column.dtype == object else column.cat.categories).to_numpy())
        brief = [cell for cell in cells if isinstance(cell, str) and len(cell) < 14]
        words = list(filter(_TOTAL.fullmatch, brief))
        headed = set(map(heading_key, sheet.cells.columns)) if words else set()
        words = [w for w in words if heading_key(w) not in names or heading_key(w) in headed]
        if words:
            suspect |= column.isin(words).to_numpy()
    for at, row in zip(np.flatnonzero(suspect), sheet.cells[suspect].to_numpy(), strict=True):
        texts = [str(cell) for cell in row if str(cell).lower() not in EMPTY_WORDS]
        suspect[at] = sum(not _FIGURE.fullmatch(text) for text in texts) == 1
    if not suspect.any():
        return sheet
    frame, dropped = sheet.cells[~suspect].reset_index(drop=True), sheet.rows[suspect]
    others = {at: cells.drop(dropped, errors="ignore") for at, cells in sheet.texts.items()}
    short = np.setdiff1d(sheet.short, dropped)
    return replace(sheet, cells=frame, rows=sheet.rows[~suspect], short=short, texts=others)


def stated_unit(sheet: Sheet, heading: object) -> str:
    """The unit in a heading's brackets or in the row beneath it, or ""."""
    return split_unit(str(heading))[1] or sheet.units.get(str(heading), "")


def no_table(place: Place) -> InputError:
    return place.error("there is no table in it")
