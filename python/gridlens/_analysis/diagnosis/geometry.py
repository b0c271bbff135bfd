"""The residual vector, and its projection on the directions that suspects' errors would give it.

With scores s = W r and their covariance K = W Ω W, errors e add K e to the scores. Everything here
is scaled to unit variance, so a score is a normalized residual and K holds correlations. Suspects S
explain s_Sᵀ (K_SS)⁻¹ s_S = J cos²θ of the objective J, and J (1 - cos²θ) is what an estimate
without them would leave.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from gridlens._arrays import Floats, Ints

# With less of its variance left than this, a direction lies in the suspects' span.
_DEPENDENT = 1e-6
_MANY, _AT_ONCE = 8, 32  # suspects, for products of matrices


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
        self._basis = np.empty((0, len(self._scores)))  # L⁻¹ K_S, where K_SS = L Lᵀ
        self._columns: list[Floats] = []  # holding them keeps them in the geometry's cache
        self._whitened: Floats | None = None
        self.extend(list(rows))

    def add(self, row: int) -> None:
        """One Gram-Schmidt step. A row in the span of the others explains nothing and stays out."""
        if self._variances[row] <= _DEPENDENT:
            return
        known, length = self._basis[: len(self.rows)], np.sqrt(self._variances[row])
        column = self.geometry.column(row)
        direction = (column - known[:, row] @ known) / length
        self._append([row], [column], direction[None], self._scores[[row]] / length)

    def extend(self, rows: list[int]) -> None:
        """The same for each in turn. Many go by Cholesky's method, in products of matrices."""
        for first in range(0, len(rows), _AT_ONCE):
            some = rows[first : first + _AT_ONCE]
            if len(some) < _MANY or not self._extend_at_once(some):
                for row in some:
                    self.add(row)

    def _extend_at_once(self, rows: list[int]) -> bool:
        if self._variances[rows].min() <= _DEPENDENT:
            return False
        known, columns = self._basis[: len(self.rows)], list(map(self.geometry.column, rows))
        left = np.array(columns)
        left -= known[:, rows].T @ known
        square = left[:, rows].T
        np.fill_diagonal(square, self._variances[rows])
        factor, failed = dpotrf(square, lower=True)
        if failed or factor.diagonal().min() ** 2 <= _DEPENDENT:
            return False
        whitener = dtrtri(factor, lower=True)[0]
        self._append(rows, columns, whitener @ left, whitener @ self._scores[rows])
        return True

    def _append(
        self, rows: list[int], columns: list[Floats], directions: Floats, along: Floats
    ) -> None:
        count, end = len(self.rows), len(self.rows) + len(rows)
        if end > len(self._basis):
            known = self._basis[:count]
            self._basis = np.empty((max(2 * end, 16), len(self._scores)))
            self._basis[:count] = known
        self._basis[count:end] = directions
        self._scores -= along @ directions
        self._variances -= np.einsum("ij,ij->j", directions, directions)
        self._variances[rows] = 0
        self.left -= float(along @ along)
        self.rows += rows
        self._columns += columns
        self._whitened = None

    def gains(self) -> Floats:
        """By row, how far `left` would fall with it a suspect too."""
        return _gains(self._scores, self._variances)

    def _whitener(self) -> Floats:
        if self._whitened is None:
            factor = np.tril(self._basis[: len(self.rows), self.rows].T)
            self._whitened = dtrtri(factor, lower=True)[0] if self.rows else factor
        return self._whitened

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
        for first in range(0, len(self.rows), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            directions = (whitener[first:, some] / spreads[some]).T @ basis[first:]
            alongs = sizes[some] / spreads[some]
            for row, direction, along in zip(self.rows[some], directions, alongs, strict=True):
                gains = _gains(self._scores + along * direction, self._variances + direction**2)
                rises = np.where(gains > 0, along**2 - gains, np.inf)
                rises[self.rows] = np.inf
                yield row, rises

    def among(self, rows: Ints) -> Geometry:
        """The misfit that the suspects outside `rows` leave, with only `rows` as candidates.

        Its cost does not depend on the number of other rows, but for the columns that are new.
        """
        geometry, basis = self.geometry, self._basis[: len(self.rows), rows]
        freed = self._whitener()[:, np.isin(self.rows, rows)]
        held = len(self.rows) - freed.shape[1]
        if not held:
            return geometry.among(rows)
        # These directions are in the suspects' span, and square to that of the ones that stay.
        own = np.linalg.qr(freed)[0].T
        directions, along = own @ basis, own @ (self._whitener() @ geometry.scores[self.rows])

        @cache
        def column(place: int) -> Floats:
            given = geometry.column(int(rows[place]))[rows]
            return np.asarray(given - basis[:, place] @ basis + directions[:, place] @ directions)

        return Geometry(
            self._scores[rows] + along @ directions,
            self._variances[rows] + (directions**2).sum(axis=0),
            column,
            self.left + float(along @ along),
            geometry.degrees_of_freedom - held,
        )
