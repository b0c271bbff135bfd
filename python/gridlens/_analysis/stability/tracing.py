"""Following the power flow's solution as the loading grows, through the nose and back.

Each step predicts along the tangent, and corrects with one entry of the point held: the loading or
the voltage that moves fastest. That keeps the matrix regular at the nose, and as sparse as it was.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU

from gridlens._analysis.stability.equations import ControlModes, Equations, factorize
from gridlens._arrays import Flags, Floats

_LONGEST, _SHORTEST = 0.04, 1e-6  # steps, in per unit of voltage
_ACROSS_SINGULAR = 1e-3  # the longest step that may pass a singular point
_MOST_STEPS = 1000  # beside those that end where a control switches
_MOST_CORRECTIONS, _POWER_ITERATIONS = 25, 8
_STRAIGHT = 0.95  # the least cosine between one tangent and the next
_OVERSHOOT = 1e-8  # a control switches this far past its limit, so the next step has a margin
_LARGEST_RISE = 2.0  # the rise, in per unit, of a voltage that is heading for no nose

Cause = Literal["turn", "reactive limit", "branching"]


class _NoSolution(Exception):
    pass


@dataclass(frozen=True)
class Solution:
    point: Floats
    holding: ControlModes


@dataclass(frozen=True)
class _Predictor:
    """A point with its tangent, which is scaled to a largest weighted entry of one."""

    point: Floats
    tangent: Floats
    fixed: int  # the entry that `matrix` holds
    matrix: csc_array
    factors: SuperLU


class Trace:
    """`solutions` are the solutions in order, and `nose` is the place of the first that is a limit.

    Without a nose, `solutions` end where the curve was lost.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._holding = equations, equations.holding
        self.solutions = [Solution(equations.start, equations.holding)]
        self.nose: int | None = None
        self.cause: Cause = "turn"
        self._random = np.random.default_rng(0)
        self._voltages = 2 * len(equations.solved.passive.nodes)
        self._weights = (np.arange(equations.size) < self._voltages).astype(float)
        with suppress(_NoSolution), np.errstate(all="ignore"):
            self._follow()

    def _follow(self) -> None:
        last = self._equations.size - 1
        here = self._predictor(self._equations.start, last, 1.0)
        # The loading counts as much as the voltage that it moves most at the start.
        self._weights[last] = 1 / here.tangent[last]
        if not self._weights[last] > 1e-9:
            return
        length = _LONGEST / 2
        for _ in range(_MOST_STEPS + 4 * len(self._holding.side)):
            try:
                here = self._step(here, length)
                length = min(1.5 * length, _LONGEST)
            except _NoSolution:
                if length < _SHORTEST:
                    return
                length /= 3
            if self._is_done(here):
                return

    def _is_done(self, here: _Predictor) -> bool:
        """The lower half ends at the present load, or where it turns up again."""
        if self.nose is None:
            now = here.point[: self._voltages].view(complex)
            first = self._equations.start[: self._voltages].view(complex)
            return bool((np.abs(now) - np.abs(first)).max() > _LARGEST_RISE)
        return bool(here.point[-1] <= 1 or here.tangent[-1] > 0)

    def _step(self, here: _Predictor, length: float) -> _Predictor:
        fixed = int(np.abs(here.tangent * self._weights).argmax())
        if fixed != here.fixed:
            here = self._predictor(here.point, fixed, here.tangent[fixed])
        margin = self._margin(here.point)
        closing = (margin - self._margin(here.point + 1e-6 * here.tangent)) / 1e-6
        ahead = (margin / closing)[closing > 0]
        length = min(length, 1.2 * ahead.min(initial=np.inf) + 1e-5)
        point = self._advance(here, length)

        switching = self._margin(point) < 0
        if switching.any():
            length = self._first_switch(here, length, switching)
            point = self._advance(here, length)
            switching &= self._margin(point) < _OVERSHOOT
        there = self._predictor(point, fixed, here.tangent[fixed])
        reach = self._reach(here, there) if self.nose is None else 0.0
        before, after = here.tangent * self._weights, there.tangent * self._weights
        bent = before @ after < _STRAIGHT * np.linalg.norm(before) * np.linalg.norm(after)
        if (bent and length > 30 * _SHORTEST) or (reach > 0.8 and length > _ACROSS_SINGULAR):
            raise _NoSolution

        if self.nose is None and there.tangent[-1] <= 0:
            self._mark_nose(self._peak(here, length), "turn")
        elif reach >= 1:
            self._mark_nose(self._advance(here, length / reach), "branching")
            return there
        if switching.any():
            there = self._switch(there, switching)
        if self.nose is None and there.tangent[-1] <= 0:
            self._mark_nose(point, "reactive limit")
        else:
            self.solutions.append(Solution(point, self._holding))
        return there

    def _mark_nose(self, point: Floats, cause: Cause) -> None:
        self.nose, self.cause = len(self.solutions), cause
        self.solutions.append(Solution(point, self._holding))

    def _reach(self, here: _Predictor, there: _Predictor) -> float:
        """The step's length over the distance to a singular matrix, by the power method.

        Past such a point lies another curve, or a state that the least unbalance would upset. The
        determinant's sign would miss it on three phases, where two eigenvalues cross together.
        """
        vector, growth = self._random.normal(size=len(here.point)), []
        for _ in range(_POWER_ITERATIONS):
            vector -= here.factors.solve(there.matrix @ vector)
            growth.append(np.linalg.norm(vector * self._weights))
            vector /= growth[-1] or 1
        return float(np.sqrt(growth[-1] * growth[-2]))

    def _margin(self, point: Floats) -> Floats:
        return self._holding.margin(*self._equations.controls_at(point)) + _OVERSHOOT

    def _first_switch(self, here: _Predictor, length: float, switching: Flags) -> float:
        def least_margin(distance: float) -> float:
            return float(self._margin(self._advance(here, distance))[switching].min())

        return 0.0 if least_margin(0) <= 0 else float(brentq(least_margin, 0, length, xtol=1e-12))

    def _switch(self, at: _Predictor, switching: Flags) -> _Predictor:
        """The curve goes on in the direction that widens the switched controls' margins."""
        old = self._holding
        self._holding = old.switched(switching, *self._equations.controls_at(at.point))
        try:
            onward = self._predictor(at.point, at.fixed, at.tangent[at.fixed])
        except _NoSolution:
            self._holding = old
            raise
        gain = (self._margin(at.point + 1e-6 * onward.tangent) - self._margin(at.point))[switching]
        if np.isfinite(gain).any():
            forward = gain[np.isfinite(gain)].sum() >= 0
        else:  # a generator with no range has no way back
            forward = onward.tangent[-1] * at.tangent[-1] >= 0
        return onward if forward else replace(onward, tangent=-onward.tangent)

    def _peak(self, here: _Predictor, length: float) -> Floats:
        found = minimize_scalar(
            lambda distance: -self._advance(here, distance)[-1],
            bounds=(0, length),
            method="bounded",
            options={"xatol": 1e-6},
        )
        return self._advance(here, found.x)

    def _factorize(self, point: Floats, fixed: int) -> tuple[csc_array, SuperLU]:
        matrix = self._equations.jacobian(point, self._holding, fixed)
        try:
            return matrix, factorize(matrix)
        except RuntimeError:
            raise _NoSolution from None

    def _predictor(self, point: Floats, fixed: int, sense: float) -> _Predictor:
        """The tangent along which the entry `fixed` changes with the sign of `sense`."""
        matrix, factors = self._factorize(point, fixed)
        tangent = factors.solve(np.append(np.zeros(len(point) - 1), sense))
        tangent /= np.abs(tangent * self._weights).max()
        return _Predictor(point, tangent, fixed, matrix, factors)

    def _advance(self, here: _Predictor, length: float) -> Floats:
        """The corrector: Newton's method, reusing the factorization while it converges fast."""
        predicted = here.point + length * here.tangent
        point, factors, last = predicted, here.factors, np.inf
        for _ in range(_MOST_CORRECTIONS):
            residual, size = self._equations.residual(point, self._holding)
            if size <= 1:
                return point
            if size > 0.3 * last:
                _, factors = self._factorize(point, here.fixed)
            point, last = point - factors.solve(np.append(residual, 0)), size
            if not np.abs((point - predicted) * self._weights).max() <= length / 2 + 1e-4:
                break
        raise _NoSolution
