"""Choosing the suspects.

The geometric test seeks the set with the least cost: the objective that it leaves, plus the
threshold squared for each member.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri

from gridlens._analysis.diagnosis.budget import Budget
from gridlens._analysis.diagnosis.geometry import Geometry, Projection
from gridlens._estimation.chi_square import chi_square_limit

# The share of clean tables whose largest normalized residual is over the default threshold.
_FALSE_ALARM_RATE = 0.005
# Explanations whose costs differ by less are within odds of exp(6 / 2) = 20 to 1.
TOO_CLOSE = 6.0
# Errors can mask each other, so a failed chi-square admits this many suspects under the threshold.
_MOST_TENTATIVE = 3
_INTERACTING = 0.02  # the correlation from which two suspects are reconsidered together
_NEIGHBOURHOOD = 200  # how many rows may take their place
_SUSPECTS_A_STEP = 6  # reconsidering so many counts as one step of the budget
_STANDS_OUT = 0.5  # of the largest gain: the least of a row that is added in the same round
_FEWEST_IN_A_ROUND = 12
TIE = 1e-2  # a smaller gain is a tie


def default_threshold(readings: int) -> float:
    """The threshold from Bonferroni's bound, which holds however the residuals are correlated."""
    return float(-ndtri(_FALSE_ALARM_RATE / 2 / max(readings, 1)))


@dataclass
class Search:
    geometry: Geometry
    threshold: float
    most: int
    budget: Budget = field(default_factory=Budget)
    _tried: list[tuple[set[int], float]] = field(default_factory=list)

    def alarming(self, suspects: Projection) -> bool:
        """Whether what the suspects leave fails either test."""
        return bool(suspects.gains().max() > self.threshold**2) or self._misfits(suspects)

    def given(self, rows: Sequence[int]) -> Projection:
        return Projection(self.geometry, rows)

    def add_largest_residual(self, start: Sequence[int]) -> Projection:
        suspects = self.given(start)
        gains = suspects.gains()
        if gains.max() > self.threshold**2 and len(suspects.rows) < self.most:
            suspects.add(int(gains.argmax()))
        return suspects

    def identify(self, start: Sequence[int]) -> Projection:
        suspects = self._local_search(self._add_greedily(self.given(start)))
        if len(suspects.rows) < self.most:
            for row in list(suspects.rows):
                if row in suspects.rows:
                    suspects = self._reconsider(suspects, row)
        return suspects

    def alternatives(self, suspects: Projection) -> dict[int, list[int]]:
        """For each suspect, the rows that would explain the misfit about as well without it."""
        found = {}
        for row, rises in suspects.replacements():
            close = np.flatnonzero(rises < TOO_CLOSE)
            found[row] = close[np.argsort(rises[close])].tolist()
        chosen = set(suspects.rows)
        for rows, cost in self._tried:
            if cost < self._cost(suspects) + TOO_CLOSE:
                for row in chosen - rows:
                    found[row] += sorted(rows - chosen - set(found[row]))
        return found

    def without(self, barred: Sequence[int], start: Sequence[int]) -> tuple[Projection, Projection]:
        """The best suspects without the `barred` rows, and then those that follow with them."""
        first = self._local_search(self._add_greedily(self.given(start), barred), barred)
        return first, self._local_search(self._add_greedily(self.given(first.rows)))

    def _cost(self, suspects: Projection, others: int = 0) -> float:
        return suspects.left + self.threshold**2 * (len(suspects.rows) + others)

    def _misfits(self, suspects: Projection) -> bool:
        freedom = self.geometry.degrees_of_freedom - len(suspects.rows)
        return suspects.left > chi_square_limit(freedom)

    def _add_greedily(self, suspects: Projection, barred: Sequence[int] = ()) -> Projection:
        tentative = 0
        while not barred and (far_apart := self._far_apart(suspects)):
            count = len(suspects.rows)
            suspects.extend(far_apart)
            if len(suspects.rows) == count:
                break
        for _ in range(self.most - len(suspects.rows)):
            gains = suspects.gains()
            gains[list(barred)] = 0
            best = int(gains.argmax())
            if gains[best] <= self.threshold**2:
                tentative += 1
                if tentative > _MOST_TENTATIVE or not gains[best] or not self._misfits(suspects):
                    break
            suspects.add(best)
        return suspects

    def _far_apart(self, suspects: Projection) -> list[int]:
        """The rows that stand out most and hardly touch each other, if they are many.

        Adding them one by one would come to the same, since none changes another's gain.
        """
        gains, room = suspects.gains(), self.most - len(suspects.rows)
        rows = np.flatnonzero(gains > max(_STANDS_OUT * gains.max(), self.threshold**2))
        if min(len(rows), room) < _FEWEST_IN_A_ROUND or len(gains) <= 2 * _NEIGHBOURHOOD:
            return []
        rows = rows[np.argsort(-gains[rows], kind="stable")]
        chosen: list[int] = []
        while len(rows) and len(chosen) < room:
            chosen.append(int(rows[0]))
            rows = rows[1:][np.abs(self.geometry.column(chosen[-1])[rows[1:]]) < _INTERACTING]
        return chosen if len(chosen) >= _FEWEST_IN_A_ROUND else []

    def _prune(self, suspects: Projection) -> Projection:
        while suspects.rows and (rises := suspects.rises()).min() <= self.threshold**2:
            weakest = suspects.rows[int(rises.argmin())]
            suspects = Projection(suspects.geometry, (r for r in suspects.rows if r != weakest))
        return suspects

    def _local_search(self, suspects: Projection, barred: Sequence[int] = ()) -> Projection:
        """Drop suspects, and swap them one for one, while that lowers the cost."""
        while True:
            suspects = self._prune(suspects)
            best, rows = -TIE, None
            for row, rises in suspects.replacements():
                rises[list(barred)] = np.inf
                if rises.min() < best:
                    best = rises.min()
                    rows = [*(r for r in suspects.rows if r != row), int(rises.argmin())]
            if rows is None:
                return suspects
            swapped = Projection(suspects.geometry, rows)
            if self._cost(swapped) >= self._cost(suspects):
                return suspects
            suspects = swapped

    def _reconsider(self, suspects: Projection, row: int) -> Projection:
        """Explain the misfit around `row` afresh without it, then without its fellow suspects too.

        Errors that agree with each other push the largest residuals onto good readings, and no
        single swap leads from those to the bad ones.
        """
        column = self.geometry.column
        before = suspects.rows
        group = np.compress(np.abs(column(row)[before]) > _INTERACTING, before).tolist()
        steps = len(group) // _SUSPECTS_A_STEP
        if len(group) < 2 or (steps and not self.budget.allows()):
            return suspects
        self.budget.spend(steps)
        nearness = np.max([np.abs(column(r)) for r in group], axis=0)
        near = np.argpartition(-nearness, min(_NEIGHBOURHOOD, len(nearness) - 1))[:_NEIGHBOURHOOD]
        rows = np.union1d(near, group)
        # The suspects outside the neighbourhood stay as they are.
        local, outside = suspects.among(rows), set(before).difference(rows.tolist())
        search = Search(local, self.threshold, self.most - len(outside), self.budget)
        others = [r for r in before if r not in outside and r not in group]
        for excluded in ([row], group):
            barred, start = (np.searchsorted(rows, x).tolist() for x in (excluded, others))
            trials = search.without(barred, start)
            found = [
                (rows[trial.rows].tolist(), self._cost(trial, len(outside))) for trial in trials
            ]
            self._tried.append((outside.union(found[0][0]), found[0][1]))
            inside, cost = found[1]
            if cost < self._cost(suspects) - TIE:
                self._tried.append((set(suspects.rows), self._cost(suspects)))
                kept = [r for r in before if r in outside or (r in others and r in inside)]
                suspects = Projection(self.geometry, kept + [r for r in inside if r not in kept])
        return suspects
