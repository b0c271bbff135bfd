"""Columns of numbers, in whichever way their decimal and thousands marks were written."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._io.problems import Problem, quoted
from gridlens._io.tables.cells import EMPTY_WORDS, distinct_text

_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u221e": "inf", "\uff0e": ".", "\uff0d": "-"}
    | dict.fromkeys("\xa0\u2009\u202f'\u2019", " ")
)
_PLAIN = {mark: re.compile(rf"[-+0-9eE;{mark}]*") for mark in ".,"}
_NOT_THOUSANDS = re.compile(r"[.,](?!\d{3}(?!\d))|(?<!\d)0[.,]")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:e[-+]?\d+)?|inf|infinity)")


_POINT, _COMMA = _grammar(".", ","), _grammar(",", ".")
_FROM_POINT, _FROM_COMMA = str.maketrans("", "", ", "), str.maketrans(",", ".", ". ")


@dataclass(frozen=True)
class _Parsed:
    """A column's distinct texts, read with a decimal point and a decimal comma; NaN if invalid."""

    codes: Ints
    texts: list[str]
    empty: Flags
    point: Floats
    comma: Floats


def read_numbers(
    columns: Mapping[str, pd.Series], decimal: str | None, *, point_is_usual: bool
) -> tuple[dict[str, Floats], list[Problem]]:
    """Each column as floats, NaN where a cell is empty or has a problem.

    Unless `decimal` is given, cells such as 1.234 and 1,234 follow those that can be read in
    one way only. With none of those, 1.234 is read only if `point_is_usual`.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {quoted(decimal)}")
    parts = {name: _split(column) for name, column in columns.items()}
    numbers = {name: values for name, (values, _) in parts.items()}
    texts = {name: cells for name, (_, cells) in parts.items() if cells is not None}
    problems: list[Problem] = []
    parsed = _plain(texts, decimal, point_is_usual)
    if parsed is None:
        read = {name: _both_ways(cells) for name, cells in texts.items()}
        shown, parsed = _shown_mark(read.values(), point_is_usual), {}
        for name, both in read.items():
            parsed[name], found = _choose(name, both, decimal, shown)
            problems += found
    for name, values in parsed.items():
        numbers[name] = np.where(np.isnan(values), numbers[name], values)
    return numbers, problems


def _split(column: pd.Series) -> tuple[Floats, list[str] | None]:
    """The cells that are numbers already, and the text of the others if there are any."""
    if column.dtype.kind in "fiu":
        return np.array(column.to_numpy(dtype=float, na_value=np.nan)), None
    values = np.full(len(column), np.nan)
    cells = column.to_numpy(dtype=object)
    if infer_dtype(cells, skipna=False) == "string":
        return values, cells.tolist()
    texts = [""] * len(cells)
    for at in np.flatnonzero(pd.notna(cells)):
        cell = cells[at]
        if isinstance(cell, float | np.floating | Decimal):
            values[at] = cell
        else:
            texts[at] = str(cell)
    return values, texts


def _plain(
    texts: Mapping[str, list[str]], decimal: str | None, point_is_usual: bool
) -> dict[str, Floats] | None:
    """The fast path, for cells whose only mark is clearly the decimal mark. Otherwise None."""
    whole = ";".join(map(";".join, texts.values()))
    mark = decimal or ("," if "," in whole else ".")
    assumed = decimal is not None or mark not in whole or (mark == "." and point_is_usual)
    if not _PLAIN[mark].fullmatch(whole) or not (assumed or _NOT_THOUSANDS.search(whole)):
        return None
    try:
        return {
            name: np.array([float(text.replace(",", ".") or "nan") for text in cells])
            for name, cells in texts.items()
        }
    except ValueError:
        return None


def _both_ways(cells: list[str]) -> _Parsed:
    codes, texts = distinct_text(pd.Series(cells, dtype=object))
    empty = np.array([text.lower() in EMPTY_WORDS for text in texts], dtype=bool)
    tidy = [_leading_sign(text.lower().translate(_SIGNS).strip()) for text in texts]
    point, comma = (
        np.array([float(t.translate(marks)) if grammar.fullmatch(t) else np.nan for t in tidy])
        for grammar, marks in ((_POINT, _FROM_POINT), (_COMMA, _FROM_COMMA))
    )
    return _Parsed(codes, texts, empty, point, comma)


def _shown_mark(columns: Collection[_Parsed], point_is_usual: bool) -> str | None:
    """The decimal mark of the cells that can be read in one way only, if they agree."""
    point = any((np.isnan(c.comma) & ~np.isnan(c.point)).any() for c in columns)
    comma = any((np.isnan(c.point) & ~np.isnan(c.comma)).any() for c in columns)
    if point_is_usual and not (point or comma):
        point = not any("," in text for c in columns for text in c.texts)
    return None if point == comma else "." if point else ","


def _leading_sign(text: str) -> str:
    """Accounting formats write -5 as (5) or 5-."""
    if text.startswith("(") and text.endswith(")"):
        return "-" + text[1:-1]
    return "-" + text[:-1] if text.endswith("-") else text


def _choose(
    name: str, read: _Parsed, decimal: str | None, shown: str | None
) -> tuple[Floats, list[Problem]]:
    """The value of each cell, given the mark that was asked for or that others show."""
    point, comma = read.point, read.comma
    ambiguous = np.zeros(len(point), dtype=bool)
    if decimal is not None:
        values = point if decimal == "." else comma
    else:
        first, second = (comma, point) if shown == "," else (point, comma)
        if shown is None:
            ambiguous = (point < comma) | (point > comma)
        values = np.where(ambiguous, np.nan, np.where(np.isnan(first), second, first))
    invalid = np.isnan(values) & ~read.empty & ~ambiguous

    def not_a_number(row: int) -> str:
        mark = "" if decimal is None else f" with decimal='{decimal}'"
        return f"{quoted(read.texts[read.codes[row]])} is not a number{mark}"

    def either(row: int) -> str:
        at = read.codes[row]
        return (
            f"{quoted(read.texts[at])} is ambiguous: give decimal='.' to read it as "
            f"{point[at]:g}, or decimal=',' to read it as {comma[at]:g}"
        )

    codes = read.codes
    return values[codes], [(invalid[codes], name, not_a_number), (ambiguous[codes], name, either)]
