"""Tables as an Excel workbook, with exact floats and with no cell that is a formula."""

import io
import math
import re
from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font
from openpyxl.utils import get_column_letter

from gridlens._errors import InputError
from gridlens._io.problems import quoted

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_CELL = 2**20 - 1, 2**14, 2**15 - 1
# Control characters, and what Excel takes for their escapes.
_UNFIT = re.compile("[\0-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|x005F_|_x[0-9a-fA-F]{4}_")


def workbook_bytes(tables: Mapping[str, pd.DataFrame], text_columns: Collection[str] = ()) -> bytes:
    """A sheet for each table. What is typed into `text_columns` later stays text, as 007 must."""
    for name, frame in tables.items():
        _check(name, frame)
    book = Workbook(write_only=True)
    for name, frame in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for number, (heading, column) in enumerate(frame.items(), 1):
            style = sheet.column_dimensions[get_column_letter(number)]
            style.width = 3 + min(max(len(str(cell)) for cell in [heading, *column[:200]]), 100)
            if heading in text_columns:
                style.number_format = "@"
        header = [_cell(sheet, str(heading), False) for heading in frame.columns]
        for cell in header:
            cell.font = Font(bold=True)
        sheet.append(header)
        as_text = [heading in text_columns for heading in frame.columns]
        for row in frame.astype(object).where(frame.notna(), "").to_numpy().tolist():
            sheet.append([_cell(sheet, *pair) for pair in zip(row, as_text, strict=True)])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _check(name: str, frame: pd.DataFrame) -> None:
    if len(frame) > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise InputError(f"the table of {name} is too large for a sheet; write it as CSV")
    for heading, column in frame.items():
        for cell in [heading, *(column if column.dtype.kind == "O" else ())]:
            if isinstance(cell, str) and (len(cell) > _LONGEST_CELL or _UNFIT.search(cell)):
                raise InputError(f"a workbook's cell cannot hold {quoted(cell)}")


def _cell(sheet: Any, value: Any, as_text: bool) -> Any:
    if isinstance(value, str) and not value:
        return None
    if isinstance(value, int) and abs(value) < 10**15:
        return value
    if isinstance(value, datetime) and value.tzinfo is None and not value.microsecond % 1000:
        return value
    # openpyxl would round a float to 16 digits, and take text that starts with = for a formula.
    is_number = isinstance(value, float) and math.isfinite(value)
    cell = WriteOnlyCell(sheet, str(value))
    cell.data_type = "n" if is_number else "s"
    if as_text and not is_number:
        cell.number_format = "@"
    if not is_number and str(value)[0] in "=+-@":
        cell.quotePrefix = True  # so that editing the cell does not make it one either
    return cell
