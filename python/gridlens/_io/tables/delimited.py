"""Reading delimited text as people save it, and writing CSV that is safe in a spreadsheet."""

import csv
import io
import os
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._errors import InputError
from gridlens._io.problems import Place, quoted, refuse
from gridlens._io.tables.sheet import (
    PADDING,
    TITLE_ROWS,
    Sheet,
    assemble,
    check_size,
    is_filler,
    known_headings,
    no_table,
)
from gridlens._io.text import decode_text, looks_garbled

_LONGEST_HEADER = 2**13  # the characters of a line that are searched for headings
_DELIMITERS = ",;\t|"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first. Text that
# has apostrophes there already gets one more, so that taking one off always restores it.
_FORMULA = re.compile(r"['\s]*[-=+@]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how exports keep the zeros of 007 in Excel
_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?|")
_END = "\0"  # in no text that decode_text returns


def read_sheet(
    path: str | os.PathLike[str], expected: Collection[str], encoding: str | None = None
) -> Sheet:
    """Read the table whose header is the line with most of the lower-case `expected` names."""
    file = os.fspath(path)
    text, guessed = decode_text(path, encoding)
    stream = io.StringIO(text)
    skipped, delimiter = _find_header(list(islice(stream, TITLE_ROWS)), expected, file)
    stream.seek(0)
    records = _records(islice(stream, skipped, None), skipped, delimiter, file)
    header = [_unescape(name.strip(PADDING)) for name in next(records)[1]]
    check_size(len(header), 0, Place(file))
    cells, rows = _body(records, header, delimiter, file)
    if guessed and looks_garbled(text):
        _refuse_garbled(header + cells, [skipped + 1, *rows], len(header), file)
    columns = [_tidy(cells[place :: len(header)]) for place in range(len(header))]
    return assemble(header, columns, rows, Place(file), delimiter)


def _refuse_garbled(cells: list[str], rows: list[int], width: int, file: str) -> None:
    for at, cell in enumerate(cells):
        if looks_garbled(cell):
            problem = (
                f"{quoted(cell)} seems to be in another code page; save the file as UTF-8, "
                "or for readings give encoding='cp1251' or whichever it is"
            )
            raise InputError(problem, file=file, row=int(rows[at // width]))


def _find_header(lines: list[str], expected: Collection[str], file: str) -> tuple[int, str]:
    """How many lines come before the header, and the delimiter."""
    delimiters = _DELIMITERS
    candidates = []
    for number, line in enumerate(lines):
        declared = _DECLARED.fullmatch(line.rstrip("\n"))
        if declared and declared[1] != '"':
            delimiters = declared[1] + _DELIMITERS
        elif line.strip(PADDING + _DELIMITERS + '"'):
            for rank, delimiter in enumerate(delimiters):
                cells = line[:_LONGEST_HEADER].split(delimiter)
                known = known_headings(set(cells), expected)
                candidates.append((-known, number, -len(cells), rank, delimiter))
    if not candidates:
        raise no_table(Place(file))
    _, number, _, _, delimiter = min(candidates)
    return number, delimiter


def _records(
    lines: Iterator[str], skipped: int, delimiter: str, file: str
) -> Iterator[tuple[int, list[str]]]:
    """Each record with its first line number. An unclosed quote absorbs the sentinel `_END`."""
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END] and line == skipped + reader.line_num:
                    return
                break
            yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error:
        problem = (
            f"a cell is over {csv.field_size_limit():,} characters long; is a quote left open?"
        )
        raise InputError(problem, file=file, row=line) from None
    raise InputError("a quotation mark is opened and never closed", file=file, row=line)


def _body(
    records: Iterator[tuple[int, list[str]]], header: list[str], delimiter: str, file: str
) -> tuple[list[str], Ints]:
    """The cells row after row, each row as wide as the header, and each row's line."""
    width, place = len(header), Place(file)
    flat: list[str] = []
    lines: list[int] = []
    too_long: dict[int, int] = {}
    for line, cells in records:
        if is_filler(cells, header):
            continue
        if len(cells) != width:
            if _overflows(cells, width, delimiter):
                too_long[line] = len(cells)
            cells = cells[:width] + [""] * (width - len(cells))
        flat += cells
        lines.append(line)
        check_size(width, len(flat), place)

    def message(row: int) -> str:
        advice = "; a number or name with a comma in it needs quotes" if delimiter == "," else ""
        return f"it has {too_long[lines[row]]} cells and the header has {width}{advice}"

    rows = np.array(lines, dtype=np.int64)
    refuse([(np.isin(rows, list(too_long)), None, message)], file, rows)
    return flat, rows


def _overflows(cells: list[str], width: int, delimiter: str) -> bool:
    """Whether a row's cells may have moved. Empty cells past the last column are usually fine."""
    if "".join(cells[width:]).strip(PADDING):
        return True
    # Unquoted decimal commas can push nothing but empty cells past it.
    suspect = delimiter == "," and len(cells) > width + 1
    return suspect and re.search(r"(^|,)-?\d+,\d+(,|$)", ",".join(cells)) is not None


def _tidy(cells: list[str]) -> list[str]:
    whole = "".join(cells)
    if any(space in whole for space in PADDING):
        cells = [cell.strip(PADDING) for cell in cells]
    return list(map(_unescape, cells)) if "'" in whole or "=" in whole else cells


def _unescape(cell: str) -> str:
    if cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    wrapped = _TEXT_FORMULA.fullmatch(cell)
    return wrapped[1] if wrapped else cell


def _escape_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def csv_text(frame: pd.DataFrame) -> str:
    """A table as CSV, without its index, with exact floats and with no cell that is a formula."""
    safe = frame.set_axis([_escape_formula(name) for name in frame.columns], axis="columns").copy()
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OSU":
            texts = [cell for cell in column.tolist() if isinstance(cell, str)]
            if any(map(_FORMULA.match, set(texts))) and not all(map(_NUMBER.fullmatch, texts)):
                safe.isetitem(place, np.array(list(map(_escape_formula, column)), dtype=object))
    # With both characters as the line ending, a cell that holds either one is quoted.
    return safe.to_csv(index=False, lineterminator="\r\n")
