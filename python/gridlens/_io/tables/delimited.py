"""Reading delimited text as people save it."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from gridlens._errors import InputError
from gridlens._io.problems import Place, quoted
from gridlens._io.tables.blocks import BlockReader
from gridlens._io.tables.records import (
    Body,
    count_of,
    end_of_record,
    lines_of,
    read_body,
    read_records,
    tidy,
)
from gridlens._io.tables.sheet import (
    MAX_CELLS,
    PADDING,
    TITLE_ROWS,
    Sheet,
    assemble,
    check_size,
    kept_columns,
    known_headings,
    no_table,
)
from gridlens._io.text import looks_garbled, read_utf8

NumberColumns = Callable[[Sheet], tuple[Collection[int], str | None]]
"""From a table's first rows: the columns that hold numbers, and the decimal mark if it is known."""

LARGE = 2**13  # the bytes after the header that are always read cell by cell
_LONGEST_HEADER = 2**13  # the characters of a line that are searched for headings
_BODY_ROWS = 30  # so many rows of a header's width show that it is the header
_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_QUOTED = re.compile(r'"[^"]*"')
_LINE = re.compile(rb"[^\r\n]*(\r\n?|\n|$)")


def read_sheet(
    path: str | os.PathLike[str],
    expected: Collection[str],
    encoding: str | None = None,
    numbers: NumberColumns | None = None,
) -> Sheet:
    """Read the table whose header is the line with most of the lower-case `expected` names.

    With `numbers`, a large table is read quickly, as floats and categoricals.
    """
    file = os.fspath(path)
    data, guessed = read_utf8(path, encoding)
    skipped, delimiter = _find_header(lines_of(data), expected, file)
    start = next(islice(_LINE.finditer(data), skipped, None)).start()
    garbled = guessed and looks_garbled(data.decode())
    end = len(data)
    if numbers is not None and not garbled and delimiter.isascii():
        end = end_of_record(data, start, end_of_record(data, start, start) + LARGE)
    lines = islice(lines_of(data[:end]), skipped, None)
    records = read_records(lines, skipped, delimiter, file)
    header = tidy(next(records)[1])
    _check_size(data, skipped, len(header), delimiter, Place(file))
    body = read_body(records, header, delimiter, file)
    if garbled:
        _refuse_garbled(header, skipped + 1, body, file)
    sheet = assemble(header, body.columns, body.rows, Place(file), delimiter)
    sheet = replace(sheet, short=body.short[np.isin(body.short, sheet.rows)])
    if numbers is None or end == len(data):
        return sheet
    kept = kept_columns(header, [cells[len(cells) - len(sheet.rows) :] for cells in body.columns])
    return BlockReader(sheet, header, kept, *numbers(sheet)).read(data, end)


def _check_size(data: bytes, skipped: int, width: int, delimiter: str, place: Place) -> None:
    """Counts the cells of a large table before any is read."""
    check_size(width, 0, place)
    if len(data) > MAX_CELLS:
        rows = count_of(data, "\n") - skipped - 1
        if width * rows > MAX_CELLS:  # but blank lines have no cells
            check_size(width, min(width * rows, count_of(data, delimiter) + rows), place)


def _refuse_garbled(header: list[str], line: int, body: Body, file: str) -> None:
    for row, cells in [
        (line, header),
        *zip(body.rows, zip(*body.columns, strict=True), strict=True),
    ]:
        for cell in filter(looks_garbled, cells):
            problem = (
                f"{quoted(cell)} seems to be in another code page; save the file as UTF-8, "
                "or for readings give encoding='cp1251' or whichever it is"
            )
            raise InputError(problem, file=file, row=int(row))


def _find_header(lines: Iterator[str], expected: Collection[str], file: str) -> tuple[int, str]:
    """How many lines come before the header, and the delimiter."""
    delimiters = _DELIMITERS
    candidates = []
    widths: Counter[tuple[str, int]] = Counter()
    for number, line in enumerate(islice(lines, TITLE_ROWS)):
        declared = _DECLARED.fullmatch(line.rstrip("\n"))
        if declared and declared[1] != '"':
            delimiters = declared[1] + _DELIMITERS
        elif line.strip(PADDING + _DELIMITERS + '"'):
            for rank, delimiter in enumerate(delimiters):
                cells = set(line[:_LONGEST_HEADER].split(delimiter))
                width = _QUOTED.sub("", line).count(delimiter) + 1
                if width > 1 or not rank:
                    widths[delimiter, width] += width > 1
                    known = known_headings(cells, expected)
                    candidates.append((-known, number, -width, rank, delimiter))
            known, at, width, _, delimiter = min(candidates)
            if known < -2 and number - at >= _BODY_ROWS <= widths[delimiter, -width]:
                return at, delimiter
    if not candidates:
        raise no_table(Place(file))
    known, number, _, _, delimiter = min(candidates)
    if known > -2 and max(widths.values()) < TITLE_ROWS // 2:
        _refuse_late_header(lines, expected, file)
    if not known and any(widths.values()):  # then it is the first line that is as wide as most
        delimiter, usual = max(widths, key=lambda shape: (widths[shape], shape[1]))
        number = min(at for _, at, width, _, d in candidates if (d, -width) == (delimiter, usual))
    return number, delimiter


def _refuse_late_header(lines: Iterator[str], expected: Collection[str], file: str) -> None:
    for number, line in enumerate(islice(lines, 50 * TITLE_ROWS), TITLE_ROWS + 1):
        if known_headings(re.split(f"[{_DELIMITERS}]", line[:200]), expected) > 1:
            problem = f"the header must be in the first {TITLE_ROWS} rows; delete those above it"
            raise InputError(problem, file=file, row=number)
