"""The joint estimate of the impedance factors and the chosen hypotheses, in one linearization."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from gridlens._analysis.calibration.selection import Hypotheses, Selection
from gridlens._arrays import Flags, Floats


class Joint:
    """The factors have normal priors, and are integrated out before any hypothesis is chosen.

    So a hypothesis gains only by what wrong impedances could not explain.
    """

    def __init__(
        self,
        spreads: Floats,
        information: tuple[Floats, Floats, Floats],
        scores: tuple[Floats, Floats],
        hypotheses: Hypotheses,
        stages: list[list[Flags]],
        most_moves: int,
    ) -> None:
        """The information is among the factors, of the hypotheses with them, and among those.

        A stepwise search can end at a local best, so each list of `stages` is searched in turn.
        """
        of_factors, mixed, own = information
        self._size = len(spreads)
        self._free = free = slice(None if spreads.all() else 0)
        self._spreads = spreads = spreads[free]
        matrix = of_factors[free, free] * spreads
        matrix *= spreads[:, None]
        matrix[np.diag_indices_from(matrix)] += 1
        self._lower = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self._mixed = self._whitened(mixed.T)
        self._scores = self._whitened(scores[0][:, None])[:, 0]
        start = Selection(
            hypotheses,
            own - self._mixed.T @ self._mixed,
            scores[1] - self._scores @ self._mixed,
            most_moves,
        )
        self.selection = max((start.searched(*each) for each in stages), key=lambda s: s.total_gain)
        occam = 2 * np.log(self._lower.diagonal()).sum()
        self.gain = float(self._scores @ self._scores - occam + self.selection.total_gain)
        """Twice the logarithm of the evidence, against right records."""

    def factors(self) -> Floats:
        left = self._scores - self._mixed @ self.selection.amounts()
        found = np.zeros(self._size)
        found[self._free] = self._spreads * solve_triangular(
            self._lower, left, 1, lower=True, check_finite=False
        )
        return found

    def variances(self, of_factors: Floats, of_hypotheses: Floats) -> Floats:
        """Of some sums, whose weights are the columns of both."""
        chosen, whitened = self.selection.factors, self._whitened(of_factors)
        rest = self.selection.whitening @ (
            self._mixed[:, chosen].T @ whitened - of_hypotheses[chosen]
        )
        return np.asarray((whitened**2).sum(axis=0) + (rest**2).sum(axis=0))

    def _whitened(self, columns: Floats) -> Floats:
        scaled = self._spreads[:, None] * columns[self._free]
        return np.asarray(solve_triangular(self._lower, scaled, lower=True, check_finite=False))
