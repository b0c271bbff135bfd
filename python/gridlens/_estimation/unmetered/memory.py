"""What tracking carries from one snapshot to the next."""

from dataclasses import dataclass, fields

import numpy as np

from gridlens._arrays import Floats
from gridlens._estimation.unmetered.injections import Injections


@dataclass
class Memory:
    """What the sound snapshots showed. Each array has two rows, and a column an injection.

    NaN is nothing. The monitor stores the fields in this order, so a new one goes last.
    """

    # Of P and of Q, in the last snapshot:
    estimate: Floats
    level: Floats  # of the unmetered loads, over their ratings
    bias: Floats  # that level over the metered loads'
    rating: Floats  # what an injection's own meter showed, brought to a level of 1
    # A fading sum of P's squared deviations, and the sum of their weights:
    scatter: Floats  # from the network's rating
    drift: Floats  # from what its own meter last showed

    @classmethod
    def blank(cls, count: int) -> "Memory":
        return cls(*np.full((len(fields(cls)), 2, count), np.nan))

    @classmethod
    def restored(cls, arrays: Floats) -> "Memory":
        """From its fields in order, of which an earlier release stored fewer."""
        lacking = np.full((len(fields(cls)) - len(arrays), *arrays.shape[1:]), np.nan)
        return cls(*arrays, *lacking)

    def stacked(self) -> Floats:
        """Its fields in order."""
        return np.array([getattr(self, field.name) for field in fields(self)])

    def moved(self, old: Injections, new: Injections) -> "Memory":
        """The same memory, for injections that include the old ones."""
        memory, place = Memory.blank(new.count), np.searchsorted(new.keys, old.keys)
        for field in fields(self):
            getattr(memory, field.name)[:, place] = getattr(self, field.name)
        return memory
