"""Least squares on a snapshot's readings, as given or with mistakes put right.

Limits from ratings were scaled to the readings as given, so here each unmetered power is a loose
reading of its rating instead. Estimated taps are left free.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridlens._arrays import Flags, Floats
from gridlens._engine.core import Solution, Status
from gridlens._engine.options import least_squares_settings
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.switching import Switching
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.units.mistakes import Mistake
from gridlens._estimation.units.rated import RatedState
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import Kind

_SETTINGS = least_squares_settings(1e-6, 40)
_RATE = 1e-6  # of the chi-square test
_USUAL_SIGMA, _LEAST_SIGMA = 0.02, 0.01  # as shares of a reading
_LEAST_VOLTAGE_SIGMA = 0.003
_USUAL_DEGREES = 0.2


@dataclass(frozen=True)
class Trial:
    problem: Problem
    snapshot: Snapshot
    solution: Solution
    cost: (
        float  # the objective, less what loose readings are expected to add. Infinite if unsolved.
    )
    limit: float  # of that cost

    @property
    def solved(self) -> bool:
        return self.cost < np.inf and not self.solution.collapsed

    @property
    def fits(self) -> bool:
        return self.solved and self.cost <= self.limit

    @cached_property
    def fits_without_one(self) -> bool:
        """Whether leaving out a single reading would make the rest fit, to first order."""
        if not self.solved:
            return False
        try:
            with self.problem.linearized(self.snapshot, self.solution) as model:
                gains = (model.scores() ** 2 / model.score_variances())[: len(self.snapshot.values)]
        except RuntimeError:  # the matrix is singular
            return False
        return bool(self.cost - gains[np.isfinite(gains)].max(initial=0) <= self.limit)

    @property
    def has_guesses(self) -> bool:
        guesses = self.snapshot.guesses
        return guesses is not None and not np.isnan(guesses[0]).all()


class Trials:
    """`values` are NaN where a row is not in use. A row with only a range reads its middle."""

    def __init__(self, problem: Problem, snapshot: Snapshot) -> None:
        self._given, self._snapshot, table = problem, snapshot, problem.table
        self._state = RatedState(problem.circuit)
        self.rated = self._state.of(problem.binding.readings)
        self.sigmas = (table.sigma if snapshot.sigmas is None else snapshot.sigmas).copy()
        self.sigmas[problem.binding.settings] = np.inf
        self.values = np.where(self.sigmas < np.inf, snapshot.values, np.nan)
        rows = self._limited = table.limited
        self._limits = lower, upper = np.array([snapshot.lower, snapshot.upper])[:, : len(rows)]
        ranges = np.isnan(self.values[rows]) & ~np.isnan(upper - lower)
        self.values[rows[ranges]] = ((lower + upper) / 2)[ranges]
        self.sigmas[rows[ranges]] = ((upper - lower) / 8**0.5)[ranges]
        self._limits = np.where(ranges, np.nan, self._limits)
        self._reweighted: Problem | None = None

    def solve(self, mistakes: Sequence[Mistake] = ()) -> Trial:
        values, sigmas, limits = self.values.copy(), self.sigmas.copy(), self._limits.copy()
        for mistake in mistakes:
            factor = np.where(mistake.rows, mistake.factor, 1.0)
            # Limits share the mistake of a value that is within them.
            read = values[self._limited]
            shared = ~(read < limits[0]) & ~(read > limits[1]) & ~np.isnan(read)
            by = np.where(shared, factor[self._limited], 1.0)
            limits = np.where(by < 0, limits[::-1], limits) * by
            values *= factor
            sigmas[mistake.rows] = self._sigmas_after(mistake.rows, factor[mistake.rows])
        loose = self._loose
        lower, upper = (np.append(side, loose.lower) for side in limits)
        snapshot = replace(loose, values=values, sigmas=sigmas, lower=lower, upper=upper)
        of_voltages = any(self._given.table.each(Kind.is_voltmeter)[x.rows].any() for x in mistakes)
        problem = self._analysed_with(sigmas) if of_voltages else self._problem
        solution = problem.solve(snapshot, _SETTINGS)
        if solution.status != Status.converged:
            return Trial(problem, snapshot, solution, np.inf, 0)
        numbers, spreads = snapshot.for_core()
        misses = ((solution.readings()[: len(numbers)] - numbers) / np.asarray(spreads))[
            len(values) :
        ]
        misses = misses[np.isfinite(misses)]
        cost = solution.objective - min(float(misses @ misses), len(misses))
        freedom = min(solution.degrees_of_freedom, np.isfinite(values).sum())
        return Trial(problem, snapshot, solution, max(cost, 0), chi_square_limit(freedom, _RATE))

    def _sigmas_after(self, rows: Flags, factor: Floats) -> Floats:
        """The sigmas may share the mistake or not, and the more usual of the two is taken.

        Some do neither, as when an accuracy has a floor. So none is left very small.
        """
        table, sigmas = self._given.table, self.sigmas[rows]
        if (factor < 0).all():
            return sigmas
        sizes = np.abs(self.values[rows] * factor)
        least = np.where(table.each(Kind.of_voltage)[rows], _LEAST_VOLTAGE_SIGMA, _LEAST_SIGMA)
        usual = _USUAL_SIGMA * sizes.sum()
        if table.each(Kind.is_angle)[rows].all():
            usual, least = _USUAL_DEGREES * len(sizes), 0 * least
        elif not table.each(Kind.of_voltage)[rows].any():  # a P or Q errs with its apparent power
            rated = np.nan_to_num(self.rated.size[rows])
            sizes = np.fmax(sizes, rated * sizes.sum() / rated.sum())
        choice = min((sigmas, sigmas * factor), key=lambda x: abs(np.log(x.sum() / usual)))
        return np.asarray(np.maximum(choice, least * sizes))

    def _analysed_with(self, sigmas: Floats) -> Problem:
        """The core scales its steps by the table's sigmas of voltages, which were far off."""
        if self._reweighted is None:
            given, formulation = self._given, self._given.formulation
            circuit = given.breakers.given if given.breakers else given.circuit
            circuit = formulation.parameters.circuit if formulation.parameters else circuit
            own = np.where(given.table.each(Kind.is_voltmeter), sigmas, given.table.sigma)
            switching = Switching(circuit, replace(given.table, sigma=own), formulation)
            self._reweighted = switching.problem_for(self._snapshot.values)
        return self._reweighted

    @cached_property
    def _problem(self) -> Problem:
        """A copy, which leaves the warm start alone."""
        return deepcopy(self._given)

    @cached_property
    def _loose(self) -> Snapshot:
        """The readings that follow the table's, and the unmetered powers' limits, all missing."""
        snapshot, formulation = self._snapshot, self._given.formulation
        lower, upper = snapshot.lower[len(self._limited) :], snapshot.upper[len(self._limited) :]
        appended = guesses = None
        if formulation.source_priors:
            appended = snapshot.appended
        elif (parameters := formulation.parameters) and snapshot.appended is not None:
            appended = np.full_like(snapshot.appended, np.inf)
            appended[:, : len(parameters.devices)] = parameters.given, parameters.spread
        if (unmetered := formulation.unmetered) is not None:
            readings, used = bind(self._given.circuit, unmetered).readings, ~np.isnan(upper - lower)
            if snapshot.guesses is not None:  # priors, which stand in place of limits
                used |= ~np.isnan(snapshot.guesses[0])
            rated = np.nan_to_num(self._state.of(readings).value)
            guesses = np.where(used, [rated / 2, unmetered.upper], [[np.nan], [np.inf]])
        return replace(
            snapshot, lower=lower * np.nan, upper=upper * np.nan, appended=appended, guesses=guesses
        )
