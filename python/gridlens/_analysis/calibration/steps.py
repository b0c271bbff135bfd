"""Takes the search's steps, and takes back one that made the fit worse.

A step comes from one linearization, which large faults can lead astray.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from gridlens._analysis.calibration.belief import Belief
from gridlens._analysis.calibration.hypotheses import Kind
from gridlens._analysis.calibration.impedances import Prior
from gridlens._analysis.calibration.rounds import Round
from gridlens._analysis.calibration.sweep import Sweep, Unsolved
from gridlens._arrays import Flags, Ints

_WORSE = 1.25  # times the objective
_DAMPING, _GROWTH = 1e-4, 30.0  # as a share of each factor's information, and at each failure
_CLEAR = 10.0  # a gain
_MOST_TRIES = 3  # of one move, which ends a cycle


class Steps:
    def __init__(self, belief: Belief) -> None:
        self.belief = belief
        self.is_cycling = False
        """Whether the last round would have made a move that has been tried too often."""
        self._failures = 0  # in a row
        self._tries = Counter[tuple[Kind, int]]()
        self._take_back: Callable[[], None] | None = None  # to the belief of the last sweep
        self._moves: list[tuple[Kind, int]] = []
        self._bound = np.inf  # on the objective before the last step

    @property
    def damping(self) -> float:
        """As in the Levenberg-Marquardt method."""
        return _DAMPING * _GROWTH**self._failures

    @property
    def are_short(self) -> bool:
        return self._failures > 0

    def accept(self) -> None:
        """Lets the last step stand, since what follows is another problem."""
        self._tries.clear()
        self._bound = np.inf

    def sweep(self, snapshots: Ints, kinds: list[Kind], what: str) -> Sweep:
        """Of the present belief, or else of the one before it."""
        try:
            sweep = self.belief.sweep(snapshots, kinds, what)
            failed = self._objective(sweep) > _WORSE * self._bound + 1
        except Unsolved:
            if self._take_back is None:
                raise
            failed = True
        if failed and self._take_back is not None:
            self._take_back()
            self._tries.subtract(self._moves)
            if len(self._moves) == 1 and self.are_short:
                self._tries[self._moves[0]] = _MOST_TRIES
            sweep = self.belief.sweep(snapshots, kinds, what)
        self._failures = self._failures + 1 if failed else max(self._failures - 1, 0)
        self._take_back, self._moves, self._bound = self.belief.saved(), [], np.inf
        return sweep

    def take(
        self, own: Round, priors: list[Prior], *, held: Flags | bool = False, moving: bool = True
    ) -> tuple[list[Prior], float]:
        """Returns the priors that are worth another try, and the fall that is foreseen."""
        weighed = list(zip(own.kinds, own.numbers.tolist(), strict=True))
        barred = held | np.array([self._tries[each] >= _MOST_TRIES for each in weighed], bool)
        priors = own.solve(priors, ~barred, moving * (1 if self.are_short else len(weighed)))
        self._moves = [weighed[k] for k in own.joint.selection.moves]
        self._tries.update(self._moves)
        self.is_cycling = bool((own.joint.selection.gains[barred & ~np.array(held)] > _CLEAR).any())
        self._bound = self._objective(own.sweep)
        return priors, own.adopt()

    def _objective(self, sweep: Sweep) -> float:
        """Of a snapshot's residuals about their means, with the weights that are now believed."""
        count = sweep.setting.reading_count
        stated, now = sweep.reading_sigmas, self.belief.sigmas()
        weights = np.where(np.isfinite(stated), stated**2, 0) / np.where(now > 0, now, np.inf)
        return float(sweep.score_scatter[:count] @ weights**2)
