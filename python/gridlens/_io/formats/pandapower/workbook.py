"""A workbook from pandapower's `to_excel`, which has a sheet for each table."""

import re
import zipfile
from os import PathLike
from typing import Any

import pandas as pd

from gridlens._errors import InputError

_MARKS = {b"bus", b"dtypes", b"parameters"}
_SHEET = re.compile(rb'<(?:\w+:)?sheet [^>]*?name="(\w+)"')
_MOST_BYTES = 2**20  # of the list of sheets
_SETTINGS = ("parameters", "user_pf_options")
_WORDS: dict[str | float, bool | None] = {"": None, "true": True, "false": False}


def is_workbook(path: str | PathLike[str]) -> bool:
    """By the names of its sheets. A file that cannot be read is left for another reader's error."""
    try:
        with zipfile.ZipFile(path) as archive:
            part = archive.getinfo("xl/workbook.xml")
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                return False
            with archive.open(part) as file:
                return set(_SHEET.findall(file.read(_MOST_BYTES))) >= _MARKS
    except Exception:  # a damaged archive raises errors of many types
        return False


def read_workbook(path: str | PathLike[str]) -> dict[str, Any]:
    """The members of the network, as in pandapower's own object."""
    from gridlens._io.tables.workbook import Workbook  # openpyxl is slow to load

    book, members = Workbook(path), dict[str, Any](ext_grid=None)
    for name in book.names:
        if name == "dtypes" or name.endswith(("_std_types", "_profiles")):
            continue
        header, *rows = book.grid(name) or [[""]]
        if any(row[0] == "" for row in rows):
            raise InputError(f"a row of the sheet {name} has no index in its first column")
        cells = [[_WORDS.get(cell, cell) for cell in row[1:]] for row in rows]
        members[name] = pd.DataFrame(cells, [row[0] for row in rows], header[1:], dtype=object)
    parameters, options = (_first_row(members.pop(name, None)) for name in _SETTINGS)
    return members | parameters | {"user_pf_options": options}


def _first_row(sheet: pd.DataFrame | None) -> dict[Any, Any]:
    return {} if sheet is None or not len(sheet) else dict(sheet.iloc[0])
