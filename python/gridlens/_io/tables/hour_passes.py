"""Which pass of a repeated hour each row is in, as the order of its meter's rows shows it."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, group_starts
from gridlens._io.tables.meter_rows import (
    JITTER,
    MeterRows,
    meter_rows,
    time_behind,
    time_steps,
    tolerance,
)

_MOST_TURNS = 6  # the steps back that are tried as the clock's own, for each meter


def passes(wall: Ints, meters: Ints, low: int, high: int, *, export: bool) -> tuple[Flags, Flags]:
    """Which rows come after the clock went back from `high` to `low`, and which cannot be told.

    The hour's edges count as in it, since a stamp that ends the first pass may read `high`.
    """
    after, unclear = wall >= high, (wall >= low) & (wall < high)
    read = meter_rows(wall, meters)
    inside = (read.wall > low - JITTER) & (read.wall < high + JITTER)
    inside &= np.isin(read.meter, read.meter[unclear[read.rows]])
    if not inside.any():
        return after, unclear
    chosen = _main_run(read.meter, inside) if export else inside
    run = MeterRows(*(part[chosen] for part in read))
    second, settled = _split(run, high - low, export)
    paired, later = _pairs(run, low, high)
    paired &= ~np.isin(run.meter, run.meter[settled])
    if export:
        paired &= _sorted_by_time(read, inside)[run.meter]
    second, settled = np.where(paired, later, second), settled | paired
    # All of a file's meters stamp the change by the same clock, so a few that do not have a
    # duplicate there instead.
    by_old = np.unique(run.meter[settled & ~second & (run.wall >= high)])
    by_new = np.unique(run.meter[settled & second & (run.wall < low + JITTER)])
    if 4 * len(by_old) > len(by_new):
        unclear |= (wall >= high) & (wall < high + JITTER)
    few, many = sorted((by_old, by_new), key=len)
    if 4 * len(few) <= len(many):
        settled &= ~np.isin(run.meter, few)
    after[run.rows[settled]], unclear[run.rows[settled]] = second[settled], False
    return after, unclear


def _main_run(meter: Ints, inside: Flags) -> Flags:
    """Each meter's longest run of rows in the hour. Those elsewhere in the file came late."""
    run = np.cumsum(group_starts(meter) | (~inside & ~np.roll(inside, 1)))
    size = np.bincount(run, inside)[run]
    longest = pd.Series(size).groupby(meter).idxmax().to_numpy()
    return np.asarray(inside & (run == run[longest][meter]))


def _split(run: MeterRows, shift: int, export: bool) -> tuple[Flags, Flags]:
    """Which rows are in the second pass, and for which that is known.

    The clock's own step back is the one that leaves the fewest rows out of order.
    """
    starts, place = group_starts(run.meter), np.arange(len(run.rows))
    meter, count = np.cumsum(starts) - 1, starts.sum()
    change, near = time_steps(run.wall, run.meter), tolerance(run) * export
    turns = np.flatnonzero(~starts & (change <= near))
    turns = turns[np.lexsort((change[turns], meter[turns]))]
    rank = np.arange(len(turns)) - np.searchsorted(meter[turns], meter[turns])

    def misplaced(cuts: Ints) -> tuple[Flags, Flags]:
        """The rows that come after a later one of their pass, and those before an earlier one."""
        begins = starts.copy()
        begins[cuts] = True
        ahead = time_behind(-run.wall[::-1], np.roll(begins, -1)[::-1])[::-1]
        return time_behind(run.wall, begins) >= -near, ahead >= -near

    def disorder(cuts: Ints) -> Floats:
        late, early = misplaced(cuts)
        return np.minimum(
            np.bincount(meter, late * cost), np.bincount(meter, early * np.roll(cost, -1))
        )

    # A row that repeats the one before is less out of order than one that steps back.
    cost = np.where((abs(change) <= near) & (1.5 * run.step < shift), 0.5, 1)
    unsplit = disorder(turns[:0])
    fewest, turn, tied = unsplit.copy(), np.zeros(count, int), np.ones(count, bool)
    for k in range(min(rank.max(initial=-1) + 1, _MOST_TURNS)):
        cuts = turns[rank == k]
        own, left = meter[cuts], disorder(cuts)[meter[cuts]]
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
    correction = second & misplaced(turn[found])[0] & (abs(change) > near)
    stamp = np.cumsum(starts | (abs(change) > near))
    return second, found[meter] & ~np.isin(stamp, stamp[correction])


def _pairs(run: MeterRows, low: int, high: int) -> tuple[Flags, Flags]:
    """The rows whose stamp comes exactly twice, as in a sorted table, and the later of each."""
    stamps = pd.Series(run.wall).groupby([run.meter, run.wall])
    paired = stamps.transform("size").to_numpy() == 2
    # Stamps that end intervals have `high` twice, and so `low` only once.
    ending = np.isin(run.meter, run.meter[paired & (run.wall == high)])
    # A meter with both twice has a duplicate at one of them, and nothing shows at which.
    either = ending & np.isin(run.meter, run.meter[paired & (run.wall == low)])
    return (paired | (ending & (run.wall == low))) & ~either, stamps.cumcount().to_numpy() > 0


def _sorted_by_time(read: MeterRows, inside: Flags) -> Flags:
    """The meters whose rows never step back, and repeat for most of the hour but not outside it."""
    change = time_steps(read.wall, read.meter)
    again = (change == 0) & ~group_starts(read.meter)
    repeats, rows = (np.bincount(read.meter, mask & inside) for mask in (again, inside))
    odd = np.bincount(read.meter, (change < 0) | (again & ~inside))
    return np.asarray((odd == 0) & (repeats > 1) & (3 * repeats > rows))
