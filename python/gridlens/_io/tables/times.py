"""A column's distinct times: dates in their many spellings, or plain numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints, Names, ranks
from gridlens._io.problems import Problem, quoted
from gridlens._io.tables import date_order
from gridlens._io.tables.cells import EMPTY_WORDS, distinct_text
from gridlens._io.tables.clock import TIME_DTYPE
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.stamp import Order, Stamp, numeric_date, read_stamp
from gridlens._io.tables.time_ranges import is_range, range_ends

NUMBER = re.compile(r"[-+]?(\d+(,\d{3})*([.,]\d*)?([eE][-+]?\d+)?|\d+(\.\d{3})+,\d*|inf)")
_DURATION = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?([aApP])[mM])?")
_WHOLE = re.compile(r"-?\d{1,19}")
_WIDEST = 48  # longer text is parsed whole
_BLOCK = 2**15  # texts that are taken apart at once
RANGES = "each range, such as 13:00-13:15, is read as its end"
_YEAR_FIRST = (
    "is ambiguous, since it may begin with its year: write the year in full, or give "
    "day_first=True if the day comes first, or day_first=False if the month does"
)
_RANGE_OR_OFFSET = "may be a range or have a UTC offset: give the range's end alone, or add seconds"


@dataclass(frozen=True)
class Times:
    values: pd.Series  # datetimes or numbers, missing where a cell is empty or has a problem
    problems: list[Problem] = field(default_factory=list)
    order: Order | None = None  # as the dates themselves showed it
    notes: tuple[str, ...] = ()
    ends: bool = False  # they were ranges


def factorized(column: pd.Series) -> tuple[Ints, pd.Series]:
    """Each row's place among the cells that occur, which keep their type."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = np.asarray(column.cat.codes, dtype=np.int64)
        used = np.zeros(len(column.dtype.categories) + 1, dtype=bool)  # the last is a missing cell
        used[codes] = True
        cells = pd.Series(column.dtype.categories)
        if used[:-1].all() and not used[-1]:
            return codes, cells
        return ranks(used)[codes], cells.reindex(np.flatnonzero(used))
    try:
        plain = column.to_numpy() if column.dtype == object else column
        codes, found = pd.factorize(plain, use_na_sentinel=False)
    except TypeError:  # a cell holds a list or the like
        return factorized(column.map(str))
    return codes.astype(np.int64, copy=False), pd.Series(found, dtype=column.dtype)


def cell_texts(cells: pd.Series) -> list[str]:
    """Each cell's stripped text, which is "" for a word that means an empty cell."""
    try:
        texts = list(map(str.strip, cells.tolist()))
    except TypeError:
        codes, distinct = distinct_text(cells)
        texts = [distinct[code] for code in codes.tolist()]
    return ["" if len(text) < 5 and text.lower() in EMPTY_WORDS else text for text in texts]


def read_times(
    cells: pd.Series, name: str, decimal: str | None, order: Order | None, *, point_is_usual: bool
) -> Times:
    """Text with a time zone becomes UTC. A duration, or a time with no date, becomes seconds."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        return Times(cells.dt.to_timestamp())
    if cells.dtype.kind == "m":
        return Times(cells.dt.total_seconds().astype(float))
    if isinstance(cells.dtype, np.dtype | pd.DatetimeTZDtype) and cells.dtype.kind in "Miu":
        return Times(cells)
    texts = cell_texts(cells)
    if all(_WHOLE.fullmatch(text) and abs(int(text)) < 2**63 for text in texts):
        return Times(pd.Series([int(text) for text in texts], dtype=np.int64))
    if NUMBER.fullmatch(next(filter(None, texts), "0")):
        sample = [text for text in texts[:: len(texts) // 20 + 1] if text]
        if 2 * sum(map(bool, map(NUMBER.fullmatch, sample))) >= len(sample):
            numbers, problems = read_numbers({name: cells}, decimal, point_is_usual=point_is_usual)
            infinite = (np.isinf(numbers[name]), name, "a time must be finite")
            return Times(pd.Series(numbers[name]), [*problems, infinite])
    if len(texts) <= _BLOCK:
        return _remembered(tuple(texts), name, order)
    return _from_text(texts, texts, name, order)


@lru_cache(maxsize=4)
def _remembered(texts: tuple[str, ...], name: str, order: Order | None) -> Times:
    """The files of a folder mostly have the same times."""
    return _from_text(texts, texts, name, order)


def _from_text(
    texts: Sequence[str], written: Sequence[str], name: str, order: Order | None
) -> Times:
    """`written` is what the cells hold, and `texts` that or else the ends of its ranges."""
    if all(map(_DURATION.fullmatch, filter(None, texts))):
        return Times(pd.Series([_seconds(text) for text in texts]))
    hour, hours, within = _split_hours(texts)
    if texts is written and any(map(is_range, hours)) and (ends := range_ends(texts)):
        times = _from_text(ends.texts, written, name, order)
        dated = times.values.dtype.kind == "M"
        values = times.values + np.array(ends.seconds, dtype="timedelta64[s]" if dated else float)
        ranged = np.array(ends.texts, dtype=object) != np.array(texts, dtype=object)
        doubt: Problem = (
            ranged & ends.doubtful,
            name,
            lambda at: f"{quoted(texts[at])} {_RANGE_OR_OFFSET}",
        )
        notes = times.notes if ends.doubtful else (*times.notes, RANGES)
        return replace(
            times, values=values, problems=[*times.problems, doubt], notes=notes, ends=True
        )

    stamps, shown, notes = _read_hours(hours, order)
    ticks, zones, faults = map(list, zip(*stamps, strict=True))
    faulty = np.array(list(map(bool, faults)))
    good = ~faulty & np.array(list(map(bool, hours)))
    zoned = bool(good.any() and zones[good.argmax()])
    for at in np.flatnonzero(good & (np.array(zones) != zoned)):
        faults[at] = f"has {'no' if zoned else 'a'} time zone, unlike the first time"
        faulty[at], good[at] = True, False
    moments = (np.array(ticks, dtype=np.int64)[hour] + within).view("datetime64[us]")
    moments[~good[hour]] = np.datetime64("NaT")
    naive: pd.Series = pd.Series(moments.astype(TIME_DTYPE))
    problem: Problem = (faulty[hour], name, lambda at: f"{quoted(written[at])} {faults[hour[at]]}")
    return Times(naive.dt.tz_localize("UTC") if zoned else naive, [problem], shown, notes)


def _seconds(text: str) -> float:
    parts = _DURATION.fullmatch(text)
    if not parts:
        return np.nan
    hours = int(parts[1]) % 12 + 12 * (parts[4] in "pP") if parts[4] else int(parts[1])
    return 3600 * hours + 60 * int(parts[2]) + float((parts[3] or "0").replace(",", "."))


def _read_hours(
    hours: list[str], order: Order | None
) -> tuple[list[Stamp], Order | None, tuple[str, ...]]:
    """Each text's stamp, the order that the dates show, and what to warn of."""
    each = list(map(numeric_date, hours))
    dates = [date for date in dict.fromkeys(each) if date]
    shown = date_order.shown_order(dates)
    notes = date_order.swap_note(hours, dates)
    unclear = date_order.may_begin_with_year(dates, shown)
    if order is None and shown and not unclear:
        notes += date_order.year_note(dates, shown)
    stamps = [read_stamp(text, order or shown) if text else Stamp() for text in hours]
    if unclear and order is None:
        refused = Stamp(fault=_YEAR_FIRST)
        stamps = [refused if date else stamp for date, stamp in zip(each, stamps, strict=True)]
    return stamps, None if unclear else shown, tuple(notes)


def _split_hours(texts: Sequence[str]) -> tuple[Ints, list[str], Ints]:
    """Each text's place in a list of whole hours, and its microseconds past that hour.

    A month has few hours however many stamps, so parsing costs little in any spelling.
    """
    blocks = [_zero_minutes(texts[at : at + _BLOCK]) for at in range(0, len(texts), _BLOCK)]
    heads, lengths, within = map(np.concatenate, zip(*blocks, strict=True))
    codes, hours = pd.factorize(heads)
    return np.repeat(codes, lengths), hours.tolist(), within


def _zero_minutes(texts: Sequence[str]) -> tuple[Names, Ints, Ints]:
    """Runs of texts that are equal once their minutes and seconds are zeros.

    Gives each run's text and length, and the microseconds taken from each text.
    """
    width = max(map(len, texts))
    if width > _WIDEST or not width:
        return np.array(texts, dtype=object), np.ones(len(texts), int), np.zeros(len(texts), int)
    # The padding lets any text be read a clock's length past its first colon.
    padded = np.array(texts, dtype=f"U{width + 16}")
    chars = padded.view(np.int32)
    first = np.arange(len(texts)) * (width + 16)
    colon = first + np.maximum(np.strings.find(padded, ":"), 0)

    def digit(offset: int, below: int = 10) -> Flags:
        char = chars[colon + offset]
        return np.asarray((char >= ord("0")) & (char < ord("0") + below))

    def among(offset: int | Ints, marks: str) -> Flags:
        char = chars[colon + offset]
        return np.asarray((char == ord(marks[0])) | (char == ord(marks[-1])))

    hour_24 = among(-2, "2") & among(-1, "4")
    minutes = digit(-1) & among(-2 - digit(-2), " T") & ~hour_24 & digit(1, 6) & digit(2)
    minutes &= ~digit(3)
    seconds = minutes & among(3, ":") & digit(4, 6) & digit(5) & ~digit(6)
    places = [(1, minutes, 600e6), (2, minutes, 60e6), (4, seconds, 10e6), (5, seconds, 1e6)]
    fraction = seconds & among(6, ".,")
    while len(places) < 13 and (fraction := fraction & digit(len(places) + 3)).any():
        places.append((len(places) + 3, fraction, places[-1][2] // 10))
    within = np.zeros(len(texts), dtype=np.int64)
    for offset, rows, worth in places:
        at = colon[rows] + offset
        within[rows] += (chars[at] - ord("0")).astype(np.int64) * int(worth)
        chars[at] = ord("0")
    starts = np.flatnonzero(np.append(True, padded[1:] != padded[:-1]))
    return padded[starts].astype(object), np.diff(starts, append=len(texts)), within
