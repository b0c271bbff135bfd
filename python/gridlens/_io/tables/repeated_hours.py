"""The hour that comes twice when clocks go back, as the order of each meter's rows shows it.

Times here are microseconds by the wall clock.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints

SECOND = 10**6
HOUR = 3600 * SECOND
JITTER = 30 * SECOND  # how far a stamp may be from the time at which it was due
_MOST_TURNS = 6  # the steps back that are tried as the clock's own, for each meter
_CHANGING_MONTHS = np.isin(np.arange(1, 13), [2, 3, 4, 9, 10, 11])


class _Sequence(NamedTuple):
    """Rows meter by meter, each meter's in the order in which it read them."""

    rows: Ints
    meter: Ints  # counted from 0
    wall: Ints
    step: Ints  # the meter's usual time between readings


def ticks_of(times: pd.Series) -> Ints:
    """Microseconds since 1970, and for a missing time one that is far from any other."""
    ticks = times.to_numpy().astype("datetime64[us]").view(np.int64)
    return np.maximum(ticks, -(2**62))


def passes(wall: Ints, meters: Ints, low: int, high: int, *, export: bool) -> tuple[Flags, Flags]:
    """Which rows come after the clock went back from `high` to `low`, and which cannot be told.

    The hour's edges count as in it, since a stamp that ends the first pass may read `high`.
    """
    after, unclear = wall >= high, (wall >= low) & (wall < high)
    read = _in_order(wall, meters)
    inside = (read.wall > low - JITTER) & (read.wall < high + JITTER)
    inside &= np.isin(read.meter, read.meter[unclear[read.rows]])
    if not inside.any():
        return after, unclear
    run = _Sequence(*(part[_main_run(read.meter, inside) if export else inside] for part in read))
    second, settled = _split(run, high - low, export)
    paired, later = _pairs(run, low, high)
    paired &= ~np.isin(run.meter, run.meter[settled])
    if export:
        paired &= _sorted_by_time(read, inside)[run.meter]
    second, settled = np.where(paired, later, second), settled | paired
    if (settled & ~second & (run.wall >= high)).any():
        unclear |= (wall >= high) & (wall < high + JITTER)
    after[run.rows[settled]], unclear[run.rows[settled]] = second[settled], False
    return after, unclear


def _in_order(wall: Ints, meters: Ints) -> _Sequence:
    rows = np.argsort(meters, kind="stable")
    meter = np.cumsum(_starts(meters[rows])) - 1
    change = _changes(wall[rows], meter)
    trend = np.bincount(meter, np.sign(change))
    newest_first = np.where(abs(trend) > 2, trend, trend.sum()) < 0
    moved = abs(change) > JITTER / 10
    step = _medians(abs(change[moved]), meter[moved], len(trend))
    if newest_first.any():
        sizes, place = np.bincount(meter), np.arange(len(rows))
        mirrored = (2 * np.cumsum(sizes) - sizes - 1)[meter] - place
        rows = rows[np.where(newest_first[meter], mirrored, place)]
    return _Sequence(rows, meter, wall[rows], step[meter])


def _medians(values: Ints, group: Ints, count: int) -> Ints:
    """Each group's lower median, or 0 if it is empty."""
    sizes = np.bincount(group, minlength=count)
    middle = np.where(sizes > 0, np.cumsum(sizes) - sizes // 2 - 1, len(values))
    return np.append(values[np.lexsort((values, group))], 0)[middle]


def _starts(group: Ints) -> Flags:
    return np.asarray(np.diff(group, prepend=group[:1] - 1) != 0)


def _changes(wall: Ints, group: Ints) -> Ints:
    """The time since the row before, or 0 in a group's first row."""
    return np.where(_starts(group), 0, np.diff(wall, prepend=wall[:1]))


def _behind(wall: Ints, starts: Flags) -> Ints:
    """How far each row is behind the latest before it in its group; far ahead for the first."""
    group = np.cumsum(starts)
    latest = pd.Series(wall).groupby(group).cummax().to_numpy()
    return np.where(starts, -(2**62), np.roll(latest, 1) - wall)


def _tolerance(read: _Sequence) -> Ints:
    """How near two stamps of a meter must be to count as the same."""
    return np.minimum(read.step // 20, JITTER) * (read.step > 2 * JITTER)


def _main_run(meter: Ints, inside: Flags) -> Flags:
    """Each meter's longest run of rows in the hour. Those elsewhere in the file came late."""
    run = np.cumsum(_starts(meter) | (~inside & ~np.roll(inside, 1)))
    size = np.bincount(run, inside)[run]
    longest = pd.Series(size).groupby(meter).idxmax().to_numpy()
    return np.asarray(inside & (run == run[longest][meter]))


def _split(run: _Sequence, shift: int, export: bool) -> tuple[Flags, Flags]:
    """Which rows are in the second pass, and for which that is known.

    The clock's own step back is the one that leaves the fewest rows out of order.
    """
    starts, place = _starts(run.meter), np.arange(len(run.rows))
    meter, count = np.cumsum(starts) - 1, starts.sum()
    change, near = _changes(run.wall, run.meter), _tolerance(run) * export
    turns = np.flatnonzero(~starts & (change <= near))
    turns = turns[np.lexsort((change[turns], meter[turns]))]
    rank = np.arange(len(turns)) - np.searchsorted(meter[turns], meter[turns])

    def late(cuts: Ints) -> Flags:
        begins = starts.copy()
        begins[cuts] = True
        return _behind(run.wall, begins) >= -near

    # A row that repeats the one before is less out of order than one that steps back.
    cost = np.where((abs(change) <= near) & (1.5 * run.step < shift), 0.5, 1)
    unsplit = np.bincount(meter, cost * late(turns[:0]))
    fewest, turn, tied = unsplit.copy(), np.zeros(count, int), np.ones(count, bool)
    for k in range(min(rank.max(initial=-1) + 1, _MOST_TURNS)):
        cuts = turns[rank == k]
        own, left = meter[cuts], np.bincount(meter, cost * late(cuts))[meter[cuts]]
        better = left < fewest[own]
        tied[own] = ~better & (tied[own] | (left == fewest[own]))
        turn[own[better]], fewest[own[better]] = cuts[better], left[better]
    second = place >= turn[meter]
    if not export:
        return second, (~tied & (fewest == 0))[meter]
    # One repeated stamp is as likely a correction, unless no reading is missing around it.
    unbroken = change[turn] + shift <= 1.5 * run.step[turn]
    found = ~tied & ((unsplit - fewest > 1) | unbroken)
    # A correction that comes in the second pass may be meant for either.
    correction = second & late(turn[found]) & (abs(change) > near)
    stamp = np.cumsum(starts | (abs(change) > near))
    return second, found[meter] & ~np.isin(stamp, stamp[correction])


def _pairs(run: _Sequence, low: int, high: int) -> tuple[Flags, Flags]:
    """The rows whose stamp comes exactly twice, as in a sorted table, and the later of each."""
    stamps = pd.Series(run.wall).groupby([run.meter, run.wall])
    paired = stamps.transform("size").to_numpy() == 2
    # Stamps that end intervals have `high` twice, and so `low` only once.
    ending = np.isin(run.meter, run.meter[paired & (run.wall == high)])
    return paired | (ending & (run.wall == low)), stamps.cumcount().to_numpy() > 0


def _sorted_by_time(read: _Sequence, inside: Flags) -> Flags:
    """The meters whose rows never step back, and repeat for most of the hour but not outside it."""
    change = _changes(read.wall, read.meter)
    again = (change == 0) & ~_starts(read.meter)
    repeats, rows = (np.bincount(read.meter, mask & inside) for mask in (again, inside))
    odd = np.bincount(read.meter, (change < 0) | (again & ~inside))
    return np.asarray((odd == 0) & (repeats > 1) & (3 * repeats > rows))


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
    if not again.any() or len(_minutes(wall)) <= len(_minutes(read[again])):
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
        if (len(twice) > 1 or at_once) and not every_day:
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


def _repeats(wall: Ints, meters: Ints) -> tuple[_Sequence, Flags]:
    """The rows, and which repeat a stamp of their meter or follow its step back."""
    read = _in_order(wall, meters)
    starts, change = _starts(read.meter), _changes(read.wall, read.meter)
    again = ~starts & (abs(change) <= _tolerance(read))
    if (change < 0).any():
        by_time = np.lexsort((read.wall, read.meter))
        again[by_time] = ~starts & (_changes(read.wall[by_time], read.meter) <= _tolerance(read))
        # Stamps that keep no rhythm never recur, and only their order shows the second pass.
        orderly = 10 * np.bincount(read.meter, change < 0) < np.bincount(read.meter)
        behind = _behind(read.wall, starts)
        unmatched = np.bincount(read.meter, again) * 4 < np.bincount(read.meter, behind > 0)
        again |= (orderly & unmatched)[read.meter] & (behind > 0) & (behind < HOUR)
    return read, again


def _rows_a_reading(wall: Ints, again: Flags) -> dict[int, float]:
    """For each hour, its rows over those that are no repeats."""
    hour, hours = pd.factorize((wall + JITTER) // HOUR)
    shares = np.bincount(hour) / np.maximum(np.bincount(hour, ~again), 1)
    return dict(zip(hours.tolist(), shares.tolist(), strict=True))
