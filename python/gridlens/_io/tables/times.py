"""A column of times: dates in their many spellings, or plain numbers."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd
from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

from gridlens._arrays import Ints
from gridlens._io.problems import Problem, quoted
from gridlens._io.tables.cells import EMPTY_WORDS, distinct_text
from gridlens._io.tables.clock import TIME_DTYPE
from gridlens._io.tables.numbers import read_numbers

_YEAR_LAST = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_NUMBER = re.compile(r"[-+]?(\d+(,\d{3})*([.,]\d*)?([eE][-+]?\d+)?|\d+(\.\d{3})+,\d*|inf)")
_CLOCK_ONLY = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00)?(?![:\d]))")
# dateutil reads UTC+3 as POSIX does, three hours west, and people mean east.
_OFFSET_PREFIX = re.compile(r"(?:UTC|GMT) ?(?=[-+]\d)")
# Abbreviations with one meaning in use; CST, IST and BST each have several.
_ZONE_HOURS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"BRT": -3, "BRST": -2, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"JST": 9, "AEST": 10, "AEDT": 11},
}
_YEARS = range(1678, 2262)  # what nanoseconds in 64 bits can hold


def read_times(
    column: pd.Series,
    name: str,
    decimal: str | None,
    day_first: bool | None,
    *,
    point_is_usual: bool,
) -> tuple[pd.Series, list[Problem]]:
    """Datetimes or numbers, missing where a cell is empty or has a problem.

    Text with a time zone becomes UTC. A duration, or a clock time with no date, becomes seconds.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.to_numpy())
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp(), []
    if column.dtype.kind == "m":
        return column.dt.total_seconds().astype(float), []
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind in "Miu":
        return column.copy(), []

    codes, texts = distinct_text(column)
    texts = ["" if text.lower() in EMPTY_WORDS else text for text in texts]
    filled = [text for text in texts if text]
    if all(re.fullmatch(r"-?\d{1,19}", text) and abs(int(text)) < 2**63 for text in texts):
        return pd.Series(np.array([int(text) for text in texts], dtype=np.int64)[codes]), []
    if filled and all(map(_CLOCK_ONLY.fullmatch, filled)):
        return pd.Series(np.array([_seconds(text) for text in texts])[codes]), []
    if not filled or _NUMBER.fullmatch(filled[0]):
        numbers, problems = read_numbers({name: column}, decimal, point_is_usual=point_is_usual)
        values = numbers[name]
        return pd.Series(values), [*problems, (np.isinf(values), name, "a time must be finite")]
    return _dates(codes, texts, name, day_first)


def _seconds(clock: str) -> float:
    parts = _CLOCK_ONLY.fullmatch(clock)
    return 3600 * int(parts[1]) + 60 * int(parts[2]) + float(parts[3] or 0) if parts else np.nan


def _dates(
    codes: Ints, texts: list[str], name: str, day_first: bool | None
) -> tuple[pd.Series, list[Problem]]:
    if day_first is None:
        day_first = _shown_order(texts)
    moments: list[datetime | None] = [None] * len(texts)
    faults = [""] * len(texts)
    zoned = None
    for at, text in enumerate(texts):
        if not text:
            continue
        try:
            moment = _moment(_year_first(text, day_first))
            zoned = moment.tzinfo is not None if zoned is None else zoned
            if zoned != (moment.tzinfo is not None):
                raise _Unreadable(f"has {'no' if zoned else 'a'} time zone, unlike the first time")
            moments[at] = moment.astimezone(UTC).replace(tzinfo=None) if zoned else moment
        except _Unreadable as fault:
            faults[at] = f"{quoted(text)} {fault}"
        except (ValueError, ArithmeticError):
            faults[at] = f"{quoted(text)} is not a date and time, such as 2024-03-31 14:30"
    times = pd.Series(np.array(moments, dtype=TIME_DTYPE)[codes])
    faulty = np.array(list(map(bool, faults)))[codes]
    problem: Problem = (faulty, name, lambda row: faults[codes[row]])
    return (times.dt.tz_localize("UTC") if zoned else times), [problem]


class _Unreadable(Exception):
    """Why a time is refused. The message follows the quoted text."""


def _shown_order(texts: list[str]) -> bool | None:
    """Whether the day comes first, if the dates themselves settle it."""
    dates = [date for date in map(_YEAR_LAST.search, texts) if date]
    if any(date[2] == "-" and len(date[4]) == 2 for date in dates):
        return None  # 24-03-05 may as well begin with its year
    for date in dates:
        if (int(date[1]) > 12) != (int(date[3]) > 12):
            return int(date[1]) > 12
    # No country writes the month first with dots.
    return True if all(date[2] == "." for date in dates) else None


def _year_first(text: str, day_first: bool | None) -> str:
    date = _YEAR_LAST.search(text)
    if not date:
        return text
    first, second, year = int(date[1]), int(date[3]), int(date[4])
    if day_first is None and (first != second or (date[2] == "-" and year < 100)):
        raise _Unreadable(
            "is ambiguous: give day_first=True if the day comes first, "
            "or day_first=False if the month does"
        )
    day, month = (first, second) if day_first else (second, first)
    if month > 12 >= day:
        raise _Unreadable(f"is not a date with the {'day' if day_first else 'month'} first")
    if year < 100:
        year += 2000 if year < 69 else 1900  # as POSIX has it
    return f"{text[: date.start()]}{year:04}-{month:02}-{day:02}{text[date.end() :]}"


def _moment(text: str) -> datetime:
    text, next_day = _END_OF_DAY.subn("00", _OFFSET_PREFIX.sub("", " ".join(text.split())))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        # dateutil fills missing fields from a default, so two defaults reveal an incomplete date.
        moment, other = (
            parser.parse(text[:100], default=default, tzinfos=_zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        if moment != other or re.match(r"\d{4}-(1[3-9]|[2-9]\d)", text):
            raise ValueError(text) from None
    if moment.year not in _YEARS:
        raise ValueError(text)
    return moment + timedelta(days=next_day)


def _zone(name: str | None, seconds: int | None) -> tzinfo | None:
    if seconds is not None:
        return timezone(timedelta(seconds=seconds))
    if name is None:
        return None
    if name not in _ZONE_HOURS:
        raise _Unreadable("has an unknown or ambiguous time zone; write an offset such as +01:00")
    return timezone(timedelta(hours=_ZONE_HOURS[name]))
