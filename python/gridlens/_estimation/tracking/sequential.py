"""Estimates one snapshot after another, on one analysis."""

from collections import deque
from dataclasses import fields
from statistics import median
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gridlens._arguments import require_choice
from gridlens._arrays import Floats, Ints
from gridlens._engine.core import Solution, Status
from gridlens._engine.options import EstimatorOptions, Options, least_squares_settings
from gridlens._engine.problem import Problem, Snapshot, SpareSolver
from gridlens._errors import InputError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.tracking.coverage import Coverage
from gridlens._estimation.tracking.forecasts import Forecasts
from gridlens._estimation.tracking.injections import Injections
from gridlens._estimation.tracking.meters import Meters, Numbers
from gridlens._estimation.tracking.rules import Guess, Memory
from gridlens._measurements.binding import bind
from gridlens._measurements.reading import Measurements
from gridlens._measurements.rows import join_tables
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

Rule = Literal["scaled", "previous"]

_GAP = 4.5  # usual intervals, after which the last estimate says nothing about the next
_ROUGH = {start: least_squares_settings(1e-6, 30, start) for start in ("flat", "previous")}
_MOST_SCALINGS = 4


class TrackedFit(EstimateFit):
    """A fit whose tables leave out the placeholder rows of unmetered injections."""

    def measurements(self) -> pd.DataFrame:
        rows = super().measurements().drop(columns=["lower", "upper"])
        return rows[self.problem.table.rows > 0].infer_objects()

    def limits(self) -> pd.DataFrame:
        return super().limits().dropna(how="all", subset=["lower", "upper"], ignore_index=True)


class SequentialEstimator:
    """Gives unmetered powers limits, and fits each snapshot from what earlier ones showed."""

    def __init__(
        self,
        circuit: Circuit,
        rule: Rule,
        spread: float,
        forecasts: Measurements | Table | None,
        options: EstimatorOptions,
    ) -> None:
        require_choice("rule", rule, "scaled", "previous")
        if isinstance(spread, bool) or not (isinstance(spread, int | float) and 0 < spread <= 10):
            raise InputError(f"spread is a share above 0 and up to 10, such as 0.3, not {spread!r}")
        self.circuit, self._rule, self._spread = circuit, rule, float(spread)
        self.forecasts = None if forecasts is None else Forecasts(forecasts, circuit)
        self._options: EstimatorOptions = {"relax_limits": True, **options}
        self._meters = Meters()
        self.injections = Injections(circuit, np.empty(0, np.int64))
        self.memory = Memory.blank(self.injections.count)
        self.topologies: WeakKeyDictionary[Problem, tuple[Coverage, SpareSolver]]
        self.topologies = WeakKeyDictionary()
        self.last_settings = np.empty(0)
        self._levels: Floats | None = None  # of the estimated taps, in the last sound snapshot
        self.intervals: deque[float] = deque(maxlen=9)
        self.time = self.sound_time = np.nan
        self.warm = False

    def admit(self, table: Table, snapshot: Ints) -> Ints:
        """Each row's meter. The network is analysed again only if some are new."""
        if self.forecasts is not None:
            self.forecasts.require_same_clock(table)
        meters, meter = self._meters.including(table, snapshot)
        if meters is not self._meters:
            assert meters.table is not None
            binding = bind(self.circuit, meters.table)
            injections = Injections(self.circuit, binding.declared)
            both = join_tables(meters.table, injections.table())
            self.fitter = Fitter(self.circuit, both, Options(**self._options))
            self.memory = self.memory.moved(self.injections, injections)
            rows = binding.settings
            if parameters := self.fitter.parameters:  # an estimate outdates the last report
                rows = np.setdiff1d(rows, parameters.rows)
            self._meters, self.injections, self._setting_rows = meters, injections, rows
            added = len(rows) - len(self.last_settings)
            self.last_settings = np.append(self.last_settings, np.full(added, np.nan))
        return meter

    def step(self, table: Table, rows: Ints, meter: Ints, time: float) -> TrackedFit:
        """Fits the snapshot that these `rows` of an admitted table make, each with its `meter`."""
        count = len(self._meters)
        numbers = Numbers.gather(table, rows, meter, count + 2 * self.injections.count)
        warm, self.warm = self.warm, False
        self._advance(time)
        if self._levels is not None and self.fitter.stages:
            self.fitter.stages.start_from(self._levels)
        problem = self._problem_for(numbers.values)
        if problem not in self.topologies:
            coverage = Coverage(problem, count, self.injections)
            self.topologies[problem] = coverage, problem.spare_solver()
        guess = self.guess(problem, numbers, time, warm)
        rule = guess.scaled_limits if self._rule == "scaled" else guess.limits_about_previous
        given = self.topologies[problem][0].given_limits(numbers)
        lower, upper = _within(*rule(self._spread), *given)
        numbers.lower[count:], numbers.upper[count:] = lower.ravel(), upper.ravel()

        start = "previous" if warm else "flat"
        fit = self.fitter.fit(numbers.values, numbers.sigmas, numbers.lower, numbers.upper, start)
        if not (fit.fails_chi_square or fit.solution.collapsed):
            self.memory = guess.remembered(self._injection_powers(fit.solution))
            self.warm, self.sound_time = True, time
            self._levels = fit.positions.levels if fit.positions else None
        return TrackedFit(**{field.name: getattr(fit, field.name) for field in fields(fit)})

    def _advance(self, time: float) -> None:
        """After a gap, or a step back in time, the last estimate is forgotten."""
        age = time - self.sound_time
        if age < 0 or (self.intervals and age > _GAP * median(self.intervals)):
            self.memory.estimate[:] = np.nan
        if time > self.time:
            self.intervals.append(time - self.time)
        self.time = time

    def _problem_for(self, values: Floats) -> Problem:
        """A tap or a switch that is not reported stays as it last was, and `values` say so."""
        rows = self._setting_rows
        values[rows] = np.where(np.isnan(values[rows]), self.last_settings, values[rows])
        problem = self.fitter.problem_for(values)
        self.last_settings = values[rows]
        self.fitter.switching.fill(values)
        return problem

    def guess(self, problem: Problem, numbers: Numbers, time: float, warm: bool) -> Guess:
        coverage, solve = self.topologies[problem]
        count, limited = len(self._meters), problem.limited
        forecast = np.full((2, self.injections.count), np.nan)
        if self.forecasts is not None:
            forecast[:, ~self.injections.is_declared] = self.forecasts.at(time)
        level = coverage.metered_level(numbers)
        guess = Guess(self.injections, coverage.gaps(numbers), self.memory, level, forecast)
        if np.isnan(guess.values).all():
            return guess
        sigmas = np.append(numbers.sigmas[:count], guess.sigmas)
        sigmas[problem.binding.settings] = np.inf
        for again in range(_MOST_SCALINGS):
            values = np.append(numbers.values[:count], guess.values)
            snapshot = Snapshot(values, sigmas, numbers.lower[limited], numbers.upper[limited])
            if self.fitter.parameters:
                trial = self.fitter.trial(problem, snapshot)
                snapshot = trial.loose(trial.start[trial.free])
            solution = solve(snapshot, _ROUGH["previous" if warm or again else "flat"])
            # If this fails the guess stands, and the solve that follows says what is wrong.
            solved = solution.status == Status.converged
            if not (solved and guess.scale_to(self._injection_powers(solution))):
                break
        return guess

    def _injection_powers(self, solution: Solution) -> Floats:
        first, count = len(self._meters), self.injections.count
        return solution.readings()[first : first + 2 * count].reshape(2, count)


def _within(lower: Floats, upper: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Each range, slid until it respects the table's one-sided limit on the same power."""
    shift = np.fmax(least - lower, 0) + np.fmin(most - upper, 0)
    return lower + shift, upper + shift
