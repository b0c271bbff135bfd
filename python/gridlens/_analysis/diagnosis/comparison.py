"""Choosing between explanations: faults in the network, with the readings that they leave bad."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from gridlens._analysis.diagnosis.descent import Descent, misfit
from gridlens._analysis.diagnosis.hypotheses import Faults, elements
from gridlens._analysis.diagnosis.model_faults import ModelFault, surcharge
from gridlens._analysis.diagnosis.rounds import Alternatives, Findings
from gridlens._analysis.diagnosis.scale import SIGMAS, Scale
from gridlens._analysis.diagnosis.search import TIE, TOO_CLOSE
from gridlens._analysis.diagnosis.statuses import WrongStatus
from gridlens._arrays import Floats
from gridlens._errors import GridlensError, InputError
from gridlens._estimation.fit import EstimateFit

Suspect = int | str  # a row of the table, or an element
_Cleaned = tuple[EstimateFit, Alternatives]  # a fit, and the readings that it leaves out

_PHASE_READINGS = 3  # a meter gives up to this many for each phase: a voltage, P and Q
_MOST_INSTEAD = 18  # readings blamed in place of faults; a search among more takes seconds
_DECISIVE = 2.0  # how many times larger the objective must be with a doubtful status as reported


@dataclass(frozen=True)
class Explanation:
    faults: Faults
    fit: EstimateFit
    readings: Alternatives
    threshold: float
    scale: Scale

    @property
    def alternatives(self) -> dict[Suspect, list[Suspect]]:
        blamed: dict[Suspect, list[Suspect]] = {name: [] for name in sorted(elements(self.faults))}
        blamed |= {f.element: list(f.alike) for f in self.faults if isinstance(f, ModelFault)}
        blamed |= {SIGMAS: []} if self.scale.factor != 1 else {}
        return blamed | {row: list(rows) for row, rows in sorted(self.readings.items())}

    def cost(self) -> float:
        """The misfit, and the threshold squared for each error."""
        return misfit(self.fit) - 2 * len(self.readings) + self._penalty(len(self.readings))

    def _penalty(self, meters: int) -> float:
        errors = len(elements(self.faults)) + meters
        return self.threshold**2 * errors + surcharge(self.faults) + self.scale.cost

    def matches(self, best: "Explanation") -> bool:
        """Whether it is about as good, both with and without the allowance for fewer unknowns."""
        return bool((self.costs_by_meter() < best.costs_by_meter() + TOO_CLOSE).all())

    def costs_by_meter(self) -> Floats:
        """The readings at one place can fail together, so here they count as one error."""
        fit, table, rows = self.fit, self.fit.problem.table, list(self.readings)
        meters = set(zip(table.element[rows], table.terminal[rows], strict=True))
        misfits = np.array([misfit(fit) - 2 * len(rows), fit.objective - fit.degrees_of_freedom])
        return np.asarray(misfits + self._penalty(len(meters)))


def alternatives(best: Explanation, others: Iterable[Explanation]) -> dict[Suspect, list[Suspect]]:
    """For each suspect of `best`, what would do about as well in its place."""
    found = best.alternatives
    known = set(found).union(*found.values())
    for other in sorted(others, key=Explanation.cost):
        if other.matches(best):
            instead = [*other.alternatives, *chain(*other.alternatives.values())]
            fresh = [suspect for suspect in instead if suspect not in known]
            for blamed in found.keys() - instead:
                found[blamed] = list(dict.fromkeys(found[blamed] + fresh))
    return found


class Comparison:
    """Compares the descent's result with undoing each of its steps, or taking another instead."""

    def __init__(self, descent: Descent, geometric: bool, scale: Scale) -> None:
        self.descent, self._geometric, self._scale = descent, geometric, scale
        self._evaluated: dict[Faults, Explanation | None] = {}
        self._findings: dict[Faults, Findings] = {}  # of those that were evaluated in full
        self._failures: dict[Faults, GridlensError] = {}
        self.best = self._cheapest()
        self.withheld = self._doubtful_switches()
        """The switches that `best` leaves as reported, though reversing them would cost less."""
        if self.withheld:
            faults = frozenset(f for f in self.best.faults if f.element not in self.withheld)
            if (best := self._in_full(faults) or self._in_full(frozenset())) is None:
                raise self._failures[frozenset()]
            self.best, self._evaluated = best, {best.faults: best}

    @property
    def findings(self) -> Findings:
        return self._findings[self.best.faults]

    @property
    def faults(self) -> Faults:
        """Those of `best`, with their fitted factors."""
        return self.descent.sized(self.best.faults)[0]

    @property
    def explanations(self) -> list[Explanation]:
        return list(filter(None, self._evaluated.values()))

    def _cheapest(self) -> Explanation:
        best, budget = self._evaluate(self.descent.faults), self.descent.reported.budget
        while faults := [f for f in self._neighbours(best) if f not in self._evaluated]:
            # Even with nothing left to spend, the reported network gets its turn.
            if faults[0] and not budget.allows():
                self._evaluated[faults[0]] = None
                continue
            other = self._evaluate(faults[0], best)
            if other is not None and (best is None or other.cost() < best.cost() - TIE):
                best = self._in_full(other.faults) or best
        if best is None:
            raise self._failures[frozenset()]
        return best

    def _doubtful_switches(self) -> list[str]:
        """The reversed switches that have too little for them.

        Where the readings do not fit their stated sigmas, or not all explanations were compared, a
        status can gain much by chance. It must then have no rival, and remove most of the misfit.
        """
        best, settled = self.best, self.findings.settled
        if settled and self._scale.factor == 1 and not self.descent.reported.budget.cut_short:
            return []
        rivals = alternatives(best, self.explanations)
        switches = sorted(elements(f for f in best.faults if isinstance(f, WrongStatus)))
        return [name for name in switches if rivals[name] or not self._decisive(name)]

    def _decisive(self, switch: str) -> bool:
        """With the bad readings left out, and if those that are left do not fit, with all too."""
        faults = self.best.faults
        try:
            reported = self.descent.test_of(frozenset(f for f in faults if f.element != switch))
        except InputError:  # such as a neutral left open
            return True
        if reported.fit_plain() is None:
            return self.findings.settled
        for rows in [list(self.best.readings), *([] if self.findings.settled else [[]])]:
            before, after = (
                reported.try_without(rows),
                self.descent.test_of(faults).try_without(rows),
            )
            if before is None or after is None or before.objective < _DECISIVE * after.objective:
                return False
        return True

    def _in_full(self, faults: Faults) -> Explanation | None:
        return self._evaluated[faults] if faults in self._findings else self._evaluate(faults)

    def _neighbours(self, best: Explanation | None) -> Iterator[Faults]:
        faults = self.descent.faults if best is None else best.faults
        for taken, *others in reversed(self.descent.steps):
            yield from (faults ^ taken ^ other for other in others if taken <= faults)
            yield faults ^ taken
        yield frozenset()

    def _evaluate(self, faults: Faults, best: Explanation | None = None) -> Explanation | None:
        """Evaluates `faults` in full, or just enough to compare with a `best` that fits."""
        self._evaluated[faults] = None
        try:
            if best is not None and self._findings[best.faults].settled:
                found = self._screen(faults, best)
            else:
                findings = self.descent.test_of(faults).run(self._geometric, self.descent.most)
                self._findings[faults], found = findings, (findings.fit, findings.alternatives)
        except GridlensError as error:
            self._failures[faults], found = error.with_traceback(None), None
        if found is not None:
            self._evaluated[faults] = Explanation(
                faults, *found, self.descent.threshold, self._scale
            )
        return self._evaluated[faults]

    def _screen(self, faults: Faults, best: Explanation) -> _Cleaned | None:
        """A quick test of `faults`, which may blame a meter for each fault fewer than `best`'s."""
        descent, test = self.descent, self.descent.test_of(faults)
        spare = len(elements(best.faults)) - len(elements(faults))
        phases = 1 if descent.reported.network.model.balanced else 3
        instead = min(max(spare * phases * _PHASE_READINGS, 0), _MOST_INSTEAD)
        most = min(descent.most, len(best.readings) + instead)
        if not most:
            return (plain, {}) if (plain := test.fit_plain()) else None
        ceiling = best.fit.objective + descent.threshold**2 * (len(best.alternatives) + 1)
        ceiling += surcharge(best.faults)
        far_off = bool(best.readings) and test.far_off
        if not (far_off or test.might_reach(ceiling, most)):
            return None
        findings = test.run(self._geometric, most, quick=not far_off)
        return findings.fit, findings.alternatives
