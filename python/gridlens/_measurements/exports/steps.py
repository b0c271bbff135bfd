"""The time between one of a meter's reads and the next."""

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, group_starts

_PERIODS = np.array(
    [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30]
    + [60 * minutes for minutes in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [3600 * hours for hours in (1, 2, 3, 4, 6, 8, 12, 24)],
    dtype=float,
)
_DAY = 86_400
_DOUBTFUL = 3
_STEADY = 8  # so many equal gaps in a row are a meter's rate, and not reads that were lost


def _tolerance(step: Floats) -> Floats:
    """How far a read may be from its schedule."""
    return np.minimum(step / 12, 600)


def nominal(gaps: Floats) -> Floats:
    """Each gap in seconds, or the usual period that it is near."""
    near = _PERIODS[np.searchsorted(np.sqrt(_PERIODS[1:] * _PERIODS[:-1]), gaps)]
    return np.where(np.abs(gaps - near) <= _tolerance(near), near, np.round(gaps, 6))


def gaps_before(channel: Ints, numbers: Floats) -> Floats:
    """Each time or total less its channel's last, or NaN. They are in order of channel and time."""
    gaps = np.diff(numbers, prepend=np.nan)
    gaps[group_starts(channel)] = np.nan
    return gaps


def usual_step(channel: Ints, seconds: Floats) -> float:
    """The median over the channels of each one's commonest gap, or NaN. Reads are in any order."""
    order = np.lexsort((seconds, channel))
    gaps = gaps_before(channel[order], seconds[order])
    apart = gaps > 0
    ones = np.ones(apart.sum())
    steps = np.sort(_commonest(channel[order][apart], nominal(gaps[apart]), ones)[1])
    return float(steps[(len(steps) - 1) // 2]) if len(steps) else np.nan


def _commonest(channel: Ints, step: Floats, count: Floats | Ints) -> tuple[Ints, Floats, Floats]:
    """The channels, each one's commonest step (the shortest if several are), and its count."""
    steps, which = np.unique(step, return_inverse=True)
    pairs, of_pair = np.unique(channel * len(steps) + which, return_inverse=True)
    totals = np.bincount(of_pair, count).astype(float)
    channels, which = np.divmod(pairs, max(len(steps), 1))
    order = np.lexsort((-totals, channels))
    best = order[np.unique(channels[order], return_index=True)[1]]
    return channels[best], steps[which[best]], totals[best]


def periods(gaps: Floats, otherwise: float) -> tuple[Floats, Flags]:
    """The period that ends at each read, and whether the read keeps to its meter's schedule.

    A gap of several periods is taken for lost reads, unless it goes on long enough to be a new
    rate. A meter with too few reads to show its own period has the one given. A meter with no
    schedule at all has its gaps as its periods.
    """
    start = np.flatnonzero(group_starts(gaps))
    step = nominal(gaps[start])
    start, step = start[kept := group_starts(step)], step[kept]
    count, known = np.diff(start, append=len(gaps)), ~np.isnan(step)
    of_run = np.cumsum(~known) - 1  # each channel's first read has no gap
    usual = np.full((~known).sum(), otherwise)
    channels, steps, times = _commonest(of_run[known], step[known], count[known])
    keeps_pace = np.isin(channels, of_run[step == otherwise])  # with the others, at least once
    usual[channels] = np.where(((times > 1) & ~keeps_pace) | ~(steps > otherwise), steps, otherwise)
    steady = np.flatnonzero(count >= _STEADY)
    # Before its first steady run a meter is taken to have had that rate already.
    usual[of_run[steady[::-1]]] = step[steady[::-1]]
    latest = np.maximum.accumulate(np.where((count >= _STEADY) | ~known, np.arange(len(step)), 0))
    period = np.where(known[latest], step[latest], usual[of_run])
    # Months differ in length, and so do days when the clocks change.
    period = np.where((period >= _DAY) & (np.abs(step / period - 1) < 0.12), step, period)
    multiple = np.maximum(np.round(step / period), 1)
    fits = ~known | (np.abs(step - multiple * period) <= _tolerance(period))
    misses, reads = (np.bincount(of_run, count * among) for among in (~fits, known))
    irregular = ((2 * misses > reads) & (misses > 2))[of_run]
    # A few like gaps that begin or end a meter's reads may be a rate that the export cuts short.
    at_edge = np.roll(~known, 1) | np.roll(~known, -1)
    doubtful = at_edge & (multiple > 1) & (count >= _DOUBTFUL)
    fits &= ~(doubtful | (~known & np.append(doubtful[1:], False)))
    fits &= known | ~(period > 27 * _DAY)  # nothing shows how long the first month was
    period, fits = np.where(irregular, step, period), np.where(irregular, known, fits)
    return np.repeat(period, count), np.repeat(fits, count)
