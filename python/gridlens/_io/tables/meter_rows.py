"""Each meter's rows in the order of its readings. Times are microseconds by the wall clock."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints, group_starts

SECOND = 10**6
HOUR = 3600 * SECOND
JITTER = 30 * SECOND  # how far a stamp may be from the time at which it was due


class MeterRows(NamedTuple):
    """Rows meter by meter, each meter's in the order in which it read them."""

    rows: Ints
    meter: Ints  # counted from 0
    wall: Ints
    step: Ints  # the meter's usual time between readings


def ticks_of(times: pd.Series) -> Ints:
    """Microseconds since 1970, and for a missing time one that is far from any other."""
    ticks = times.to_numpy().astype("datetime64[us]").view(np.int64)
    return np.maximum(ticks, -(2**62))


def meter_rows(wall: Ints, meters: Ints) -> MeterRows:
    rows = np.argsort(meters, kind="stable")
    meter = np.cumsum(group_starts(meters[rows])) - 1
    change = time_steps(wall[rows], meter)
    trend = np.bincount(meter, np.sign(change))
    newest_first = np.where(abs(trend) > 2, trend, trend.sum()) < 0
    moved = abs(change) > JITTER / 10
    step = _medians(abs(change[moved]), meter[moved], len(trend))
    if newest_first.any():
        sizes, place = np.bincount(meter), np.arange(len(rows))
        mirrored = (2 * np.cumsum(sizes) - sizes - 1)[meter] - place
        rows = rows[np.where(newest_first[meter], mirrored, place)]
    return MeterRows(rows, meter, wall[rows], step[meter])


def _medians(values: Ints, group: Ints, count: int) -> Ints:
    """Each group's lower median, or 0 if it is empty."""
    sizes = np.bincount(group, minlength=count)
    middle = np.where(sizes > 0, np.cumsum(sizes) - sizes // 2 - 1, len(values))
    return np.append(values[np.lexsort((values, group))], 0)[middle]


def time_steps(wall: Ints, group: Ints) -> Ints:
    """The time since the row before, or 0 in a group's first row."""
    return np.where(group_starts(group), 0, np.diff(wall, prepend=wall[:1]))


def time_behind(wall: Ints, starts: Flags) -> Ints:
    """How far each row is behind the latest before it in its group; far ahead for the first."""
    group = np.cumsum(starts)
    latest = pd.Series(wall).groupby(group).cummax().to_numpy()
    return np.where(starts, -(2**62), np.roll(latest, 1) - wall)


def tolerance(read: MeterRows) -> Ints:
    """How near two stamps of a meter must be to count as the same."""
    return np.minimum(read.step // 20, JITTER) * (read.step > 2 * JITTER)
