"""Identifying errors on a linearization, and confirming them on one about the cleaned estimate."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridlens._analysis.diagnosis.geometry import Projection
from gridlens._analysis.diagnosis.halves import SearchByHalves
from gridlens._analysis.diagnosis.hypotheses import BaseCase
from gridlens._analysis.diagnosis.linearization import in_use, linearize, residuals
from gridlens._analysis.diagnosis.search import Search
from gridlens._analysis.diagnosis.supply import dead_voltmeters, void_forecasts
from gridlens._arrays import Flags, Floats
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import ConvergenceError, GridlensError, NotObservableError
from gridlens._estimation.decoupled import DecoupledFit
from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.kinds import Kind

_MOST_ROUNDS = 8
_FAR_OFF = 500.0  # a normalized residual from which the linearization is not trusted
_OUTLYING = 30.0  # in sigmas: a robust estimate's residual that is excluded at the start
_EXTREME = 10.0  # times the next largest value, both in sigmas
_HIGHEST_VOLTAGE = 2.0  # per unit
_MOST_EXTREME = 3
_RUNNERS_UP = 3
_FAILURE = 10  # further steps of the budget, for an estimate that runs to its last iteration
_LINEAR_ERROR = 0.1  # the share of a misfit that the linear model may fail to account for

Alternatives = dict[int, list[int]]  # for each row that is left out, those that would do as well


@dataclass(frozen=True)
class Findings:
    fit: EstimateFit  # without the suspects
    rows: list[int]
    spreads: Floats  # of the suspects' estimated errors, in their own units
    cosine: float
    cosines_without: Floats
    alternatives: Alternatives
    runners_up: Alternatives  # the few that would do best in its place, however badly
    testable: Flags
    settled: bool  # what is left passes both tests
    cost: float

    @classmethod
    def of(
        cls,
        cleaned: EstimateFit,
        search: Search,
        suspects: Projection,
        unit: Floats,
        settled: bool,
        cost: float,
    ) -> "Findings":
        """`unit` is by row the error that moves its score by one."""
        geometry = suspects.geometry
        return cls(
            fit=cleaned,
            rows=suspects.rows,
            spreads=suspects.errors()[1] * unit[suspects.rows],
            cosine=geometry.cosine(suspects.left),
            cosines_without=np.array(
                [geometry.cosine(suspects.left + rise) for rise in suspects.rises()]
            ),
            alternatives=search.alternatives(suspects),
            runners_up={row: _least(rises) for row, rises in suspects.replacements()},
            testable=unit > 0,
            settled=settled,
            cost=cost,
        )


def _least(rises: Floats) -> list[int]:
    rows = np.argpartition(rises, min(_RUNNERS_UP, len(rises) - 1))[:_RUNNERS_UP]
    rows = rows[np.argsort(rises[rows])]
    return list(rows[np.isfinite(rises[rows])].tolist())


class HypothesisTest:
    """The diagnosis of one table's readings, with the network taken as right."""

    def __init__(
        self, base_case: BaseCase, threshold: float, reported: Problem | None = None
    ) -> None:
        """`reported` is the problem before the base case was corrected, if it was."""
        self.base_case, self._table, self._threshold = base_case, base_case.table, threshold
        self.fitter, self._budget = base_case.fitter(), base_case.budget
        self.problem = self.fitter.problem_for(self._table.value)
        self.sigmas, self._amended = self._table.sigma, None
        if reported is not None and (void := void_forecasts(reported, self.problem)).any():
            self.sigmas = self._amended = np.where(void, np.inf, self.sigmas)
        self._plain: EstimateFit | None = None
        self._failure: GridlensError | None = None

    def fit_plain(self, start: str = "flat") -> EstimateFit | None:
        """The fit of every reading, if there is one. It is solved once."""
        if self._plain is None and self._failure is None:
            try:
                self._plain = self._fit(None, self._amended, start)
            except (ConvergenceError, NotObservableError) as error:
                self._failure = error.with_traceback(None)  # which would hold this in a cycle
        return self._plain

    @cached_property
    def _critical(self) -> Flags:
        criticality = (self.fit_plain() or self).problem.criticality(self.snapshot)
        return np.asarray(criticality.critical_set()[: len(self._table)] == 0)

    @property
    def snapshot(self) -> Snapshot:
        return self.fitter.snapshot(sigmas=self._amended)

    def run(self, geometric: bool, most: int, *, quick: bool = False) -> Findings:
        """The first findings that settle the misfit, or else the best. If `quick`, the first."""
        found: list[Findings] = []
        failure: GridlensError | None = None
        for start, rows in self._starts(most, quick):
            try:
                found.append(self._follow(start, rows, geometric, most))
            except (ConvergenceError, NotObservableError) as error:
                failure = failure or error.with_traceback(None)
                continue
            if found[-1].settled or quick:
                return found[-1]
            if not self._budget.allows():
                break
        if not found:
            failure = self._failure or failure
            assert failure is not None
            raise failure
        return min(found, key=lambda findings: findings.cost)

    def might_reach(self, objective: float, most: int) -> bool:
        """False if leaving out `most` readings plainly cannot bring the objective down to this."""
        if self.far_off and self._dead:
            return len(self._dead) <= most
        plain = self.fit_plain()
        if plain is None or plain.solution.collapsed or plain.objective <= objective:
            return True
        with linearize(plain, np.zeros(len(self._table), dtype=bool)) as (geometry, _):
            left = Search(geometry, self._threshold, most, self._budget).identify([]).left
        return left - objective < _LINEAR_ERROR * (plain.objective - objective)

    @cached_property
    def _dead(self) -> list[int]:
        dead = dead_voltmeters(self.problem, self._table.value) & np.isfinite(self.sigmas)
        return list(np.flatnonzero(dead).tolist())

    @property
    def far_off(self) -> bool:
        """Whether the plain fit is too far off to linearize about."""
        plain = self.fit_plain()
        if plain is None or plain.solution.collapsed:
            return True
        # The largest residual in sigmas is a lower bound on the largest normalized residual.
        return bool(self._in_sigmas(residuals(plain), in_use(plain)).max(initial=0) > _FAR_OFF)

    def extreme_readings(self) -> list[int]:
        """The few values, if any, that are many times more sigmas from zero than all the rest."""
        size = self._in_sigmas(self._table.value, ~self._table.each(Kind.is_direction))
        rows = np.argsort(-size)[: _MOST_EXTREME + 1]
        gaps = np.flatnonzero(size[rows[:-1]] > _EXTREME * np.maximum(size[rows[1:]], _OUTLYING))
        rows, readings = rows[: gaps.max(initial=-1) + 1], self.problem.binding.readings
        # Where nearly all is dead, the few live voltmeters stand out and are right.
        usual = np.abs(self._table.value[rows] * readings.scale[rows]) < _HIGHEST_VOLTAGE
        return list(rows[~(usual & self._table.each(Kind.of_voltage)[rows])].tolist())

    def outliers(self, most: int) -> list[int]:
        """Readings whose removal lets the estimate converge."""
        return next((rows for _, rows in self._starts(most) if rows), [])

    def _starts(self, most: int, quick: bool = False) -> Iterator[tuple[EstimateFit, list[int]]]:
        """Fits to linearize about, each with the rows that it has corrected.

        Where least squares is far off, the first suspects are voltmeters that read nothing on a
        live phase, then the outliers of robust estimates, and last the largest values.
        """
        plain, far_off = self.fit_plain(), self.far_off
        if isinstance(self._failure, NotObservableError):
            return
        if far_off and 0 < len(self._dead) <= most:
            with suppress(ConvergenceError, NotObservableError):
                yield self._corrected(self.without(self._dead), self._dead), self._dead
        if plain is not None and (not far_off or (quick and not plain.solution.collapsed)):
            yield plain, []
        for method in ("huber", "lav"):
            with suppress(ConvergenceError, NotObservableError):
                self._budget.spend()
                robust = self.base_case.fitter(method).fit(sigmas=self._amended)
                distance = self._in_sigmas(residuals(robust), in_use(robust))
                rows = np.argsort(-distance)[:most]
                outliers = rows[distance[rows] > _OUTLYING].tolist()
                yield self._corrected(self.without(outliers), outliers), outliers
        if far_off:
            yield from self._without_largest_values(most)
            if plain is not None:
                yield plain, []

    def _without_largest_values(self, most: int) -> Iterator[tuple[EstimateFit, list[int]]]:
        """Excludes the largest values: with leverage, one can mislead a robust estimate too."""
        size = self._in_sigmas(self._table.value, ~self._critical)
        order = np.argsort(-size)[: min(most, np.count_nonzero(size))]
        for count in range(1, min(len(order), _MOST_EXTREME) + 1):
            with suppress(ConvergenceError, NotObservableError):
                rows = order[:count].tolist()
                yield self._corrected(self.without(rows), rows), rows

    def _in_sigmas(self, amounts: Floats, among: Flags) -> Floats:
        sigmas = self.sigmas
        return np.nan_to_num(np.abs(amounts) / np.where(among & (sigmas > 0), sigmas, np.inf))

    def without(self, rows: list[int], start: str = "flat") -> EstimateFit:
        sigmas = self.sigmas.copy()
        sigmas[rows] = np.inf
        return self._fit(None, sigmas, start)

    def try_without(self, rows: list[int], start: str = "flat") -> EstimateFit | None:
        """None if there is no such estimate."""
        with suppress(ConvergenceError, NotObservableError):
            return self.without(rows, start) if rows else self.fit_plain(start)
        return None

    def _fit(self, values: Floats | None, sigmas: Floats | None, start: str) -> EstimateFit:
        self._budget.spend()
        try:
            return self.fitter.fit(values, sigmas, start=start)
        except ConvergenceError:
            self._budget.spend(_FAILURE)
            raise

    def _corrected(self, cleaned: EstimateFit, rows: list[int]) -> EstimateFit:
        """The cleaned state as a fit of every row, with the values of `rows` at their estimates."""
        values = self._table.value.copy()
        values[rows] = cleaned.solution.readings()[rows]
        return self._fit(values, self._amended, "previous")

    def _follow(self, point: EstimateFit, rows: list[int], geometric: bool, most: int) -> Findings:
        """Search, clean and search again, until the suspects stay the same."""
        cleaned = self.without(rows) if rows else point
        rounds = _MOST_ROUNDS if geometric else most
        while True:
            with linearize(point, self._critical, rows) as (geometry, unit):
                search = Search(geometry, self._threshold, most, self._budget)
                if isinstance(point, DecoupledFit):
                    search = SearchByHalves(search, point, unit)
                step = search.identify if geometric else search.add_largest_residual
                suspects = step(rows) if rounds else search.given(rows)
                if not rounds or set(suspects.rows) == set(rows):
                    settled = not search.alarming(suspects) and len(suspects.rows) == len(rows)
                    cost = cleaned.objective + self._threshold**2 * len(rows)
                    return Findings.of(cleaned, search, suspects, unit, settled, cost)
            try:
                without = self.without(suspects.rows)
                point = self._corrected(without, suspects.rows)
                cleaned, rows, rounds = without, suspects.rows, rounds - 1
            except (ConvergenceError, NotObservableError):
                rounds = 0  # the last suspects that gave an estimate stand
