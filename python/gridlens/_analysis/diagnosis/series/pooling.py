"""Which of several like readings is wrong, by all the snapshots of a spell together.

In one snapshot, noise now and then favours a good neighbour of the wrong meter, and over a day it
is sure to. A *spell* is the snapshots close in time that leave out the same row.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gridlens._analysis.diagnosis.geometry import Projection
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._arrays import Floats, Ints

_GAP = 4  # snapshots
_DECISIVE = 50.0  # a larger rise of the objective counts as this much
# A wrong forecast or impedance repeats in each snapshot, so a spell counts as at most this many.
_MOST_INDEPENDENT = 2

Rivals = tuple[Ints, Floats]
"""The rows that could take a suspect's place, and how far the objective would rise with each."""


def rivals_of(suspects: Projection) -> dict[int, Rivals]:
    found = {}
    for row, rises in suspects.replacements() if suspects.rows else ():
        close = np.flatnonzero(rises < _DECISIVE)
        found[row] = close, np.maximum(rises[close], -_DECISIVE)
    return found


@dataclass(frozen=True)
class Spell:
    row: int
    snapshots: Ints
    rivals: Ints
    rises: Floats  # of each rival, summed over the snapshots

    def alternatives(self) -> list[int]:
        """The rows that would explain it about as well, the likeliest first."""
        count = len(self.snapshots)
        close = np.flatnonzero(self.rises * min(_MOST_INDEPENDENT / count, 1) < TOO_CLOSE)
        return list(self.rivals[close[np.argsort(self.rises[close])]].tolist())


def spells(rivals: Mapping[int, Mapping[int, Rivals]]) -> Iterator[Spell]:
    """From the rivals of each row that is left out, by snapshot."""
    for row, blamed in _snapshots_by_row(rivals).items():
        for snapshots in np.split(blamed, np.flatnonzero(np.diff(blamed) > _GAP) + 1):
            rows, rises = map(
                np.concatenate, zip(*(rivals[at][row] for at in snapshots), strict=True)
            )
            distinct, place = np.unique(rows, return_inverse=True)
            total = _DECISIVE * len(snapshots) + np.bincount(place, rises - _DECISIVE)
            yield Spell(row, snapshots, distinct, total.astype(float))


def replacements(
    rivals: Mapping[int, Mapping[int, Rivals]], threshold: float
) -> Iterator[tuple[Spell, int]]:
    """The spells that another row explains better, each with that row.

    To blame one more meter costs the threshold squared. So a meter that is more often wrong, and
    is so just before or after, takes over a spell unless it fits that much worse.
    """
    blamed, none = _snapshots_by_row(rivals), np.empty(0, np.int64)
    for spell in spells(rivals):
        count, costs = len(blamed[spell.row]), spell.rises.copy()
        first, last = spell.snapshots[0] - _GAP, spell.snapshots[-1] + _GAP
        for place, row in enumerate(spell.rivals.tolist()):
            times = blamed.get(row, none)
            if len(times) > count and ((first <= times) & (times <= last)).any():
                costs[place] -= threshold**2
        own = -(threshold**2) if count > len(spell.snapshots) else 0
        if costs.min(initial=np.inf) < own - TOO_CLOSE:
            yield spell, int(spell.rivals[costs.argmin()])


def _snapshots_by_row(rivals: Mapping[int, Mapping[int, Rivals]]) -> dict[int, Ints]:
    found = defaultdict(list)
    for at in sorted(rivals):
        for row in rivals[at]:
            found[row].append(at)
    return {row: np.array(snapshots) for row, snapshots in found.items()}
