"""One date and time, in any of its many spellings."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple

from dateutil import parser  # type: ignore[import-untyped, unused-ignore]

Order = Literal["dmy", "mdy", "ymd"]

CACHED = 2**14  # the hours of a year and more, for folders whose files have the same times
_NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_DOTTED_CLOCK = re.compile(r"(?<![\d.,:])(\d\d?)\.(\d\d)(?:\.(\d\d))?(?!\d)")
# The parsers would take a fraction of an hour or of a minute for one of a second.
_FRACTION = re.compile(r"\d[ T]\d\d?(:?\d\d)?[.,]\d+(?![\d.:/])")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(?::00(?:\.0+)?)?(?![:.\d]))")
# dateutil reads UTC+3 as POSIX does, three hours west, and people mean east.
_OFFSET_PREFIX = re.compile(r"(?:UTC|GMT) ?(?=[-+]\d)")
# Abbreviations with one meaning in use; CST, IST and BST each have several.
_ZONE_HOURS = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"BRT": -3, "BRST": -2, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"JST": 9, "AEST": 10, "AEDT": 11},
}
_YEARS = range(1678, 2262)  # what nanoseconds in 64 bits can hold
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}


class Stamp(NamedTuple):
    microseconds: int = 0  # since 1970, in UTC if it has a zone
    zoned: bool = False
    fault: str = ""  # why it is refused, to follow the quoted text


class NumericDate(NamedTuple):
    """Three numbers whose order the text does not state, as in 03/04/25."""

    first: int
    second: int
    last: int
    mark: str

    def fields(self, order: Order) -> tuple[int, int, int]:
        """The year, month and day."""
        year, month, day = (self[:3][order.index(field)] for field in "ymd")
        century = 0 if year >= 100 else 2000 if year < 69 else 1900  # as POSIX has it
        return century + year, month, day


class _Unreadable(Exception):
    pass


@lru_cache(maxsize=CACHED)
def numeric_date(text: str) -> NumericDate | None:
    found = _NUMERIC_DATE.search(text)
    return found and NumericDate(int(found[1]), int(found[3]), int(found[4]), found[2])


@lru_cache(maxsize=CACHED)
def read_stamp(text: str, order: Order | None) -> Stamp:
    try:
        moment = _moment(_year_first(" ".join(text.split()), order))
        zoned = moment.tzinfo is not None
        moment = moment.astimezone(UTC).replace(tzinfo=None) if zoned else moment
    except _Unreadable as fault:
        return Stamp(fault=str(fault))
    except (ValueError, ArithmeticError):
        return Stamp(fault="is not a date and time, such as 2024-03-31 14:30")
    return Stamp((moment - _EPOCH) // _MICROSECOND, zoned)


def _year_first(text: str, order: Order | None) -> str:
    date = numeric_date(text)
    if date is None:
        return text
    if order is None and date.first != date.second:
        raise _Unreadable(
            "is ambiguous: give day_first=True if the day comes first, "
            "or day_first=False if the month does"
        )
    year, month, day = date.fields(order or "dmy")
    if order and month > 12 >= day:
        raise _Unreadable(f"is not a date with the {_FIRST[order]} first")
    return _NUMERIC_DATE.sub(f"{year:04}-{month:02}-{day:02}", text, count=1)


def _moment(text: str) -> datetime:
    text = _DOTTED_CLOCK.sub(lambda c: f"{c[1]:0>2}:{c[2]}:{c[3] or '00'}", text, count=1)
    text, next_day = _END_OF_DAY.subn("00", _OFFSET_PREFIX.sub("", text))
    if _FRACTION.search(text):
        raise ValueError(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        # dateutil fills missing fields from a default, so two defaults reveal an incomplete date.
        moment, other = (
            parser.parse(text[:100], default=default, tzinfos=_zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        # Of two times of day it would keep the last.
        twice = len(re.findall(r"(?<![-+\d:])\d\d?:\d\d", text)) > 1
        if moment != other or twice or re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", text):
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
