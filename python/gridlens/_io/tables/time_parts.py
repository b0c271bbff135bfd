"""A time that is spread over columns: a date, or its fields, and a time of day."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, flags_at, ranks
from gridlens._io.tables.clock import LIKELY_SERIALS
from gridlens._io.tables.times import NUMBER, cell_texts, factorized

Texts = tuple[Ints, list[str]]  # each row's place in a list of texts

CLOCK = re.compile(r"\d\d?(:\d\d|h\d\d|\.\d\d(\.\d\d)?(?![\d./])| ?[ap]m)[^/]{0,24}", re.IGNORECASE)
_CLOCK_IN_DATE = re.compile(r"[T ](\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?)", re.IGNORECASE)
# What databases and spreadsheets put before a time of day that has no date.
_NO_DATE = re.compile(r"^(1899-12-3[01]|1900-01-01|12/30/1899|30[./]12[./]1899)[T ]")
_MIDNIGHT = re.compile(r"0?0:00(:00)?|12:00(:00)? ?am", re.IGNORECASE)
_MORNING = re.compile(r"(0?\d|1[01]):(?!.*pm)|.*am", re.IGNORECASE)
_DENSE = 2**22


def texts_of(column: pd.Series) -> Texts:
    codes, cells = factorized(column)
    if cells.dtype.kind == "m":
        return codes, [_clock(seconds) for seconds in cells.dt.total_seconds()]
    return codes, [_NO_DATE.sub("", text) for text in cell_texts(cells)]


def combined(first: Texts, second: Texts) -> tuple[Ints, list[tuple[str, str]]]:
    """Each row's place among the pairs of texts that occur."""
    count = len(second[1])
    pair = first[0] * count
    pair += second[0]
    if len(first[1]) * count <= _DENSE:
        used = flags_at(len(first[1]) * count, pair)
        codes, found = pair if used.all() else ranks(used)[pair], np.flatnonzero(used)
    else:
        codes, found = pd.factorize(pair)
    return codes, [(first[1][at // count], second[1][at % count]) for at in found.tolist()]


def joined(parts: Sequence[Texts], mark: str, digits: int = 0) -> Texts:
    """The parts with `mark` between them, or "" where any is empty."""
    whole = parts[0]
    for part in parts[1:]:
        codes, pairs = combined(whole, part)
        whole = codes, [a and b and a.zfill(digits) + mark + b.zfill(digits) for a, b in pairs]
    return whole


def has_own_clock(dates: Sequence[str]) -> bool:
    """Whether dates have times of day that differ, and so need no other column."""
    return len({found[1] for found in map(_CLOCK_IN_DATE.search, dates) if found}) > 1


def with_dates(dates: Texts, clocks: Texts) -> Texts:
    """Each date with its time of day, which replaces any midnight that the date was given."""
    halves = {text: _CLOCK_IN_DATE.split(_from_serial(text), 1) for text in dates[1]}
    around = {text: (parts[0], "".join(parts[2:])) for text, parts in halves.items()}
    codes, pairs = combined(dates, clocks)
    return codes, [
        day and clock and f"{around[day][0]} {clock}{around[day][1]}" for day, clock in pairs
    ]


def with_closing_midnights(dates: Ints, clocks: Texts) -> Texts | None:
    """The clocks with 24:00 for 00:00, if the rows' order shows that it ends its date."""
    codes, texts = clocks
    midnight = np.array([bool(_MIDNIGHT.fullmatch(text)) for text in texts])
    morning = np.array([bool(_MORNING.match(text)) for text in texts]) & ~midnight
    if not midnight.any() or not morning.any():
        return None
    rows = np.flatnonzero(midnight[codes])
    beside = np.clip(np.concatenate([rows - 1, rows + 1]), 0, len(codes) - 1)
    beside = codes[beside[(dates[beside] == np.tile(dates[rows], 2)) & ~midnight[codes[beside]]]]
    if 2 * morning[beside].sum() >= len(beside):
        return None
    return codes, ["24:00" if ends else text for ends, text in zip(midnight, texts, strict=True)]


def as_clocks(texts: Sequence[str]) -> list[str] | None:
    """Numbers as times of day: hours, 1430, 143000, 14.30, 14.5 or a fraction of the day.

    None if the numbers taken together are not plainly one of these.
    """
    filled = [text.replace(",", ".") for text in texts if text]
    if not all(re.fullmatch(r"\d{1,6}(\.\d*)?(e-\d+)?", text, re.IGNORECASE) for text in filled):
        return None
    numbers = np.array(filled, dtype=float)
    whole, top = bool((numbers % 1 == 0).all()), numbers.max(initial=0)
    digits = max(len(text.partition(".")[0]) for text in filled)
    if whole and digits > 2:
        packed = numbers if digits > 4 else 100 * numbers
        hours, minutes, seconds = packed // 10_000, packed // 100 % 100, packed % 100
        if max(minutes.max(), seconds.max()) > 59:
            return None
        elapsed = 3600 * hours + 60 * minutes + seconds
    elif whole:
        elapsed = 3600 * numbers
    elif top <= 1 and not (len(set(numbers)) > 1 and _are_minutes(numbers)):
        elapsed = 86_400 * numbers
        if (abs(elapsed - np.rint(elapsed)) < 0.5 * 86_400 / 10**5).all():  # saved to five places
            elapsed = np.rint(elapsed)
    elif _are_minutes(numbers):
        elapsed = 3600 * (numbers // 1) + 60 * np.rint(100 * (numbers % 1))
    elif (numbers * 4 % 1 == 0).all():
        elapsed = 3600 * numbers
    else:
        return None
    if elapsed.max() > 86_400:
        return None
    clocks = map(_clock, elapsed.tolist())
    return [text and next(clocks) for text in texts]


def are_numbers(texts: Sequence[str]) -> bool:
    return all(map(NUMBER.fullmatch, filter(None, texts)))


def _are_minutes(numbers: np.ndarray) -> bool:
    """Whether the decimals are minutes, as in 14.15 and 14.30, and not quarters, as in 14.5."""
    hundredths = np.round(100 * (numbers % 1), 6)
    valid = (hundredths % 1 == 0) & (hundredths < 60)
    return bool(valid.all() and (hundredths % 25 != 0).any())


def _clock(seconds: float) -> str:
    if np.isnan(seconds):
        return ""
    minutes, rest = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}".removesuffix(".000")


def _from_serial(text: str) -> str:
    if re.fullmatch(r"[0-9]{5}", text) and LIKELY_SERIALS[0] <= int(text) < LIKELY_SERIALS[1]:
        return str(date(1899, 12, 30) + timedelta(days=int(text)))
    return text
