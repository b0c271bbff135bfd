"""A table in any kind of file: delimited text, a workbook or Parquet, told apart by content."""

import os
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from gridlens._errors import InputError
from gridlens._io.atomic import write_bytes
from gridlens._io.tables.csv_writing import csv_text
from gridlens._io.tables.delimited import NumberColumns, read_sheet
from gridlens._io.tables.parquet import parquet_bytes, read_parquet
from gridlens._io.tables.sheet import Sheet, no_table, without_totals

if TYPE_CHECKING:
    from gridlens._io.tables.workbook import Workbook


class TableFile:
    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        self._path, self._encoding, self._start = path, encoding, b""
        # A pipe can be read only once. What cannot be opened is reported by its reader.
        with suppress(OSError, ValueError):
            if Path(path).is_file():
                with Path(path).open("rb") as stream:
                    self._start = stream.read(5)

    @cached_property
    def book(self) -> "Workbook | None":
        if not self._start.startswith(b"PK\x03\x04"):
            return None
        from gridlens._io.tables.workbook import Workbook  # openpyxl is slow to load

        return Workbook(self._path)

    def read(
        self,
        expected: Collection[str],
        sheet: str | None = None,
        *,
        usual: Collection[str] = (),
        apart_from: str | None = None,
        numbers: NumberColumns | None = None,
    ) -> Sheet:
        """The table whose header has most of the `expected` names.

        In a workbook it is on `sheet`, or else on one with a `usual` name, or else on the only
        one, `apart_from` that named, whose header fits best. `numbers` is as for `read_sheet`.
        """
        if self.book is not None:
            name = self.book.choose_sheet(expected, sheet, usual, apart_from)
            table = self.book.read(name, expected)
            if not table.cells.shape[1]:
                raise no_table(table.place)
            return without_totals(table, expected)
        if sheet is not None:
            raise InputError("only a workbook has sheets to choose from", file=self._path)
        if self._start == b"PAR1\x15":
            return read_parquet(self._path)
        return without_totals(read_sheet(self._path, expected, self._encoding, numbers), expected)


def write_table(path: str | os.PathLike[str], frame: pd.DataFrame, name: str) -> None:
    """Write in the form that the file's name ends in. A workbook's one sheet is called `name`."""
    suffix = Path(path).suffix.lower()
    if suffix == ".xlsx":
        from gridlens._io.tables.workbook_writing import workbook_bytes

        data = workbook_bytes({name: frame})
    elif suffix in (".csv", ".parquet"):
        data = csv_text(frame).encode("utf-8-sig") if suffix == ".csv" else parquet_bytes(frame)
    else:
        raise InputError("a table's name ends in .csv, .xlsx or .parquet", file=path)
    write_bytes(path, data)
