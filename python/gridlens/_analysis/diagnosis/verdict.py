"""Choosing between explanations: faults in the network, with the readings that they leave bad."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gridlens._analysis.diagnosis.descent import Descent, misfit
from gridlens._analysis.diagnosis.hypotheses import BaseCase, Faults, HypothesisSource, elements
from gridlens._analysis.diagnosis.rounds import Alternatives, Findings
from gridlens._analysis.diagnosis.search import TIE, TOO_CLOSE
from gridlens._arrays import Floats
from gridlens._errors import GridlensError
from gridlens._estimation.fit import EstimateFit

Suspect = int | str  # a row of the table, or an element
_Cleaned = tuple[EstimateFit, Alternatives]  # a fit, and the readings that it leaves out

_PHASE_READINGS = 3  # a meter gives up to this many for each phase: a voltage, P and Q
_MOST_INSTEAD = 18  # readings blamed in place of faults; a search among more takes seconds


@dataclass(frozen=True)
class Verdict:
    faults: Faults
    findings: Findings  # with the faults corrected
    alternatives: dict[Suspect, list[Suspect]]  # for each that is blamed, what would do as well


@dataclass(frozen=True)
class _Explanation:
    faults: Faults
    fit: EstimateFit
    readings: Alternatives
    threshold: float

    @property
    def alternatives(self) -> dict[Suspect, list[Suspect]]:
        blamed: dict[Suspect, list[Suspect]] = {name: [] for name in sorted(elements(self.faults))}
        return blamed | {row: list(rows) for row, rows in sorted(self.readings.items())}

    def cost(self) -> float:
        """The misfit, and the threshold squared for each error."""
        errors = len(self.alternatives)
        return misfit(self.fit) - 2 * len(self.readings) + self.threshold**2 * errors

    def matches(self, best: "_Explanation") -> bool:
        """Whether it is about as good, both with and without the allowance for fewer unknowns."""
        return bool((self.costs_by_meter() < best.costs_by_meter() + TOO_CLOSE).all())

    def costs_by_meter(self) -> Floats:
        """The readings at one place can fail together, so here they count as one error."""
        fit, table, rows = self.fit, self.fit.problem.table, list(self.readings)
        meters = set(zip(table.element[rows], table.terminal[rows], strict=True))
        misfits = np.array([misfit(fit) - 2 * len(rows), fit.objective - fit.degrees_of_freedom])
        errors = len(elements(self.faults)) + len(meters)
        return np.asarray(misfits + self.threshold**2 * errors)


def judge(
    reported: BaseCase,
    sources: Sequence[HypothesisSource],
    geometric: bool,
    threshold: float,
    most: int,
) -> Verdict:
    descent = Descent(reported, sources, threshold, most)
    if sources:
        descent.run()
    return _Comparison(descent, geometric).verdict()


class _Comparison:
    """Compares the descent's result with undoing each of its steps, or taking another instead."""

    def __init__(self, descent: Descent, geometric: bool) -> None:
        self._descent, self._geometric = descent, geometric
        self._evaluated: dict[Faults, _Explanation | None] = {}
        self._findings: dict[Faults, Findings] = {}  # of those that were evaluated in full
        self._failures: dict[Faults, GridlensError] = {}

    def verdict(self) -> Verdict:
        best = self._evaluate(self._descent.faults)
        while faults := [f for f in self._neighbours(best) if f not in self._evaluated]:
            other = self._evaluate(faults[0], best)
            if other is not None and (best is None or other.cost() < best.cost() - TIE):
                in_full = other.faults in self._findings
                best = other if in_full else self._evaluate(other.faults) or best
        if best is None:
            raise self._failures[frozenset()]
        return Verdict(best.faults, self._findings[best.faults], self._alternatives(best))

    def _neighbours(self, best: _Explanation | None) -> Iterator[Faults]:
        faults = self._descent.faults if best is None else best.faults
        for taken, *others in reversed(self._descent.steps):
            yield from (faults ^ taken ^ other for other in others if taken <= faults)
            yield faults ^ taken
        yield frozenset()

    def _evaluate(self, faults: Faults, best: _Explanation | None = None) -> _Explanation | None:
        """Evaluates `faults` in full, or just enough to compare with a `best` that fits."""
        self._evaluated[faults] = None
        try:
            if best is not None and self._findings[best.faults].settled:
                found = self._screen(faults, best)
            else:
                findings = self._descent.test_of(faults).run(self._geometric, self._descent.most)
                self._findings[faults], found = findings, (findings.fit, findings.alternatives)
        except GridlensError as error:
            self._failures[faults], found = error, None
        if found is not None:
            self._evaluated[faults] = _Explanation(faults, *found, self._descent.threshold)
        return self._evaluated[faults]

    def _screen(self, faults: Faults, best: _Explanation) -> _Cleaned | None:
        """A quick test of `faults`, which may blame a meter for each fault fewer than `best`'s."""
        descent, test = self._descent, self._descent.test_of(faults)
        spare = len(elements(best.faults)) - len(elements(faults))
        phases = 1 if descent.reported.network.model.balanced else 3
        instead = min(max(spare * phases * _PHASE_READINGS, 0), _MOST_INSTEAD)
        most = min(descent.most, len(best.readings) + instead)
        if not most:
            return (plain, {}) if (plain := test.fit_plain()) else None
        ceiling = best.fit.objective + descent.threshold**2 * (len(best.alternatives) + 1)
        far_off = bool(best.readings) and test.far_off
        if not (far_off or test.might_reach(ceiling, most)):
            return None
        findings = test.run(self._geometric, most, quick=not far_off)
        return findings.fit, findings.alternatives

    def _alternatives(self, best: _Explanation) -> dict[Suspect, list[Suspect]]:
        found = best.alternatives
        known = set(found).union(*found.values())
        for other in sorted(filter(None, self._evaluated.values()), key=_Explanation.cost):
            if other.matches(best):
                instead = [*other.alternatives, *chain(*other.readings.values())]
                fresh = [suspect for suspect in instead if suspect not in known]
                for blamed in found.keys() - instead:
                    found[blamed] = list(dict.fromkeys(found[blamed] + fresh))
        return found
