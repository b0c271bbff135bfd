"""What a linearization misses when unmetered loads have limits from their ratings.

It holds those limits still, but they are scaled to the readings at the feeder head. So they do not
check those readings, and they side with whichever of them are left in. A new estimate shows both.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.linearization import in_use
from gridlens._analysis.diagnosis.rounds import Findings
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._errors import GridlensError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._measurements.kinds import Kind

_LEAST_ERROR = 20.0  # in sigmas
_UNSEEN = 1.0  # a smaller rise of the objective is none
_MOST_SUSPECTS = 5  # with more, their runners-up are not estimated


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
        return _cost(other) < _cost(fit) + _UNSEEN
    return False


def with_runners_up(
    alternatives: dict[Suspect, list[Suspect]], findings: Findings, fitter: Fitter
) -> dict[Suspect, list[Suspect]]:
    """Adds the readings that do as well in a suspect's place once the limits are scaled again."""
    fit, found = findings.fit, dict(alternatives)
    if len(findings.rows) > _MOST_SUSPECTS:
        return found
    table = fit.problem.table
    for row, others in findings.runners_up.items():
        for other in (other for other in others if other not in alternatives[row]):
            sigmas = fit.sigmas.copy()
            sigmas[[row, other]] = table.sigma[row], np.inf
            with suppress(GridlensError):
                if _cost(fitter.fit(table.value, sigmas)) < _cost(fit) + TOO_CLOSE:
                    found[row] = [*found[row], other]
    return found


def _cost(fit: EstimateFit) -> float:
    """The objective, with each range as it was given weighing as a reading at its middle."""
    lower, upper = fit.given.lower, fit.given.upper
    powers = fit.solution.readings()[fit.given.first_limit :]
    sigmas = np.where(upper > lower, upper - lower, np.nan) / 8**0.5
    return fit.objective + float(np.nansum(((powers - (lower + upper) / 2) / sigmas) ** 2))
