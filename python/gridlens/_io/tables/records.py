"""Delimited text as rows of tidy cells, each checked against the header."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from gridlens._arrays import Ints
from gridlens._errors import InputError
from gridlens._io.problems import Place, refuse
from gridlens._io.tables.sheet import PADDING, check_size, is_filler

# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first. Text that
# has apostrophes there already gets one more, so that taking one off always restores it.
FORMULA = re.compile(r"['\s]*[-=+@]")
_TEXT_FORMULA = re.compile(r'="([^"]*)"')  # how exports keep the zeros of 007 in Excel
_END = "\0"  # in no text that read_utf8 returns


class Body(NamedTuple):
    columns: list[list[str]]
    rows: Ints  # each row's line
    short: Ints  # the lines that stop before the last column


def lines_of(data: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(data), "utf-8")


def end_of_record(data: bytes, start: int, least: int) -> int:
    """The first line's end from `least` on that is outside quotes, for a record at `start`."""
    end, quotes = start, 0
    while end < len(data) and (end <= least or quotes % 2):
        start, end = end, data.find(b"\n", max(end, least)) + 1 or len(data)
        if data.find(b'"', start, end) >= 0:
            quotes += data.count(b'"', start, end)
        elif quotes % 2:  # a quote that stays open, or one within a cell
            least = data.find(b'"', end) % (len(data) + 1)
    return end


def count_of(data: bytes | memoryview, character: str) -> int:
    """Several times quicker than `bytes.count` for a common character."""
    every, code = np.frombuffer(data, np.uint8), character.encode()[-1]
    return sum(
        int(np.count_nonzero(every[k : k + 2**18] == code)) for k in range(0, len(data), 2**18)
    )


def read_records(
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


def read_body(
    records: Iterator[tuple[int, list[str]]], header: list[str], delimiter: str, file: str
) -> Body:
    """The records but for fillers, each made as wide as the header."""
    width, place = len(header), Place(file)
    named = max((at + 1 for at, name in enumerate(header) if name), default=0)
    flat: list[str] = []
    lines: list[int] = []
    short: list[int] = []
    too_long: dict[int, int] = {}
    for line, cells in records:
        if is_filler(cells, header):
            continue
        if len(cells) != width:
            if _overflows(cells, width, delimiter):
                too_long[line] = len(cells)
            elif len(cells) < named:
                short.append(line)
            cells = cells[:width] + [""] * (width - len(cells))
        flat += cells
        lines.append(line)
        check_size(width, len(flat), place)

    def message(row: int) -> str:
        advice = "; a number or name with a comma in it needs quotes" if delimiter == "," else ""
        return f"it has {too_long[lines[row]]} cells and the header has {width}{advice}"

    rows = np.array(lines, dtype=np.int64)
    refuse([(np.isin(rows, list(too_long)), None, message)], file, rows)
    return Body([tidy(flat[at::width]) for at in range(width)], rows, np.array(short, np.int64))


def _overflows(cells: list[str], width: int, delimiter: str) -> bool:
    """Whether a row's cells may have moved. Empty cells past the last column are usually fine."""
    if "".join(cells[width:]).strip(PADDING):
        return True
    # Unquoted decimal commas can push nothing but empty cells past it.
    suspect = delimiter == "," and len(cells) > width + 1
    return suspect and re.search(r"(^|,)-?\d+,\d+(,|$)", ",".join(cells)) is not None


def tidy(cells: list[str]) -> list[str]:
    whole = "".join(cells)
    if any(space in whole for space in PADDING):
        cells = [cell.strip(PADDING) for cell in cells]
    return list(map(_unescape, cells)) if "'" in whole or "=" in whole else cells


def _unescape(cell: str) -> str:
    if cell.startswith("'") and FORMULA.match(cell):
        return cell[1:]
    wrapped = _TEXT_FORMULA.fullmatch(cell)
    return wrapped[1] if wrapped else cell
