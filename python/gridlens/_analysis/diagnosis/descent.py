"""A greedy search from the reported network, which corrects faults or excludes readings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from gridlens._analysis.diagnosis.geometry import Geometry, Projection
from gridlens._analysis.diagnosis.hypotheses import (
    BaseCase,
    Candidates,
    Evidence,
    Faults,
    HypothesisSource,
    elements,
)
from gridlens._analysis.diagnosis.linearization import geometry_of
from gridlens._analysis.diagnosis.rounds import HypothesisTest
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._errors import GridlensError, InputError
from gridlens._estimation.fit import EstimateFit

_MOST_STEPS = 40
_MOST_TRIALS = 24  # in one step
_MOST_FOLLOWED = 3
# Shares of what leaving out the worst reading would gain. Readings that gain more than the first
# are excluded together, so each candidate that could explain one of them is tried first.
_EXCLUDED = 0.5
_TRIED = 0.4
_TAKEN = 0.25
_AS_GOOD = 0.9  # of the best trial's gain: allows for the linear model and for other errors
_AS_GOOD_AS_A_FIT = 0.998


def misfit(fit: EstimateFit) -> float:
    """The objective, less Akaike's allowance: a section that is live has more unknowns to fit."""
    return fit.objective - 2 * fit.degrees_of_freedom


def _worth_trying(best: EstimateFit, gain: float, predicted: float) -> float:
    """The least predicted gain that could match the best trial's actual and predicted gains."""
    least = _AS_GOOD * min(gain, predicted)  # far from the truth, all predictions can fall short
    if not best.fails_chi_square:  # a match has about the same state, so errs by as much
        least = max(least, _AS_GOOD_AS_A_FIT * predicted - 3 * abs(predicted - gain))
    return least - 2 * TOO_CLOSE


@dataclass
class Descent:
    """Takes any correction that might be right. `judge` decides afterwards which of them are."""

    reported: BaseCase
    sources: Sequence[HypothesisSource]
    threshold: float
    most: int
    faults: Faults = frozenset()
    steps: list[list[Faults]] = field(default_factory=list)
    """For each correction, the candidate that was taken and then those that did about as well."""
    _excluded: list[int] = field(default_factory=list)
    _warm: bool = False
    _robust: bool = False
    _visited: set[Faults] = field(default_factory=set)
    _tests: dict[Faults, HypothesisTest] = field(default_factory=dict)

    def test_of(self, faults: Faults) -> HypothesisTest:
        if faults not in self._tests:
            before = self.test_of(frozenset()).problem if faults else None
            base_case = self.reported.corrected(faults)
            self._tests[faults] = HypothesisTest(base_case, self.threshold, before)
        return self._tests[faults]

    def run(self) -> None:
        fit = self._attempt(self.faults)
        if fit is None or fit.fails_chi_square:
            fit = self._without_extreme_readings(fit)
        for _ in range(_MOST_STEPS):
            self._visited.add(self.faults)
            candidates, worst, outliers = self._examine(fit)
            better = self._correct(fit, candidates, worst)
            if better := better or self._correct(fit, self._paired(candidates), worst):
                fit = better
                continue
            if fit is None and not self._robust:
                self._robust, self._excluded = True, []
                outliers = self.test_of(self.faults).outliers(self.most)
            if not outliers:
                return
            self._excluded += outliers
            fit = self._attempt(self.faults)

    def _without_extreme_readings(self, fit: EstimateFit | None) -> EstimateFit | None:
        """Excludes readings that dwarf the rest, which spoil the estimate under any statuses."""
        self._excluded = self.test_of(self.faults).extreme_readings()
        if not self._excluded:
            return fit
        other = self._attempt(self.faults)
        if other is None and fit is not None and not fit.solution.collapsed:
            self._excluded = []
            return fit
        return other

    def _paired(self, candidates: Candidates) -> Candidates:
        """Pairs each candidate that failed alone with a correction of what it leaves plainly wrong.

        A section that has moved to another feed is dead if only the old one is opened.
        """
        ranked = sorted(candidates, key=lambda candidate: -candidates[candidate])
        return {
            candidate ^ then: candidates[candidate]
            for candidate in ranked[:_MOST_FOLLOWED]
            for then in self._candidates_without_fit(self.faults ^ candidate)
            if then != candidate
        }

    def _attempt(self, faults: Faults) -> EstimateFit | None:
        """Estimates with `faults` corrected, from the last estimate if that did not collapse."""
        fit, start = None, "previous" if self._warm else "flat"
        with suppress(GridlensError):
            test = self.test_of(faults)
            fit = test.without(self._excluded, start) if self._excluded else test.fit_plain(start)
        self._warm = fit is not None and not fit.solution.collapsed
        return fit

    def _examine(self, fit: EstimateFit | None) -> tuple[Candidates, float, list[int]]:
        """The candidates, what the worst reading would gain, and the readings to exclude."""
        if fit is None:
            return self._candidates_without_fit(self.faults), 0, []
        known = self.test_of(self.faults).base_case, self.faults, fit.problem, fit.snapshot
        with fit.linearized() as model:
            geometry, _ = geometry_of(model, fit, np.zeros(len(fit.values), dtype=bool))
            worst = float(np.max(geometry.scores**2))
            floor = max(self.threshold**2, _TRIED * worst)
            evidence = Evidence(*known, fit, model, self.threshold, floor)
            candidates = self._candidates(evidence)
            return candidates, worst, self._worst_readings(geometry, _EXCLUDED * worst)

    def _candidates_without_fit(self, faults: Faults) -> Candidates:
        try:
            test = self.test_of(faults)
            known = test.base_case, faults, test.problem, test.snapshot
        except InputError:  # such as a neutral left open
            return {}
        return self._candidates(Evidence(*known, None, None, self.threshold, self.threshold**2))

    def _candidates(self, evidence: Evidence) -> Candidates:
        return {
            candidate: predicted
            for source in self.sources
            for candidate, predicted in source(evidence).items()
            if predicted >= evidence.floor
        }

    def _worst_readings(self, geometry: Geometry, least: float) -> list[int]:
        suspects = Projection(geometry)
        for _ in range(self.most - len(self._excluded)):
            gains = suspects.gains()
            if gains.max() <= max(least, self.threshold**2):
                break
            suspects.add(int(gains.argmax()))
        return suspects.rows

    def _correct(
        self, fit: EstimateFit | None, candidates: Candidates, worst: float
    ) -> EstimateFit | None:
        """Estimates with each candidate, and takes the best if it gains enough beside `worst`."""

        def penalty(candidate: Faults) -> float:
            return self.threshold**2 * (len(elements(self.faults ^ candidate)) - assumed)

        assumed = len(elements(self.faults))
        before = np.inf if fit is None else misfit(fit)
        costs: dict[Faults, float] = {}
        best, lowest, close, wanted = None, np.inf, np.inf, -np.inf
        net_gain = {candidate: gain - penalty(candidate) for candidate, gain in candidates.items()}
        for candidate in sorted(net_gain, key=lambda each: -net_gain[each])[:_MOST_TRIALS]:
            if fit is not None and net_gain[candidate] < wanted:
                break
            faults = self.faults ^ candidate
            if faults in self._visited or len(elements(faults)) > self.most:
                continue
            if (trial := self._attempt(faults)) is None:
                continue
            costs[candidate] = misfit(trial) + penalty(candidate)
            if costs[candidate] < lowest:
                best, lowest = trial, costs[candidate]
                gain = trial.objective if fit is None else max(before - lowest, 0)
                close = lowest + (1 - _AS_GOOD) * gain + 2 * TOO_CLOSE
                wanted = _worth_trying(trial, gain, net_gain[candidate])
        if best is None or lowest > before + TOO_CLOSE or before - misfit(best) < _TAKEN * worst:
            return None
        self.steps.append(sorted((k for k in costs if costs[k] <= close), key=costs.__getitem__))
        self.faults ^= self.steps[-1][0]
        return best
