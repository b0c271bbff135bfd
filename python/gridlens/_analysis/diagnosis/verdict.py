"""The verdict: the best explanation with the sigmas as they are stated, or with wider ones."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gridlens._analysis.diagnosis.comparison import Comparison, Explanation, Suspect, alternatives
from gridlens._analysis.diagnosis.descent import Descent
from gridlens._analysis.diagnosis.hypotheses import BaseCase, Fault, Faults, HypothesisSource
from gridlens._analysis.diagnosis.linearization import residuals
from gridlens._analysis.diagnosis.model_faults import model_faults, plausible
from gridlens._analysis.diagnosis.rounds import Alternatives, Findings
from gridlens._analysis.diagnosis.scale import Scale, forecasts
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._errors import GridlensError

_MOST_SCALES = 2
_SAME_SCALE = 0.1  # in the logarithm
_MARGIN = 2  # in errors: about the most that reconsidering takes off the cost of a descent
_PLAIN = 8  # in errors: what wider sigmas must gain for the stated ones to get no full search
_WILD = 100.0  # in sigmas: an error that would spoil a linearization


@dataclass(frozen=True)
class Verdict:
    faults: Faults
    findings: Findings  # with the faults corrected, and the sigmas scaled
    alternatives: dict[Suspect, list[Suspect]]  # for each that is blamed, what would do as well
    likeliest: Faults  # the model's faults that no other kind of cause comes close to
    sigma_scale: float
    withheld: list[str]  # switches that are suspected, and left as reported
    cut_short: bool

    @property
    def explained(self) -> bool:
        return self.findings.settled and self.sigma_scale == 1


@dataclass(frozen=True)
class Judge:
    """A *search* is a descent, and the comparison of what it found."""

    reported: BaseCase
    devices: Callable[[BaseCase], Sequence[HypothesisSource]]  # of wrong statuses and taps
    model: HypothesisSource | None  # with none, the model and the sigmas are taken as right
    geometric: bool
    threshold: float
    most: int

    def verdict(self) -> Verdict:
        stated = self._descend(self.reported, self.model)
        rough = self._rough(stated, Scale())
        searches = list(self._with_wider_sigmas(stated, rough)) if self.model else []
        # Sigmas that are plainly too small make so many suspects that sorting those takes long.
        if not (rough and any(self._plainly_beats(search.best, rough) for search in searches)):
            searches = self._compared(stated, Scale()) + searches
        chosen = min(searches, key=lambda search: search.best.cost())
        others = [explanation for search in searches for explanation in search.explanations]
        close = [other for other in others if other.cost() < chosen.best.cost() + TOO_CLOSE]
        found = model_faults(chosen.faults)
        return Verdict(
            faults=chosen.faults,
            findings=chosen.findings,
            alternatives=alternatives(chosen.best, others),
            likeliest=frozenset(fault for fault in found if _unrivalled(fault, chosen.best, close)),
            sigma_scale=chosen.best.scale.factor,
            withheld=chosen.withheld,
            cut_short=self.reported.budget.cut_short,
        )

    def _descend(self, case: BaseCase, model: HypothesisSource | None) -> Descent:
        sources = [*self.devices(case), *([model] if model else [])]
        descent = Descent(case, sources, self.threshold, self.most, case is not self.reported)
        if sources:
            descent.run()
        return descent

    def _compared(self, descent: Descent, scale: Scale) -> list[Comparison]:
        """A descent that blames the model competes with one that may not, and only if it fits.

        A free load can stand in for the first of two wrong statuses, and hide the way to both.
        A fault of an implausible size must win clearly, and with the sigmas as stated.
        """
        if not model_faults(descent.faults):
            return [Comparison(descent, self.geometric, scale)]
        other = Comparison(self._descend(descent.reported, None), self.geometric, scale)
        rough, ceiling = self._rough(descent, scale), other.best.cost() + self._margin
        if rough and not rough.fit.fails_chi_square and rough.cost() < ceiling:
            with suppress(GridlensError):
                search = Comparison(descent, self.geometric, scale)
                clear = scale.factor == 1 and search.best.cost() < other.best.cost() - self._margin
                if search.findings.settled and (clear or plausible(search.faults, search.best.fit)):
                    return [other, search]
        return [other]

    @property
    def _margin(self) -> float:
        return _MARGIN * self.threshold**2

    def _rough(self, descent: Descent, scale: Scale) -> Explanation | None:
        """Where a descent ended, before anything is reconsidered."""
        if descent.fit is None:
            return None
        rows: Alternatives = {row: [] for row in descent.excluded}
        return Explanation(descent.faults, descent.fit, rows, self.threshold, scale)

    def _plainly_beats(self, scaled: Explanation, rough: Explanation) -> bool:
        plain = _scale_gain(scaled) > _PLAIN * self.threshold**2
        cheaper = scaled.cost() + self._margin < rough.cost()
        return plain and cheaper and _next_scale(scaled) == scaled.scale

    def _with_wider_sigmas(
        self, stated: Descent, rough: Explanation | None
    ) -> Iterator[Comparison]:
        """The searches whose readings then fit, each at the scale that the last one left."""
        case, scale = self.reported, self._first_scale(stated, rough)
        for _ in range(_MOST_SCALES):
            if scale is None:
                return
            table = replace(case.table, sigma=case.table.sigma * scale.factor)
            wider = BaseCase(case.network, table, case.options, case.budget)
            try:
                searches = self._compared(self._descend(wider, self.model), scale)
            except GridlensError:
                return
            yield from (s for s in searches if s.findings.settled and _scale_gain(s.best) > 0)
            best = min((search.best for search in searches), key=Explanation.cost)
            if (scale := _next_scale(best)) == best.scale:
                return

    def _first_scale(self, stated: Descent, rough: Explanation | None) -> Scale | None:
        """The scale that is worth a search, judged with the faults found and with none."""
        starts: list[Faults] = [frozenset()]
        wild, to_beat, errors = [], np.inf, 0
        if rough is not None:
            if not (rough.alternatives or rough.fit.fails_chi_square):
                return None
            far = np.abs(residuals(rough.fit)) > _WILD * self.reported.table.sigma
            wild, to_beat = [row for row in rough.readings if far[row]], rough.cost()
            errors = len(rough.alternatives)
            starts += [rough.faults] if rough.faults else []
        found, lowest = None, np.inf
        for faults in starts:
            fit = stated.test_of(faults).try_without(wild)
            if fit is None or fit.solution.collapsed:
                continue
            plain = Explanation(faults, fit, {}, self.threshold, Scale())
            of_faults = plain.cost() - fit.objective - 2 * len(wild)
            ceiling = to_beat + TOO_CLOSE - of_faults
            for forecast in forecasts(fit, len(wild), self.threshold, self.most, ceiling):
                cost = of_faults + forecast.cost
                fewer = len(plain.alternatives) + forecast.left_out < errors
                if cost < min(lowest, to_beat + TOO_CLOSE * fewer):
                    found, lowest = forecast.scale, cost
        return found


def _unrivalled(fault: Fault, best: Explanation, close: list[Explanation]) -> bool:
    """Whether each close explanation has this kind of fault too, or nothing in its place."""
    return all(
        any(type(f) is type(fault) for f in other.faults)
        or other.alternatives.keys() <= best.alternatives.keys()
        for other in close
    )


def _scale_gain(found: Explanation) -> float:
    """How much more the same explanation would cost with the stated sigmas."""
    return found.fit.objective * (found.scale.factor**2 - 1) - found.scale.cost


def _next_scale(found: Explanation) -> Scale | None:
    """The scale that fits what a search left: its own if that is near enough."""
    fit, factor = found.fit, found.scale.factor
    scale = Scale.fitting(fit.objective * factor**2, fit.degrees_of_freedom, len(found.readings))
    return found.scale if scale and abs(np.log(scale.factor / factor)) < _SAME_SCALE else scale
