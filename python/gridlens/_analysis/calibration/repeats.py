"""The runs of equal values in a series, and how each channel usually repeats."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, group_starts, spread

ROUNDING = 1e-9  # means of one repeated value differ by far less than this share
SHORTEST = 6  # values, in a run that can be called stuck
_LONGEST_GLITCH = 2
_USUAL_RANK = 4  # the three longest runs of a channel may all be faults


def same(first: Floats, second: Floats) -> Flags:
    return np.abs(first - second) <= ROUNDING * np.abs(second)


def is_round(values: Floats) -> Flags:
    """Whether each has at most five digits, as a set point has, by line or by phase."""
    both = np.abs([values, values * 3**0.5])
    digits = both / 10 ** (np.floor(np.log10(both)) - 4)
    return np.asarray(same(np.round(digits), digits).any(axis=0))


def may_repeat(values: Floats) -> Flags:
    """A quick screen of the columns, which passes all that have a long run."""
    with np.errstate(over="ignore"):
        coarse = values.astype(np.float32)
    latest = pd.DataFrame(coarse).ffill().to_numpy() if np.isnan(coarse).any() else coarse
    repeats = (coarse[1:] == latest[:-1]).sum(axis=0, dtype=np.int32)
    return np.asarray(repeats >= SHORTEST // 2)


@dataclass(frozen=True)
class Runs:
    """Arrays with an item a run, by channel and then by time. A gap does not end a run."""

    channel: Ints
    first: Ints  # snapshots
    last: Ints
    length: Ints
    value: Floats

    @classmethod
    def of(cls, values: Floats) -> "Runs":
        channel, snapshot = np.nonzero(~np.isnan(values.T))
        value = values[snapshot, channel]
        starts = group_starts(channel)
        starts[1:] |= ~same(value[1:], value[:-1])
        each = cls(channel, snapshot, snapshot, np.ones_like(channel), value)
        return each._joined(starts).without_glitches()

    def _joined(self, starts: Flags) -> "Runs":
        at = np.flatnonzero(starts)
        last, length = np.maximum.reduceat(self.last, at), np.add.reduceat(self.length, at)
        return Runs(self.channel[at], self.first[at], last, length, self.value[at])

    def without_glitches(self) -> "Runs":
        """A long run goes on through a dropout to zero, or through a mean that includes one."""
        length, value = self.length, self.value
        glitch = (
            (self.channel[:-2] == self.channel[2:])
            & same(value[:-2], value[2:])
            & (length[1:-1] <= _LONGEST_GLITCH)
            & (length[:-2] + length[2:] >= SHORTEST * length[1:-1])
            & (np.abs(value[1:-1]) < 0.995 * np.abs(value[2:]))
        )
        # A meter of whole volts comes back to the same value after a true dip.
        glitch[glitch] = (value[1:-1][glitch] == 0) | ~is_round(value[2:][glitch])
        starts = np.ones(len(length), dtype=bool)
        starts[1:-1] &= ~glitch
        starts[2:] &= ~glitch
        return self._joined(starts)

    def cells(self, chosen: Ints) -> tuple[Ints, Ints]:
        """The snapshots and channels that these runs cover."""
        run, place = spread((self.last - self.first + 1)[chosen])
        return self.first[chosen][run] + place, self.channel[chosen][run]

    def habits(self, count: int) -> pd.DataFrame:
        """For each channel, leaving zeros aside:

        its `runs`, how many are `held` for more than one value, the `usual` length of a long one,
        its median `step`, and the `resolution` of its values, which is 0 if they show none.
        """
        kept = self.value != 0
        channel, length, value = self.channel[kept], self.length[kept], self.value[kept]
        runs = np.bincount(channel, minlength=count)
        held = np.bincount(channel, length > 1, count)
        usual = -_ranked(channel, -length.astype(float), _USUAL_RANK, count)
        steps = pd.Series(value).groupby(channel).diff().abs()
        step = steps.groupby(channel).median().reindex(range(count)).to_numpy()

        order = np.lexsort((value, channel))
        channel, value = channel[order], value[order]
        apart = (channel[1:] == channel[:-1]) & ~same(value[1:], value[:-1])
        gaps = channel[1:][apart], np.diff(value)[apart]
        least, third = (_ranked(*gaps, rank, count) for rank in (1, 3))
        resolution = np.where(third > 1.01 * least, 0.0, np.nan_to_num(least))
        return pd.DataFrame(
            {"runs": runs, "held": held, "usual": usual, "step": step, "resolution": resolution}
        )


def _ranked(group: Ints, numbers: Floats, rank: int, count: int) -> Floats:
    """The number of this rank from the least in each of the sorted groups, or NaN."""
    ordered = np.append(numbers[np.lexsort((numbers, group))], np.nan)
    start = np.searchsorted(group, np.arange(count + 1))
    return np.asarray(ordered[np.where(np.diff(start) >= rank, start[:-1] + rank - 1, -1)])
