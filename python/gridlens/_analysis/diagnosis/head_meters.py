"""The readings that the ratings are scaled to, and so cannot check.

Limits from ratings follow the power at the feeder head. Its residual is then zero whatever it
reads, though a linearization, which holds the limits still, takes it as redundant.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridlens._analysis.diagnosis.linearization import in_use
from gridlens._analysis.diagnosis.rounds import Findings
from gridlens._errors import GridlensError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._measurements.kinds import Kind

_LEAST_ERROR = 20.0  # in sigmas
_UNSEEN = 1.0  # a smaller rise of the objective is none


class HeadMeters:
    """Tries an error on the largest P and Q of each phase. Each row is tried once."""

    def __init__(self) -> None:
        self._followed: dict[int, bool] = {}

    def unchecked(self, findings: Findings, fitter: Fitter) -> Findings:
        """The findings, with the readings that the estimate follows marked as not testable."""
        if not findings.settled:
            return findings
        fit, table, testable = findings.fit, findings.fit.problem.table, findings.testable.copy()
        rows = np.flatnonzero(table.each(Kind.is_p_or_q) & in_use(fit))
        rows = rows[np.argsort(-np.abs(fit.values[rows]), kind="stable")]
        group = table.kind[rows] * len(table.phase_names) + table.phase[rows]
        for row in rows[np.unique(group, return_index=True)[1]].tolist():
            if row not in self._followed:
                self._followed[row] = _follows(fit, fitter, row)
            testable[row] &= not self._followed[row]
        return replace(findings, testable=testable)


def _follows(fit: EstimateFit, fitter: Fitter, row: int) -> bool:
    """Whether it would go unseen if the reading were twice as large."""
    table, values = fit.problem.table, fit.values.copy()
    error = max(abs(values[row]), _LEAST_ERROR * fit.sigmas[row])
    values[row] += np.copysign(error, values[row])
    with suppress(GridlensError):
        other = fitter.fit(values, fit.sigmas, table.lower, table.upper)
        return other.objective < fit.objective + _UNSEEN and other.doubts == fit.doubts
    return False
