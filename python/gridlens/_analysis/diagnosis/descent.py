"""Walking downhill from the reported network, by correcting it or setting readings aside."""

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
# are set aside together, so each candidate that could stand in for one of them is tried first.
_SET_ASIDE = 0.5
_TRIED = 0.4
_TAKEN = 0.25
_AS_GOOD = 0.9  # of the best trial's gain: what the linear model and other errors may blur
_AS_GOOD_AS_A_FIT = 0.998


def misfit(fit: EstimateFit) -> float:
    """The objective, less Akaike's allowance: a section that is live has more unknowns to fit."""
    return fit.objective - 2 * fit.degrees_of_freedom


def _worth_trying(best: EstimateFit, gain: float, promise: float) -> float:
    """The least promise that could match the best trial, given its own and what it gained."""
    least = _AS_GOOD * min(gain, promise)  # far from the truth, all promises can fall short
    if not best.fails_chi_square:  # a rival must reach about the same state, so it errs alike
        least = max(least, _AS_GOOD_AS_A_FIT * promise - 3 * abs(promise - gain))
    return least - 2 * TOO_CLOSE


@dataclass
class Descent:
    """It takes any step that might be right. Which of them are is judged afterwards."""

    reported: BaseCase
    sources: Sequence[HypothesisSource]
    threshold: float
    most: int
    faults: Faults = frozenset()
    steps: list[list[Faults]] = field(default_factory=list)
    """For each correction, the candidate that was taken and then those that did about as well."""
    _aside: list[int] = field(default_factory=list)
    _sound: bool = False
    _robust: bool = False
    _visited: set[Faults] = field(default_factory=set)
    _tests: dict[Faults, HypothesisTest] = field(default_factory=dict)

    def test_of(self, faults: Faults) -> HypothesisTest:
        if faults not in self._tests:
            before = self.test_of(frozenset()).problem if faults else None
            self._tests[faults] = HypothesisTest(
                self.reported.corrected(faults), self.threshold, before
            )
        return self._tests[faults]

    def run(self) -> None:
        fit = self._attempt(self.faults)
        if fit is None or fit.fails_chi_square:
            fit = self._without_wild_readings(fit)
        for _ in range(_MOST_STEPS):
            self._visited.add(self.faults)
            candidates, worst, loudest = self._examine(fit)
            better = self._correct(fit, candidates, worst)
            if better := better or self._correct(fit, self._sequels(candidates), worst):
                fit = better
                continue
            if fit is None and not self._robust:
                self._robust, self._aside = True, []
                loudest = self.test_of(self.faults).outliers(self.most)
            if not loudest:
                return
            self._aside += loudest
            fit = self._attempt(self.faults)

    def _without_wild_readings(self, fit: EstimateFit | None) -> EstimateFit | None:
        """A reading that dwarfs the rest would spoil the estimate under any statuses."""
        self._aside = self.test_of(self.faults).wild_readings()
        if not self._aside:
            return fit
        other = self._attempt(self.faults)
        if other is None and fit is not None and not fit.solution.collapsed:
            self._aside = []
            return fit
        return other

    def _sequels(self, candidates: Candidates) -> Candidates:
        """Candidates that failed alone, each with one for what it leaves plainly wrong.

        A section that has moved to another feed is dead if only the old one is opened.
        """
        return {
            candidate ^ then: candidates[candidate]
            for candidate in sorted(candidates, key=lambda candidate: -candidates[candidate])[
                :_MOST_FOLLOWED
            ]
            for then in self._ask_unsolved(self.faults ^ candidate)
            if then != candidate
        }

    def _attempt(self, faults: Faults) -> EstimateFit | None:
        """Each starts from the last, if that was sound."""
        fit, start = None, "previous" if self._sound else "flat"
        with suppress(GridlensError):
            test = self.test_of(faults)
            fit = test.without(self._aside, start) if self._aside else test.fit_plain(start)
        self._sound = fit is not None and not fit.solution.collapsed
        return fit

    def _examine(self, fit: EstimateFit | None) -> tuple[Candidates, float, list[int]]:
        """The candidates, what the worst reading would gain, and the readings to set aside."""
        if fit is None:
            return self._ask_unsolved(self.faults), 0, []
        known = self.test_of(self.faults).base_case, self.faults
        with fit.linearized() as model:
            geometry, _ = geometry_of(model, fit, np.zeros(len(fit.values), dtype=bool))
            worst = float(np.max(geometry.scores**2))
            floor = max(self.threshold**2, _TRIED * worst)
            evidence = Evidence(
                *known, fit.problem, fit.snapshot, fit, model, self.threshold, floor
            )
            return self._ask(evidence), worst, self._loudest(geometry, _SET_ASIDE * worst)

    def _ask_unsolved(self, faults: Faults) -> Candidates:
        try:
            test = self.test_of(faults)
            snapshot, problem = test.snapshot, test.problem
        except InputError:  # such as a neutral left open
            return {}
        least = self.threshold**2
        return self._ask(
            Evidence(test.base_case, faults, problem, snapshot, None, None, self.threshold, least)
        )

    def _ask(self, evidence: Evidence) -> Candidates:
        return {
            candidate: promise
            for source in self.sources
            for candidate, promise in source(evidence).items()
            if promise >= evidence.floor
        }

    def _loudest(self, geometry: Geometry, least: float) -> list[int]:
        suspects = Projection(geometry)
        for _ in range(self.most - len(self._aside)):
            gains = suspects.gains()
            if gains.max() <= max(least, self.threshold**2):
                break
            suspects.add(int(gains.argmax()))
        return suspects.rows

    def _correct(
        self, fit: EstimateFit | None, candidates: Candidates, worst: float
    ) -> EstimateFit | None:
        """Tries the candidates by estimating, and takes the best if it can stand beside `worst`."""

        def price(candidate: Faults) -> float:
            return self.threshold**2 * (len(elements(self.faults ^ candidate)) - assumed)

        assumed = len(elements(self.faults))
        before = np.inf if fit is None else misfit(fit)
        costs: dict[Faults, float] = {}
        best, lowest, close, wanted = None, np.inf, np.inf, -np.inf
        for candidate in sorted(
            candidates, key=lambda candidate: price(candidate) - candidates[candidate]
        )[:_MOST_TRIALS]:
            if fit is not None and candidates[candidate] - price(candidate) < wanted:
                break
            if (
                self.faults ^ candidate in self._visited
                or len(elements(self.faults ^ candidate)) > self.most
            ):
                continue
            if (trial := self._attempt(self.faults ^ candidate)) is None:
                continue
            costs[candidate] = misfit(trial) + price(candidate)
            if costs[candidate] < lowest:
                best, lowest = trial, costs[candidate]
                gain = trial.objective if fit is None else max(before - lowest, 0)
                close = lowest + (1 - _AS_GOOD) * gain + 2 * TOO_CLOSE
                wanted = _worth_trying(trial, gain, candidates[candidate] - price(candidate))
        if best is None or lowest > before + TOO_CLOSE or before - misfit(best) < _TAKEN * worst:
            return None
        self.steps.append(sorted((k for k in costs if costs[k] <= close), key=costs.__getitem__))
        self.faults ^= self.steps[-1][0]
        return best
