"""Periods written as ranges, such as 13:00-13:15, which look much like times with an offset."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from gridlens._io.tables.stamp import CACHED

_CLOCK = r"\d\d?[:.]\d\d(?:[:.]\d\d)?(?: ?[ap]m)?"
_TO = r"(?: ?[-\u2013] ?| to )"
# 13:00:00-05:00 is no range, since only one of its halves has seconds.
_RANGE = re.compile(
    rf"(?<![\d:.])(?!\d\d?[:.]\d\d[:.]\d\d ?-\d\d:\d\d(?!:))({_CLOCK}){_TO}({_CLOCK})(?![\d.:])",
    re.IGNORECASE,
)
_TWO_STAMPS = re.compile(
    r".*\d:\d\d.*?(?: - | ?\u2013 ?| to |/(?=\d{4}-))(?!\d\d?:)(\w.{5,} ?\d:\d\d.*)"
)
_WESTERN_OFFSET = re.compile(r".*-((0\d|1[0-2]):00|0[2349]:30)")
_LONGEST = 100
_DAY = 86_400


class Ends(NamedTuple):
    texts: list[str]  # with each range cut down to its end
    seconds: list[int]  # a day where the range ends after midnight
    doubtful: bool  # they may as well be times with an offset


@lru_cache(maxsize=CACHED)
def is_range(text: str) -> bool:
    return len(text) < _LONGEST and bool(_RANGE.search(text) or _TWO_STAMPS.fullmatch(text))


def range_ends(texts: Sequence[str]) -> Ends | None:
    """The ends of the ranges among `texts`, or None if they are times with offsets."""
    ends, seconds, ranges = list(texts), [0] * len(texts), []
    for at, text in enumerate(texts):
        if len(text) >= _LONGEST:
            continue
        if both := _TWO_STAMPS.fullmatch(text):
            ends[at] = both[1]
        elif found := _RANGE.search(text):
            ranges.append(found)
            ends[at] = text[: found.start()] + text[found.start(2) :]
            seconds[at] = _DAY * (_minutes(found[2]) < _minutes(found[1]))
    if not ranges or not all(r.start() and _WESTERN_OFFSET.fullmatch(r[0]) for r in ranges):
        return Ends(ends, seconds, False)
    lengths = {(_minutes(found[2]) - _minutes(found[1])) % 1440 for found in ranges}
    if len(lengths) == 1 and len({found[2] for found in ranges}) > 1:
        return Ends(ends, seconds, False)
    iso = any(found.string[found.start() - 1] == "T" for found in ranges)
    return None if iso or not lengths <= {5, 10, 15, 30, 60} else Ends(ends, seconds, True)


def _minutes(clock: str) -> int:
    hour, minute = map(int, re.findall(r"\d+", clock)[:2])
    half = clock[-2:].lower()
    return 60 * (hour % 12 + 12 * (half == "pm") if half in ("am", "pm") else hour) + minute
