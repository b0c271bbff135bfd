"""The energy between two reads of a running total."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._measurements.exports.steps import gaps_before

# A rise is a jump, as to another meter's total, if it is so many times both of these.
_OVER_MEDIAN, _OVER_NEIGHBOURS = 200, 10


def rises(channel: Ints, total: Floats) -> tuple[Floats, Flags]:
    """Each read less the one before, and whether that is no energy but a break in the count.

    Reads are good ones, in order of channel and time. A channel's first has a rise of NaN.
    """
    rise = gaps_before(channel, total)
    broken = rise < 0
    if broken.any():
        broken |= _after_dropouts(channel, total, rise)
        # A fall to no less than the read before last shows that the last one was false.
        broken[:-1] |= (rise[1:] < 0) & (rise[:-1] + rise[1:] >= 0)
    return rise, broken | _jumps(channel, np.where(broken, np.nan, rise), total - rise)


def _after_dropouts(channel: Ints, total: Floats, rise: Floats) -> Flags:
    """A total that falls and comes back was not counting, neither meanwhile nor in that step."""
    drop = np.maximum.accumulate(np.where(rise < 0, np.arange(len(rise)), 0))
    depth = np.where(channel[drop] == channel, -rise[drop], np.nan)
    level, before = total[drop] + depth, total - rise
    comes_back = (before < level) & (rise > depth / 2)
    return np.asarray((depth > 0) & (comes_back | ((total == 0) & (before == 0))))


def _jumps(channel: Ints, rise: Floats, before: Floats) -> Flags:
    beside = np.fmax(np.append(np.nan, rise[:-1]), np.append(rise[1:], np.nan))
    jumps = (rise > 0) & ~(rise <= _OVER_NEIGHBOURS * beside)
    if jumps.any():
        among = (rise > 0) & np.isin(channel, channel[jumps])
        of_channel = pd.Series(rise[among]).groupby(channel[among])
        usual = of_channel.quantile(interpolation="lower")[channel[jumps]].to_numpy()
        # A register that rises just once has only its total to be compared with.
        lone = (of_channel.size()[channel[jumps]].to_numpy() == 1) & (before[jumps] > 0)
        limit = np.where(lone, _OVER_NEIGHBOURS * before[jumps], _OVER_MEDIAN * usual)
        jumps[jumps] = (rise[jumps] > limit) | ((before[jumps] == 0) & (beside[jumps] > 0))
    return np.asarray(jumps)
