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
from gridlens._analysis.diagnosis.model_faults import (
    UnmeteredLoad,
    fitted,
    impedances,
    model_faults,
    surcharge,
)
from gridlens._analysis.diagnosis.rounds import HypothesisTest
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._errors import GridlensError, InputError
from gridlens._estimation.fit import EstimateFit

_MOST_STEPS = 200  # of the budget, which must leave some for comparing what it finds
_MOST_TRIALS = 24  # in one step; many cuts of a substation free the same voltage, and each is tried
_MOST_FOLLOWED = 3
# Shares of what leaving out the worst reading would gain. Readings that gain more than the first
# are excluded together, so each candidate that could explain one of them is tried first.
_EXCLUDED = 0.5
_TRIED = 0.4
_TAKEN = 0.25
_RUINOUS = 10.0  # times the objective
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
    widened: bool = False  # the sigmas were scaled to fit, so a good fit shows nothing
    faults: Faults = frozenset()
    steps: list[list[Faults]] = field(default_factory=list)
    """For each correction, the candidate that was taken and then those that did about as well."""
    excluded: list[int] = field(default_factory=list)
    fit: EstimateFit | None = None
    """Where it ended."""
    _until: int = 0
    _warm: bool = False
    _robust: bool = False
    _visited: set[Faults] = field(default_factory=set)
    _ruinous: set[Faults] = field(default_factory=set)  # no model fault would make these right
    _tests: dict[tuple[Faults, tuple[int, ...]], tuple[Faults, HypothesisTest]] = field(
        default_factory=dict
    )

    def test_of(self, faults: Faults) -> HypothesisTest:
        return self.sized(faults)[1]

    def sized(self, faults: Faults) -> tuple[Faults, HypothesisTest]:
        """The faults with their factors fitted to the readings not excluded, and their test."""
        key = faults, tuple(self.excluded if impedances(faults) else ())
        if key not in self._tests:
            self._tests[key] = fitted(faults, self._new_test, self.excluded)
        return self._tests[key]

    def _new_test(self, faults: Faults) -> HypothesisTest:
        loads = frozenset(fault for fault in faults if isinstance(fault, UnmeteredLoad))
        before = self.test_of(loads).problem if faults != model_faults(faults) else None
        return HypothesisTest(self.reported.corrected(faults), self.threshold, before)

    def run(self) -> None:
        self._until = self.reported.budget.spent + _MOST_STEPS
        fit = self._attempt(self.faults)
        if fit is None or fit.fails_chi_square:
            fit = self._without_extreme_readings(fit)
        while self.reported.budget.allows(self._until):
            self._visited.add(self.faults)
            candidates, worst, outliers = self._examine(fit)
            better = self._correct(fit, candidates, worst)
            if better := better or self._correct(fit, self._paired(candidates), worst):
                fit = better
                continue
            if fit is None and not self._robust:
                self._robust, self.excluded = True, []
                outliers = self.test_of(self.faults).outliers(self.most)
            if not outliers:
                break
            self.excluded += outliers
            self._ruinous.clear()
            fit = self._attempt(self.faults)
        self.fit = fit

    def _without_extreme_readings(self, fit: EstimateFit | None) -> EstimateFit | None:
        """Excludes readings that dwarf the rest, which spoil the estimate under any statuses."""
        self.excluded = self.test_of(self.faults).extreme_readings()
        if not self.excluded:
            return fit
        other = self._attempt(self.faults)
        if other is None and fit is not None and not fit.solution.collapsed:
            self.excluded = []
            return fit
        return other

    def _paired(self, candidates: Candidates) -> Candidates:
        """Pairs each candidate that failed alone with a correction of what it leaves plainly wrong.

        A section that has moved to another feed is dead if only the old one is opened.
        """
        ranked = sorted(candidates, key=lambda candidate: -candidates[candidate])
        ranked = [candidate for candidate in ranked if not model_faults(candidate)]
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
            fit = self.test_of(faults).try_without(self.excluded, start)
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
            quiet = worst <= self.threshold**2 and not (self.widened or fit.fails_chi_square)
            found = bool(self.faults - model_faults(self.faults) or self.excluded)
            evidence = Evidence(*known, fit, model, self.threshold, floor, quiet and found)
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
        for _ in range(self.most - len(self.excluded)):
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
            errors = len(elements(self.faults ^ candidate)) - assumed
            return self.threshold**2 * errors + surcharge(candidate)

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
            if candidate in self._ruinous:
                continue
            if not self.reported.budget.allows(self._until):
                break
            trial = self._attempt(faults)
            if fit is not None and (trial is None or trial.objective > _RUINOUS * fit.objective):
                self._ruinous.add(candidate)
            if trial is None:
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
        if not model_faults(self.steps[-1][0]):
            self._ruinous.clear()
        return best
