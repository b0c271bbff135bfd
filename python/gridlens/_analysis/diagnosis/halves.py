"""The decoupled method's error tests: the active readings apart from the reactive ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridlens._analysis.diagnosis.geometry import Projection
from gridlens._analysis.diagnosis.search import Search
from gridlens._arrays import Floats
from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.kinds import Kind


class SearchByHalves(Search):
    """P and angles have one chi-square test and one set of suspects, and Q and magnitudes another.

    Resistance lets an error show in the other half too, so the two sets are then judged together.
    """

    def __init__(self, whole: Search, fit: EstimateFit, unit: Floats) -> None:
        """`unit` is by row the error that moves its score by one, or 0 if it cannot be tested."""
        super().__init__(whole.geometry, whole.threshold, whole.most, whole.budget)
        active = fit.problem.table.each(Kind.is_active)
        self._halves = [rows for half in (active, ~active) if len(rows := np.flatnonzero(half))]
        # The share of its reading's variance that a residual keeps: its degrees of freedom.
        self._redundancy = (np.where(unit > 0, fit.sigmas, 0) / np.where(unit > 0, unit, 1)) ** 2

    def apart(self, start: Sequence[int]) -> list[list[int]]:
        """The active suspects, then the reactive ones."""
        found = []
        for rows in self._halves:
            half, shares = self.geometry.among(rows), self._redundancy[rows]
            own = replace(
                half,
                objective=float(shares @ half.scores**2),
                degrees_of_freedom=round(shares.sum()),
            )
            given = np.flatnonzero(np.isin(rows, start)).tolist()
            search = Search(own, self.threshold, self.most, self.budget)
            found.append(rows[search.identify(given).rows].tolist())
        return found

    def identify(self, start: Sequence[int]) -> Projection:
        both = self._prune(self.given([row for rows in self.apart(start) for row in rows]))
        strongest = np.argsort(-both.rises())[: self.most]
        return super().identify([both.rows[place] for place in strongest])

    def add_largest_residual(self, start: Sequence[int]) -> Projection:
        """Adds each half's largest residual, the larger first, since it may cause the other."""
        suspects = self.given(start)
        for rows in sorted(self._halves, key=lambda rows: -suspects.gains()[rows].max()):
            gains = suspects.gains()[rows]
            if gains.max() > self.threshold**2 and len(suspects.rows) < self.most:
                suspects.add(int(rows[gains.argmax()]))
        return suspects
