"""Local times as UTC, with the hours that clocks skip and repeat."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints
from gridlens._errors import InputError
from gridlens._io.problems import quoted
from gridlens._io.tables.hour_passes import passes
from gridlens._io.tables.meter_rows import HOUR, JITTER, SECOND, ticks_of

_DAY = 86_400
_CONTEXT = 4 * HOUR  # the rows this near to a repeated hour show how their meter reads


class Localized(NamedTuple):
    time: pd.Series  # missing in these rows:
    skipped: Ints  # those whose time the clocks skipped
    unclear: Ints  # those that may be in either pass of a repeated hour


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        problem = f"{quoted(name)} is not a time zone's name, such as 'Europe/Lisbon' or 'UTC'"
        raise InputError(problem) from None


def localize(
    local: pd.Series, codes: Ints, zone: tzinfo, meters: Callable[[], Ints], *, export: bool
) -> Localized:
    """The rows' times in UTC, given each row's place among the distinct `local` times.

    Only the rows near a clock change are looked at one by one. An `export` may repeat any row.
    """
    wall, known = ticks_of(local), local.notna().to_numpy()
    changes, offsets = _changes(zone, wall[known])
    # What the clock read as it was changed, and what it was set to.
    stopped, resumed = changes + offsets[:-1], changes + offsets[1:]
    offset = offsets[np.searchsorted(stopped, wall, side="right")]
    time = (local.to_numpy() - _seconds(offset))[codes]
    skipped, unclear = [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    for k in range(len(changes)):
        low, high = sorted((int(stopped[k]), int(resumed[k])))
        forward = resumed[k] > stopped[k]
        if not _between(wall, low - JITTER * (not forward), high + JITTER * (not forward)).any():
            continue
        reach = JITTER if forward else _CONTEXT
        rows = np.flatnonzero(_between(wall, low - reach, high + reach)[codes])
        read, meter = wall[codes[rows]], meters()[rows]
        if forward:
            after, lost = _around_skip(read, meter, low, high)
        else:
            after, lost = passes(read, meter, low, high, export=export)
        time[rows] = local.to_numpy()[codes[rows]] - _seconds(offsets[k + after])
        time[rows[lost]] = np.datetime64("NaT")
        (skipped if forward else unclear).append(rows[lost])
    utc = pd.Series(time, copy=False).dt.tz_localize("UTC")
    return Localized(utc, np.concatenate(skipped), np.concatenate(unclear))


def _between(wall: Ints, low: int, high: int) -> Flags:
    return (wall >= low) & (wall < high)


def _seconds(ticks: Ints) -> np.ndarray:
    return (ticks // SECOND).astype("timedelta64[s]")


def _around_skip(wall: Ints, meter: Ints, low: int, high: int) -> tuple[Flags, Flags]:
    """Which rows are by the new clock, and which have a time that was skipped.

    The moment of the change may be stamped by either clock, but not by both.
    """
    at_start, at_end = abs(wall - low) < JITTER, abs(wall - high) < JITTER
    both = np.isin(meter, meter[at_start]) & np.isin(meter, meter[at_end])
    return wall > (low + high) // 2, _between(wall, low, high) & (both | ~(at_start | at_end))


def _changes(zone: tzinfo, wall: Ints) -> tuple[Ints, Ints]:
    """When the zone's offset changes around these times, and the offsets before and after."""
    days = np.unique(pd.unique(wall // (_DAY * SECOND))[:, None] + np.arange(-1, 3))
    midnights = (days * _DAY).tolist() or [0]
    changes, offsets = [], [_offset(zone, midnights[0])]
    for early, late in pairwise(midnights):
        if _offset(zone, late) != offsets[-1]:
            offsets.append(_offset(zone, late))
            while late - early > 1:
                middle = (early + late) // 2
                moved = _offset(zone, middle) == offsets[-1]
                early, late = (early, middle) if moved else (middle, late)
            changes.append(late)
    return SECOND * np.array(changes, dtype=np.int64), SECOND * np.array(offsets, dtype=np.int64)


@lru_cache(maxsize=2**12)
def _offset(zone: tzinfo, unix: int) -> int:
    offset = (
        (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=unix)).astimezone(zone).utcoffset()
    )
    return int(offset.total_seconds()) if offset else 0
