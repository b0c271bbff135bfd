"""The residual vector, and its projection on the directions that suspects' errors would give it.

With scores s = W r and their covariance K = W Ω W, errors e add K e to the scores. Everything here
is scaled to unit variance, so a score is a normalized residual and K holds correlations. Suspects S
explain s_Sᵀ (K_SS)⁻¹ s_S = J cos²θ of the objective J, and J (1 - cos²θ) is what an estimate
without them would leave.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Floats, Ints

# With less of its variance left than this, a direction lies in the suspects' span.
_DEPENDENT = 1e-6


@dataclass(frozen=True, slots=True)
class Geometry:
    scores: Floats
    variances: Floats  # 1, or 0 for a row that cannot be tested
    column: Callable[[int], Floats]  # of K; a sparse solve the first time
    objective: float
    degrees_of_freedom: int

    def among(self, rows: Ints) -> "Geometry":
        """The same misfit with only these rows as candidates, numbered by their place in `rows`."""
        return Geometry(
            self.scores[rows],
            self.variances[rows],
            lambda place: self.column(int(rows[place]))[rows],
            self.objective,
            self.degrees_of_freedom,
        )

    def cosine(self, left: float) -> float:
        """cos θ for suspects that leave this much of the objective."""
        return float(np.sqrt(np.clip(1 - left / self.objective, 0, 1))) if self.objective else 0.0


def _gains(scores: Floats, variances: Floats) -> Floats:
    return scores**2 / np.maximum(variances, _DEPENDENT) * (variances > _DEPENDENT)


class Projection:
    """A suspect set, with the scores, variances and objective that it leaves."""

    def __init__(self, geometry: Geometry, rows: Iterable[int] = ()) -> None:
        self.geometry = geometry
        self.rows: list[int] = []
        self.left = geometry.objective
        self._scores, self._variances = geometry.scores.copy(), geometry.variances.copy()
        self._basis = np.empty((16, len(self._scores)))  # L⁻¹ K_S, where K_SS = L Lᵀ
        for row in rows:
            self.add(row)

    def add(self, row: int) -> None:
        """One Gram-Schmidt step. A row in the span of the others explains nothing and stays out."""
        if self._variances[row] <= _DEPENDENT:
            return
        count, length = len(self.rows), np.sqrt(self._variances[row])
        if count == len(self._basis):
            self._basis = np.concatenate([self._basis, np.empty_like(self._basis)])
        known = self._basis[:count]
        direction = (self.geometry.column(row) - known[:, row] @ known) / length
        along = self._scores[row] / length
        self._basis[count] = direction
        self._scores -= along * direction
        self._variances -= direction**2
        self._variances[row] = 0
        self.left -= float(along**2)
        self.rows.append(row)

    def gains(self) -> Floats:
        """By row, how far `left` would fall with it a suspect too."""
        return _gains(self._scores, self._variances)

    def _whitener(self) -> Floats:
        factor = self._basis[: len(self.rows), self.rows].T
        return np.asarray(np.linalg.inv(np.tril(factor)), dtype=float)

    def errors(self) -> tuple[Floats, Floats]:
        """By suspect, its estimated error and that estimate's standard deviation."""
        whitener = self._whitener()
        sizes = whitener.T @ (whitener @ self.geometry.scores[self.rows])
        return sizes, np.linalg.norm(whitener, axis=0)

    def rises(self) -> Floats:
        """By suspect, how far `left` would rise without it."""
        sizes, spreads = self.errors()
        return (sizes / spreads) ** 2

    def replacements(self) -> Iterable[tuple[int, Floats]]:
        """Each suspect, and by row how far `left` would rise with that row in its place."""
        whitener, basis = self._whitener(), self._basis[: len(self.rows)]
        sizes, spreads = self.errors()
        for place, row in enumerate(self.rows):
            direction = (whitener[:, place] / spreads[place]) @ basis
            along = sizes[place] / spreads[place]
            gains = _gains(self._scores + along * direction, self._variances + direction**2)
            rises = np.where(gains > 0, along**2 - gains, np.inf)
            rises[self.rows] = np.inf
            yield row, rises
