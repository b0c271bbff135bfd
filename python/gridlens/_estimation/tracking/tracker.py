"""Estimates one snapshot after another, on one analysis."""

import warnings
from collections import deque
from dataclasses import fields
from statistics import median
from typing import Literal, Unpack
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from gridlens import _core
from gridlens._arrays import Floats, Ints
from gridlens._engine.core_input import make_options
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import GridlensWarning, InputError
from gridlens._estimation.estimator import Estimator, EstimatorOptions
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.result import Result
from gridlens._estimation.tracking.coverage import Coverage
from gridlens._estimation.tracking.forecasts import Forecasts, instants
from gridlens._estimation.tracking.meters import Meters, Numbers
from gridlens._estimation.tracking.ports import Ports
from gridlens._estimation.tracking.rules import Guess, Memory
from gridlens._measurements.binding import bind
from gridlens._measurements.reading import Measurements
from gridlens._measurements.table import Table, load_table
from gridlens._network.network import Network, circuit_of

Rule = Literal["scaled", "previous"]

_GAP = 4.5  # usual intervals, after which the last estimate says nothing about the next
_ROUGH_TOLERANCE = 1e-6
_MOST_SCALINGS = 4


class TrackedFit(EstimateFit):
    """A fit whose tables leave out the rows that only keep a place."""

    def measurements(self) -> pd.DataFrame:
        rows = super().measurements().drop(columns=["lower", "upper"])
        return rows[self.problem.table.rows > 0].infer_objects()

    def limits(self) -> pd.DataFrame:
        return super().limits().dropna(how="all", subset=["lower", "upper"], ignore_index=True)


class Tracker:
    """Follows a network one snapshot at a time, giving its unmetered loads limits.

    `rule="scaled"` puts them `spread` about rated loads or `forecasts`, scaled to the feeder head.
    `rule="previous"` puts them about the last estimate, as wide as the head's change. The other
    options are Estimator's, but `relax_limits` is on by default.
    """

    def __init__(
        self,
        network: Network,
        *,
        rule: Rule = "scaled",
        spread: float = 0.3,
        forecasts: Measurements | Table | None = None,
        **options: Unpack[EstimatorOptions],
    ) -> None:
        if rule not in ("scaled", "previous"):
            raise InputError(f"rule must be 'scaled' or 'previous', not {rule!r}")
        if isinstance(spread, bool) or not (isinstance(spread, int | float) and 0 < spread <= 10):
            raise InputError(f"spread is a share above 0 and up to 10, such as 0.3, not {spread!r}")
        self._circuit = circuit = circuit_of(network)
        self._network = network.copy()
        self._network._compiled = circuit
        self._rule, self._spread = rule, float(spread)
        self._forecasts = None if forecasts is None else Forecasts(forecasts, circuit)
        self._options: EstimatorOptions = {"relax_limits": True, **options}
        self._rough = make_options(_ROUGH_TOLERANCE, 30)
        self._meters = Meters()
        self._ports = Ports(circuit, np.empty(0, np.int64))
        self._memory = Memory.blank(self._ports.count)
        self._topologies: WeakKeyDictionary[Problem, tuple[Coverage, _core.Estimator]]
        self._topologies = WeakKeyDictionary()
        self._settings = np.empty(0)
        self._levels: Floats | None = None  # of the estimated taps, in the last sound snapshot
        self._intervals: deque[float] = deque(maxlen=9)
        self._time = self._sound_time = np.nan
        self._warm = False

    def update(self, measurements: Measurements) -> Result:
        """Estimate the next snapshot. Its rows may differ from the last one's.

        Raises and warns as `estimate` does, and can be called again after any error.
        """
        table = load_table(measurements)
        times, snapshot = instants(table)
        if len(times) > 1:
            problem = f"the table holds {len(times)} snapshots, and an update takes one; use track"
            raise InputError(problem, file=table.file, column="time")
        meter = self._admit(table, snapshot)
        fit = self._step(table, np.arange(len(table)), meter, times[0])
        result = Result(fit.problem.circuit, fit.solution, fit)
        for text in result.warnings:
            warnings.warn(text, GridlensWarning, stacklevel=2)
        return result

    def _admit(self, table: Table, snapshot: Ints) -> Ints:
        """Each row's meter. The network is analysed again only if some are new."""
        if self._forecasts is not None:
            self._forecasts.require_same_clock(table)
        meters, meter = self._meters.including(table, snapshot)
        if meters is not self._meters:
            binding = bind(self._circuit, meters.table())
            ports = Ports(self._circuit, binding.declared)
            self._estimator = Estimator(self._network, meters.table(ports.rows()), **self._options)
            self._memory = self._memory.moved(self._ports, ports)
            rows = binding.settings
            if stages := self._estimator._stages:  # an estimate outdates the last report
                rows = np.setdiff1d(rows, stages.unknowns.rows)
            self._meters, self._ports, self._setting_rows = meters, ports, rows
            added = len(rows) - len(self._settings)
            self._settings = np.append(self._settings, np.full(added, np.nan))
        return meter

    def _step(self, table: Table, rows: Ints, meter: Ints, time: float) -> TrackedFit:
        count = len(self._meters)
        numbers = Numbers.gather(table, rows, meter, count + 2 * self._ports.count)
        warm, self._warm = self._warm, False
        self._advance(time)
        if self._levels is not None and self._estimator._stages:
            self._estimator._stages.rest_at(self._levels)
        problem = self._problem_for(numbers.values)
        if problem not in self._topologies:
            coverage = Coverage(problem, count, self._ports)
            self._topologies[problem] = coverage, problem.spare_core()
        guess = self._guess(problem, numbers, time, warm)
        rule = guess.scaled_limits if self._rule == "scaled" else guess.limits_about_previous
        lower, upper = _within(
            *rule(self._spread), *self._topologies[problem][0].given_ends(numbers)
        )
        numbers.lower[count:], numbers.upper[count:] = lower.ravel(), upper.ravel()

        start = "previous" if warm else "flat"
        fit = self._estimator._fit(
            numbers.values, numbers.sigmas, start, lower=numbers.lower, upper=numbers.upper
        )
        if not (fit.fails_chi_square or fit.solution.collapsed):
            self._memory = guess.remembered(self._port_powers(fit.solution))
            self._warm, self._sound_time = True, time
            self._levels = fit.positions.levels if fit.positions else None
        return TrackedFit(**{field.name: getattr(fit, field.name) for field in fields(fit)})

    def _advance(self, time: float) -> None:
        """After a gap, or a step back in time, the last estimate is forgotten."""
        age = time - self._sound_time
        if age < 0 or (self._intervals and age > _GAP * median(self._intervals)):
            self._memory.estimate[:] = np.nan
        if time > self._time:
            self._intervals.append(time - self._time)
        self._time = time

    def _problem_for(self, values: Floats) -> Problem:
        """A tap or a switch that is not reported stays as it last was, and `values` say so."""
        rows = self._setting_rows
        values[rows] = np.where(np.isnan(values[rows]), self._settings, values[rows])
        problem = self._estimator._problem_for(values)
        self._settings = values[rows]
        self._estimator._switching.fill(values)
        return problem

    def _guess(self, problem: Problem, numbers: Numbers, time: float, warm: bool) -> Guess:
        coverage, core = self._topologies[problem]
        count, limited = len(self._meters), problem.limited
        forecast = np.full((2, self._ports.count), np.nan)
        if self._forecasts is not None:
            forecast[:, ~self._ports.is_declared] = self._forecasts.at(time)
        level = coverage.metered_level(numbers)
        guess = Guess(self._ports, coverage.gaps(numbers), self._memory, level, forecast)
        if np.isnan(guess.values).all():
            return guess
        sigmas = np.append(numbers.sigmas[:count], guess.sigmas)
        sigmas[problem.binding.settings] = np.inf
        for again in range(_MOST_SCALINGS):
            self._rough.start = _core.Start.previous if warm or again else _core.Start.flat
            values = np.append(numbers.values[:count], guess.values)
            snapshot = Snapshot(values, sigmas, numbers.lower[limited], numbers.upper[limited])
            if stages := self._estimator._stages:
                trial = stages.trial(problem, snapshot, "flat", self._estimator._solve_once)
                snapshot = trial.loose(trial.start[trial.free])
            solution = snapshot.solve_on(core, self._rough)
            # If this fails the guess stands, and the solve that follows says what is wrong.
            solved = solution.status == _core.Status.converged
            if not (solved and guess.scale_to(self._port_powers(solution))):
                break
        return guess

    def _port_powers(self, solution: _core.Solution) -> Floats:
        first, count = len(self._meters), self._ports.count
        return solution.readings()[first : first + 2 * count].reshape(2, count)


def _within(lower: Floats, upper: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Each range, slid until it respects the table's one-sided limit on the same power."""
    shift = np.fmax(least - lower, 0) + np.fmin(most - upper, 0)
    return lower + shift, upper + shift
