"""Reading the sheets of an Excel workbook, as their cells appear to whoever opens it."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from openpyxl.utils import get_column_letter, range_boundaries
from openpyxl.utils.datetime import to_excel

from gridlens._errors import InputError, shortlist
from gridlens._io.problems import Fault, Place, quoted, refuse_faults
from gridlens._io.tables import sheet as layout
from gridlens._io.tables.sheet import PADDING, Sheet
from gridlens._io.tables.workbook_parts import Reader, sizes
from gridlens._io.text import read_bytes

MAX_UNPACKED = 2**30
MAX_RATIO = 200  # real workbooks unpack to under 50 times their size
MAX_PARTS = 10_000
MAX_CELLS = 20_000_000
_ANY_RATIO_BYTES = 2**22
_LAST_ROW = 2**20
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ref=\"([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})\"")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')
_LITERAL = re.compile(r'"[^"]*"|\\.|\[[^]]*\]')
_DATE_FORM = re.compile(r"[dy]|mmm", re.IGNORECASE)
_LONGEST_DAYS = 3660  # a larger number that is shown as a time of day is a date

_Rows = dict[int, list[Any]]


class Workbook:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.file = os.fspath(path)
        self._data = read_bytes(path)
        with self._reading():
            with zipfile.ZipFile(io.BytesIO(self._data)) as archive:
                self._check_size(archive.infolist())
                if "xl/workbook.xml" not in archive.namelist():
                    raise InputError(
                        "this archive is no .xlsx workbook; unpack it, or save it as .xlsx",
                        file=path,
                    )
                self._stale = bool(_NOT_CALCULATED.search(archive.read("xl/workbook.xml")))
            self._values = Reader(self._data, data_only=True)
            self.names: list[str] = list(self._values.sheets)

    def choose_sheet(
        self, expected: Collection[str], sheet: str | None, usual: Collection[str], skip: str | None
    ) -> str:
        """The name of the sheet to read, by the rule that `TableFile.read` describes."""
        wanted = usual if sheet is None else [str(sheet).strip().lower()]
        names = [name for name in self.names if name != skip]
        found = [name for name in names if name.strip().lower() in wanted]
        if not found and sheet is None and len(names) == 1:
            return names[0]
        if not found and sheet is None:
            fits = {name: len(self.headings(name, expected) & set(expected)) for name in names}
            best = max(fits.values(), default=0)
            found = [name for name in names if fits[name] >= min(best, 3)]
        if len(found) == 1:
            return found[0]
        listed = shortlist(map(quoted, found or self.names))
        if found:
            problem = f"the table may be on any of {listed}; give sheet='NAME' to say which"
        else:
            problem = f"it has no sheet {quoted(sheet or 'of readings')}, only {listed}"
        raise InputError(problem, file=self.file)

    def headings(self, name: str, expected: Collection[str]) -> set[str]:
        """The keys of the header that `read` would find, from the sheet's first rows alone."""
        with self._reading():
            cells = islice(self._cells(self._values, name), layout.TITLE_ROWS)
            top = {at: list(map(_shown, row)) for at, row in cells}
        return set(map(layout.heading_key, top.get(_header_row(top, expected), [])))

    def read(self, name: str, expected: Collection[str]) -> Sheet:
        """The table under the row with most of the `expected` headings. It may have no columns."""
        place = Place(self.file, name)
        with self._reading():
            rows = self._rows(name)
        start = _header_row(dict(islice(rows.items(), layout.TITLE_ROWS)), expected)
        header = [str(cell) for cell in rows.get(start, [])]
        body = {at: row for at, row in rows.items() if at > start}
        body = {at: row for at, row in body.items() if not layout.is_filler(row, header)}
        width = max(map(len, [header, *body.values()]))
        self._check_cells(width * len(body), name)
        columns = [[row[k] if k < len(row) else "" for row in body.values()] for k in range(width)]
        header += [""] * (width - len(header))
        return layout.assemble(header, columns, np.array(list(body), dtype=np.int64), place)

    def grid(self, name: str) -> list[list[str | float]]:
        """The rows that hold anything, all of one length, with no search for a header."""
        with self._reading():
            rows = self._rows(name).values()
        width = max(map(len, rows), default=0)
        self._check_cells(width * len(rows), name)
        return [row + [""] * (width - len(row)) for row in rows]

    @cached_property
    def _formulas(self) -> Reader:
        return Reader(self._data, data_only=False)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Report any failure as a damaged workbook, and hide openpyxl's unused-feature warnings."""
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except InputError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:100]}"
            raise InputError(f"this workbook is damaged ({reason})", file=self.file) from None

    def _check_size(self, parts: list[zipfile.ZipInfo]) -> None:
        """Check the limits on the parts' stated sizes, beyond which zipfile never unpacks."""
        size = sum(part.file_size for part in parts)
        limits = {
            f"has more than {MAX_PARTS:,} parts": len(parts) > MAX_PARTS,
            f"unpacks to more than the limit of {MAX_UNPACKED >> 20} MiB": size > MAX_UNPACKED,
            f"unpacks to more than {MAX_RATIO} times its size": size
            > max(_ANY_RATIO_BYTES, MAX_RATIO * len(self._data)),
            "is packed in a way that Excel does not use": any(
                part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
                for part in parts
            ),
        }
        for problem, found in limits.items():
            if found:
                raise InputError(f"this workbook {problem}", file=self.file)

    def _check_cells(self, count: int, name: str, row: int = 0) -> None:
        if row > _LAST_ROW:
            raise Place(self.file, name).error(f"it has more than {_LAST_ROW:,} rows")
        if count > MAX_CELLS:
            raise Place(self.file, name).error(f"it spans more than {MAX_CELLS:,} cells")

    def _cells(self, reader: Reader, name: str) -> Iterator[tuple[int, Any]]:
        count = 0
        for number, row in enumerate(reader.sheets[name].iter_rows(), 1):
            count += len(row)
            self._check_cells(count, name, number)
            if row:
                yield number, row

    def _rows(self, name: str) -> _Rows:
        """The rows that hold anything, each up to its last filled cell."""
        xml = self._values.archive.read(self._values.parts[name])
        for number, count in sizes(xml):
            self._check_cells(count, name, number)
        # In its streaming mode, openpyxl tells neither of merged cells nor of formulas' results.
        merged = [range_boundaries(span.decode()) for span in _MERGED.findall(xml)]
        self._check_cells(sum(abs(bottom - top) * left for left, top, _, bottom in merged), name)
        rows = {at: list(map(_shown, row)) for at, row in self._cells(self._values, name)}
        if _FORMULA.search(xml):
            self._require_results(name)
        for left, top, _, bottom in merged:
            for cell in rows.get(top, [])[left - 1 : left]:
                for row in filter(None, map(rows.get, range(top + 1, bottom + 1))):
                    if any(row):
                        row += [""] * (left - len(row))
                        row[left - 1] = cell
        for row in rows.values():
            while row and row[-1] == "":
                row.pop()
        return {at: row for at, row in rows.items() if row}

    def _require_results(self, name: str) -> None:
        """Refuse formulas that were never calculated, whose saved result is empty or 0."""
        problem = "its formula has no saved result; open the workbook, recalculate it and save it"
        pairs = zip(self._cells(self._formulas, name), self._cells(self._values, name), strict=True)
        faults = [
            Fault(Place(self.file, name), number, get_column_letter(cell.column), problem)
            for (number, formulas), (_, results) in pairs
            for cell, result in zip(formulas, results, strict=True)
            if cell.data_type == "f"
            and result.data_type == "n"
            and (result.value is None or (self._stale and result.value == 0))
        ]
        refuse_faults(faults, len(faults))


def _header_row(rows: _Rows, expected: Collection[str]) -> int:
    def rank(at: int) -> tuple[int, int]:
        return -layout.known_headings(rows[at], expected), at

    return min((at for at, row in rows.items() if any(row)), key=rank, default=0)


def _shown(cell: Any) -> str | float:
    """A cell as text. A non-integer number stays a float, so no decimal mark is guessed."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return value.strip(PADDING)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and not _DATE_FORM.search(_LITERAL.sub("", cell.number_format)):
        days = to_excel(value, cell.parent.parent.epoch)  # 24:00 is kept as the first day of 1900
        value = timedelta(seconds=round(86_400 * days, 3)) if days < _LONGEST_DAYS else value
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, date | time):
        return value.isoformat()
    form = cell.number_format
    if "%" in form and "%" in _LITERAL.sub("", form):
        return f"{100 * value:g}%"  # 2% is kept as 0.02, which may or may not be meant
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 2**53):
        return value
    return str(int(value)).zfill(len(form) if not form.strip("0") else 0)
