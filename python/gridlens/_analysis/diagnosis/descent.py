"""Walking downhill from the reported network, by correcting it or setting readings aside."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from gridlens._analysis.diagnosis.geometry import Geometry, Projection
from gridlens._analysis.diagnosis.linearization import geometry_of
from gridlens._analysis.diagnosis.premises import (
    Evidence,
    Faults,
    Informant,
    Leads,
    Premises,
    elements,
)
from gridlens._analysis.diagnosis.rounds import Inquiry
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._errors import GridlensError, InputError
from gridlens._estimation.fit import EstimateFit

_MOST_STEPS = 40
_MOST_TRIALS = 24  # in one step
_MOST_FOLLOWED = 3
# Shares of what leaving out the worst reading would gain. Readings that gain more than the first
# are set aside together, so every lead that could stand in for one of them must be tried before.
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

    reported: Premises
    informants: Sequence[Informant]
    threshold: float
    most: int
    faults: Faults = frozenset()
    steps: list[list[Faults]] = field(default_factory=list)
    """For each correction, the lead that was taken and then those that did about as well."""
    _aside: list[int] = field(default_factory=list)
    _sound: bool = False
    _robust: bool = False
    _visited: set[Faults] = field(default_factory=set)
    _inquiries: dict[Faults, Inquiry] = field(default_factory=dict)

    def inquiry(self, faults: Faults) -> Inquiry:
        if faults not in self._inquiries:
            before = self.inquiry(frozenset()).problem if faults else None
            self._inquiries[faults] = Inquiry(
                self.reported.corrected(faults), self.threshold, before
            )
        return self._inquiries[faults]

    def run(self) -> None:
        fit = self._attempt(self.faults)
        if fit is None or fit.fails_chi_square:
            fit = self._without_wild_readings(fit)
        for _ in range(_MOST_STEPS):
            self._visited.add(self.faults)
            leads, worst, loudest = self._examine(fit)
            better = self._correct(fit, leads, worst)
            if better := better or self._correct(fit, self._sequels(leads), worst):
                fit = better
                continue
            if fit is None and not self._robust:
                self._robust, self._aside = True, []
                loudest = self.inquiry(self.faults).outliers(self.most)
            if not loudest:
                return
            self._aside += loudest
            fit = self._attempt(self.faults)

    def _without_wild_readings(self, fit: EstimateFit | None) -> EstimateFit | None:
        """A reading that dwarfs the rest would spoil the estimate under any statuses."""
        self._aside = self.inquiry(self.faults).wild_readings()
        if not self._aside:
            return fit
        other = self._attempt(self.faults)
        if other is None and fit is not None and not fit.solution.collapsed:
            self._aside = []
            return fit
        return other

    def _sequels(self, leads: Leads) -> Leads:
        """Leads that failed alone, each with one for what it leaves plainly wrong.

        A section that has moved to another feed is dead if only the old one is opened.
        """
        return {
            lead ^ then: leads[lead]
            for lead in sorted(leads, key=lambda lead: -leads[lead])[:_MOST_FOLLOWED]
            for then in self._ask_unsolved(self.faults ^ lead)
            if then != lead
        }

    def _attempt(self, faults: Faults) -> EstimateFit | None:
        """Each starts from the last, if that was sound."""
        fit, start = None, "previous" if self._sound else "flat"
        with suppress(GridlensError):
            inquiry = self.inquiry(faults)
            fit = inquiry.without(self._aside, start) if self._aside else inquiry.fit_plain(start)
        self._sound = fit is not None and not fit.solution.collapsed
        return fit

    def _examine(self, fit: EstimateFit | None) -> tuple[Leads, float, list[int]]:
        """The leads, what the worst reading would gain, and the readings to set aside."""
        if fit is None:
            return self._ask_unsolved(self.faults), 0, []
        known = self.inquiry(self.faults).premises, self.faults
        with fit.problem.linearized(fit.snapshot, fit.solution) as model:
            geometry, _ = geometry_of(model, fit, np.zeros(len(fit.values), dtype=bool))
            worst = float(np.max(geometry.scores**2))
            floor = max(self.threshold**2, _TRIED * worst)
            evidence = Evidence(
                *known, fit.problem, fit.snapshot, fit, model, self.threshold, floor
            )
            return self._ask(evidence), worst, self._loudest(geometry, _SET_ASIDE * worst)

    def _ask_unsolved(self, faults: Faults) -> Leads:
        try:
            inquiry = self.inquiry(faults)
            snapshot, problem = inquiry.snapshot, inquiry.problem
        except InputError:  # such as a neutral left open
            return {}
        least = self.threshold**2
        return self._ask(
            Evidence(inquiry.premises, faults, problem, snapshot, None, None, self.threshold, least)
        )

    def _ask(self, evidence: Evidence) -> Leads:
        return {
            lead: promise
            for informant in self.informants
            for lead, promise in informant(evidence).items()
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

    def _correct(self, fit: EstimateFit | None, leads: Leads, worst: float) -> EstimateFit | None:
        """Tries the leads by estimating, and takes the best if it can stand beside `worst`."""

        def price(lead: Faults) -> float:
            return self.threshold**2 * (len(elements(self.faults ^ lead)) - assumed)

        assumed = len(elements(self.faults))
        before = np.inf if fit is None else misfit(fit)
        costs: dict[Faults, float] = {}
        best, lowest, close, wanted = None, np.inf, np.inf, -np.inf
        for lead in sorted(leads, key=lambda lead: price(lead) - leads[lead])[:_MOST_TRIALS]:
            if fit is not None and leads[lead] - price(lead) < wanted:
                break
            if self.faults ^ lead in self._visited or len(elements(self.faults ^ lead)) > self.most:
                continue
            if (trial := self._attempt(self.faults ^ lead)) is None:
                continue
            costs[lead] = misfit(trial) + price(lead)
            if costs[lead] < lowest:
                best, lowest = trial, costs[lead]
                gain = trial.objective if fit is None else max(before - lowest, 0)
                close = lowest + (1 - _AS_GOOD) * gain + 2 * TOO_CLOSE
                wanted = _worth_trying(trial, gain, leads[lead] - price(lead))
        if best is None or lowest > before + TOO_CLOSE or before - misfit(best) < _TAKEN * worst:
            return None
        self.steps.append(sorted((k for k in costs if costs[k] <= close), key=costs.__getitem__))
        self.faults ^= self.steps[-1][0]
        return best
