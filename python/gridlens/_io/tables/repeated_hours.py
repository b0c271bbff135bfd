"""Finding an hour that comes twice in times that have no zone."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints, group_starts
from gridlens._io.tables.meter_rows import (
    HOUR,
    JITTER,
    MeterRows,
    meter_rows,
    ticks_of,
    time_behind,
    time_steps,
    tolerance,
)

_CHANGING_MONTHS = np.isin(np.arange(1, 13), [2, 3, 4, 9, 10, 11])


def first_repeat(local: pd.Series, codes: Ints, meters: Callable[[], Ints]) -> int | None:
    """The first row of an hour that the meters read twice, in a night when clocks may go back.

    Corrections and overlapping exports repeat rows too, but fewer, for longer, or every day.
    """
    wall = ticks_of(local)
    hours = (wall + JITTER) // HOUR
    changing = pd.unique(hours[_may_change(hours)])
    if not len(changing):
        return None

    def around(middles: Ints) -> tuple[Ints, Ints, Flags]:
        rows = np.flatnonzero(np.isin(hours, np.add.outer(middles, np.arange(-2, 3)))[codes])
        read, again = _repeats(wall[codes[rows]], meters()[rows])
        return rows[read.rows], read.wall, again

    rows, read, again = around(changing)
    if not again.any():
        return None
    hour, shares = (read + JITTER) // HOUR, _rows_a_reading(read, again)
    for first in np.union1d(changing - 1, changing).tolist():
        extra = _extra_hours(shares, first)
        if not 0.5 <= extra <= 1.25:
            continue
        twice = np.flatnonzero(again & (hour >= first) & (hour <= first + 1))
        # A lone repeat is a correction, unless an hourly meter gives it at once.
        at_once = extra == 1 and abs(read[twice[0]] - read[twice[0] - 1]) < JITTER
        daily = _rows_a_reading(*around(first + np.array([-24, 24]))[1:])
        every_day = any(_extra_hours(daily, first + day) >= extra / 2 for day in (-24, 24))
        # In a table with no other times, the repeats are two meters on one quantity.
        others = len(_minutes(wall)) > len(_minutes(read[twice]))
        if (len(twice) > 1 or at_once) and others and not every_day:
            return int(rows[twice].min())
    return None


def _extra_hours(shares: dict[int, float], first: int) -> float:
    """How many hours' worth of extra rows two hours have, beside those before and after them.

    A repeated hour falls across two where stamps end intervals or come early.
    """
    beside = [shares[hour] for hour in (first - 1, first + 2) if hour in shares] or [1.0]
    usual = min(beside)
    return (shares.get(first, usual) + shares.get(first + 1, usual) - 2 * max(beside)) / usual


def _may_change(hours: Ints) -> Flags:
    """Which hours are in the night to a Sunday of spring or autumn, when most clocks go back."""
    days, hour = np.divmod(hours + 1, 24)
    night: Flags = (days % 7 == 3) & (hour < 5)  # 1970 began on a Thursday
    month = days[night].astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
    night[night] = _CHANGING_MONTHS[month]
    return night


def _minutes(wall: Ints) -> Ints:
    return pd.unique((wall + JITTER) // (2 * JITTER))


def _repeats(wall: Ints, meters: Ints) -> tuple[MeterRows, Flags]:
    """The rows, and which repeat a stamp of their meter or follow its step back."""
    read = meter_rows(wall, meters)
    starts, change = group_starts(read.meter), time_steps(read.wall, read.meter)
    again = ~starts & (abs(change) <= tolerance(read))
    if (change < 0).any():
        by_time = np.lexsort((read.wall, read.meter))
        again[by_time] = ~starts & (time_steps(read.wall[by_time], read.meter) <= tolerance(read))
        # Stamps that keep no rhythm never recur, and only their order shows the second pass.
        orderly = 10 * np.bincount(read.meter, change < 0) < np.bincount(read.meter)
        lag = time_behind(read.wall, starts)
        behind = (lag > 0) & (lag < HOUR)
        matched = again.copy()
        matched[by_time[:-1]] |= again[by_time[1:]]
        unmatched = 2 * np.bincount(read.meter, matched & behind) < np.bincount(read.meter, behind)
        again |= (orderly & unmatched)[read.meter] & behind
    return read, again


def _rows_a_reading(wall: Ints, again: Flags) -> dict[int, float]:
    """For each hour, its rows over those that are no repeats."""
    hour, hours = pd.factorize((wall + JITTER) // HOUR)
    shares = np.bincount(hour) / np.maximum(np.bincount(hour, ~again), 1)
    return dict(zip(hours.tolist(), shares.tolist(), strict=True))
