"""Estimates one snapshot after another, on one analysis."""

from collections import deque
from dataclasses import dataclass, fields, replace
from statistics import median
from typing import Literal

import numpy as np
import pandas as pd

from gridlens._arguments import require_choice, require_flag
from gridlens._arrays import Floats, Ints
from gridlens._engine.core import Solution, Status
from gridlens._engine.options import EstimatorOptions, Options
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.sources import Sources
from gridlens._engine.tracking import FilterState, Guess, Run, RunSettings, RunTables
from gridlens._errors import ConvergenceError, InputError, NotObservableError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter, lost_warnings
from gridlens._estimation.moved_limits import suspicion_threshold
from gridlens._estimation.tracking.forecasts import Forecasts
from gridlens._estimation.tracking.meters import Meters, gather
from gridlens._estimation.tracking.priors import bridged, require_compatible, with_priors
from gridlens._estimation.units.plausible import Plausibility
from gridlens._estimation.unmetered.injections import Injections
from gridlens._estimation.unmetered.memory import Memory
from gridlens._estimation.unmetered.services import Services
from gridlens._measurements.reading import Measurements
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._threads import usable_cores

Rule = Literal["scaled", "previous"]

_GAP = 4.5  # usual intervals, after which the last estimate says nothing about the next


@dataclass(slots=True)
class TrackedFit(EstimateFit):
    """A fit to a table of meters, whose own limits are not those of the snapshot."""

    units_shown: bool  # some snapshot had a usual load, so an unusual one is no wrong unit

    def warnings(self) -> list[str]:
        return self.warnings_with(self._likely_cause(self.units_shown))

    def measurements(self) -> pd.DataFrame:
        return EstimateFit.measurements(self).drop(columns=["lower", "upper"]).infer_objects()


class SequentialEstimator:
    """Gives unmetered powers limits, and fits each snapshot from what earlier ones showed."""

    def __init__(
        self,
        circuit: Circuit,
        rule: Rule,
        spread: float,
        forecasts: Measurements | Table | None,
        options: EstimatorOptions,
        *,
        aided: bool = False,
    ) -> None:
        require_flag("memory", aided)
        require_choice("rule", rule, "scaled", "previous")
        if isinstance(spread, bool) or not (isinstance(spread, int | float) and 0 < spread <= 10):
            raise InputError(f"spread is a share above 0 and up to 10, such as 0.3, not {spread!r}")
        self.circuit, self._rule, self._spread = circuit, rule, float(spread)
        self.forecasts = None if forecasts is None else Forecasts(forecasts, circuit)
        self._options: EstimatorOptions = {"unmetered": "ratings", **options}
        if str(unmetered := self._options["unmetered"]) != "ratings":
            raise InputError(f"in tracking, unmetered must be 'ratings', not {unmetered!r}")
        self._meters = Meters()
        self.injections = Injections(circuit, np.empty(0, np.int64))
        self.memory = Memory.blank(self.injections.count)
        self.filter_state: FilterState | None = None
        """Only a forecasting-aided estimate has one."""
        if aided:
            require_compatible(rule, Options.given(**self._options))
            phases = len(Sources.of(circuit).node)
            self.filter_state = FilterState.blank(phases, self.injections.count)
        self.last_settings = np.empty(0)
        self._levels: Floats | None = None  # of the estimated taps, in the last sound snapshot
        self.intervals: deque[float] = deque(maxlen=9)
        self.time = self.sound_time = np.nan
        self.warm = self.units_shown = False
        self._settled: tuple[Problem, Floats] | None = None  # the last step's, with its values
        self.attempt: Snapshot | None = None
        """What the last step tried to fit, if it got so far."""

    @property
    def prior_count(self) -> int:
        """How many priors a snapshot has room for."""
        state = self.filter_state
        return 0 if state is None else state.source_voltages.size + 2 * self.injections.count

    def admit(self, table: Table, snapshot: Ints) -> Ints:
        """Each row's meter. The network is analysed again only if some are new."""
        if self.forecasts is not None:
            self.forecasts.require_same_clock(table)
        meters, meter = self._meters.including(table, snapshot)
        if meters is not self._meters:
            assert meters.table is not None
            options, state = Options.given(**self._options), self.filter_state
            self.fitter = Fitter(self.circuit, meters.table, options, source_priors=bool(state))
            assert self.fitter.ratings is not None
            self._ratings, injections = self.fitter.ratings, self.fitter.ratings.injections
            self.memory = self.memory.moved(self.injections, injections)
            if state is not None:
                places = np.searchsorted(injections.keys, self.injections.keys)
                self.filter_state = state.moved(places, injections.count)
            rows = self.fitter.switching.binding.settings
            if parameters := self.fitter.parameters:  # an estimate outdates the last report
                rows = np.setdiff1d(rows, parameters.rows)
            self._meters, self.injections, self._setting_rows = meters, injections, rows
            added = len(rows) - len(self.last_settings)
            self.last_settings = np.append(self.last_settings, np.full(added, np.nan))
        return meter

    def step(self, table: Table, rows: Ints, meter: Ints, time: float) -> TrackedFit:
        """Fits the snapshot that these `rows` of an admitted table make, each with its `meter`."""
        self.attempt = self._settled = None
        values, sigmas, *limits = gather(table, rows, meter, len(self._meters))
        start, self.warm = "previous" if self.warm else "flat", False
        self._advance(time)
        if self._levels is not None and self.fitter.stages:
            self.fitter.stages.start_from(self._levels)
        problem, lost = self._problem_for(values)
        read = self.fitter.read(values, sigmas, *(limits or np.full((2, len(values)), np.nan)))
        try:
            fit, guess, doubts = self._fit_alone(problem, self._begun(read, time), start, time)
        except (NotObservableError, ConvergenceError):
            if not (loose := self.filter_state and bridged(problem, read, self.filter_state)):
                raise
            fit, guess, doubts = self._fit_alone(problem, loose, "flat", time)
        if len(lost):
            doubts += lost_warnings(self.fitter.table, np.intersect1d(lost, meter))
        elif not self.fitter.switching.unreported(read.values).any():
            self._settled = problem, values
        return self._concluded(fit, guess, doubts, time)

    def _begun(self, read: Snapshot, time: float) -> Snapshot:
        """Moves any filters on to this snapshot, and gives it room for the sources' priors."""
        if self.filter_state is None:
            return read
        self.filter_state = self.filter_state.advanced(time)
        missing = np.tile([[np.nan], [np.inf]], self.filter_state.source_voltages.size)
        return replace(read, appended=missing)

    def _fit_alone(
        self, problem: Problem, read: Snapshot, start: str, time: float
    ) -> tuple[EstimateFit, Guess, tuple[str, ...]]:
        """The fit within limits from ratings, their guess, and its warnings about services."""
        guess = self.guess(problem, read, time)
        doubts = self.fitter.scale(guess, read, start)
        snapshot, prior = self._ratings.limited(read, *guess.scaled_limits()), None
        if self._rule == "previous":  # whose limits say nothing of how well a load is known
            snapshot, prior = self._ratings.limited(read, *guess.limits_about_previous()), snapshot

        self.attempt = snapshot
        return self.fitter.fit_snapshot(snapshot, start, prior=prior), guess, doubts

    def like_the_last(self, numbers: Floats) -> Snapshot | None:
        """As many snapshots as the core can go on with, in arrays with a row for each.

        They are the first of those that were gathered in `numbers`, as far as their taps and
        statuses are those of the last step.
        """
        if not self.warm or self._settled is None or self._rule != "scaled" or self.fitter.stages:
            return None
        (problem, last), rows = self._settled, self._setting_rows
        reported = numbers[0][:, rows]
        alike = (np.isnan(reported) | (reported == self.last_settings)) & (
            numbers[1][:, rows] != np.inf
        )
        if not (count := int(np.append(alike.all(axis=1), False).argmin())):
            return None
        values, sigmas = numbers[:2, :count].copy() if len(rows) else numbers[:2, :count]
        values[:, rows], sigmas[:, problem.binding.settings] = last[rows], np.inf
        limited = self.fitter.snapshots.limited
        lower, upper = (
            numbers[2:, :count, limited]
            if len(numbers) > 2
            else np.full((2, count, len(limited)), np.nan)
        )
        return Snapshot(values, sigmas, lower, upper, guesses=self._ratings.no_guesses)

    def run(
        self, snapshots: Snapshot, times: Floats, tables: RunTables
    ) -> tuple[Problem, Run, tuple[str, ...]]:
        """Fits snapshots that are `like_the_last` in the core, up to the first unusual one.

        Also gives that one's warnings about services. The times matter only to forecasts and
        priors, since the scaled rule has no use for the last estimate.
        """
        assert self._settled is not None
        problem, forecasts = self._settled[0], None
        if self.forecasts is not None:
            forecasts = np.array([np.ravel(self._forecast(time)) for time in times])
        services = Services(problem.circuit, self.injections)
        threshold = suspicion_threshold(len(self._meters))
        settings = RunSettings(
            self.fitter.settings["previous"], self._spread, threshold, usable_cores()
        )
        numbers = self.memory.stacked(), snapshots, forecasts, tables
        run = self._ratings.scaler(problem).track(
            problem, *numbers, settings, services.carried, self.filter_state, times
        )
        self.memory, self.filter_state = Memory(*run.memory), run.filter_state
        if not self.units_shown:
            usual = Plausibility(problem).usual_load(tables.load_powers[: len(run.summaries)])
            self.units_shown = bool(usual.any())
        return problem, run, services.doubts if run.unusual and run.unusual[2] else ()

    def may_bridge(self, solution: Solution) -> bool:
        """Whether the snapshot that ended a run with this solution should take a `step` instead."""
        if self.filter_state is None or solution.status == Status.converged:
            return False
        self.warm = False
        return True

    def finish(
        self,
        problem: Problem,
        read: Snapshot,
        guess: Guess,
        solution: Solution,
        doubts: tuple[str, ...],
        time: float,
    ) -> TrackedFit:
        """Ends the step of the unusual snapshot at which a `run` stopped."""
        read = self._begun(read, time)
        self.warm, self.attempt = False, self._ratings.limited(read, *guess.scaled_limits())
        fit = self.fitter.fit_solved(problem, self.attempt, solution)
        return self._concluded(fit, guess, doubts, time)

    def _concluded(
        self, fit: EstimateFit, guess: Guess, doubts: tuple[str, ...], time: float
    ) -> TrackedFit:
        sound = not (fit.fails_chi_square or fit.solution.collapsed or fit.doubts)
        if sound:
            self.memory = Memory(*guess.remembered(fit.solution))
            self.warm, self.sound_time = True, time
            self._levels = fit.positions.levels if fit.positions else None
            if not self.units_shown:
                self.units_shown = Plausibility(fit.problem).has_usual_load(fit.solution)
        if self.filter_state is not None and not fit.doubtful:
            fit, self.filter_state = with_priors(self.fitter, fit, guess, self.filter_state)
        fit.doubts += doubts
        own = {field.name: getattr(fit, field.name) for field in fields(fit)}
        return TrackedFit(**own, units_shown=self.units_shown)

    def _advance(self, time: float) -> None:
        """After a gap, or a step back in time, the last estimate is forgotten."""
        age = time - self.sound_time
        if age < 0 or (self.intervals and age > _GAP * median(self.intervals)):
            self.memory.estimate[:] = np.nan
        if time > self.time:
            self.intervals.append(time - self.time)
        self.time = time

    def _problem_for(self, values: Floats) -> tuple[Problem, Ints]:
        """A tap or a switch that is not reported stays as it last was, and `values` say so.

        Also gives the rows of those that never were.
        """
        rows = self._setting_rows
        values[rows] = np.where(np.isnan(values[rows]), self.last_settings, values[rows])
        problem, lost = self.fitter.problem_for(values), self.fitter.switching.lost(values)
        self.last_settings = values[rows]
        self.fitter.switching.fill(values)
        return problem, lost

    def guess(self, problem: Problem, snapshot: Snapshot, time: float) -> Guess:
        forecast = None if self.forecasts is None else self._forecast(time)
        return self._ratings.guess(problem, snapshot, self.memory, forecast, self._spread)

    def _forecast(self, time: float) -> Floats:
        assert self.forecasts is not None
        forecast = np.full((2, self.injections.count), np.nan)
        forecast[:, ~self.injections.is_declared] = self.forecasts.at(time)
        return forecast
