"""One solve of some snapshots on the network and readings as they are now believed to be."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from gridlens._analysis.calibration.effects import Parts, Sizes, Weighting, column_dots
from gridlens._analysis.calibration.series import FEWEST_SNAPSHOTS
from gridlens._arrays import Complexes, Flags, Floats, Ints, grouped
from gridlens._engine.core import Status
from gridlens._engine.disturbances import (
    At,
    Covariance,
    Tables,
    Wanted,
    score_series,
    solve_alone,
    without_limits,
)
from gridlens._engine.parameters import Parameters, parameters_of
from gridlens._engine.problem import Formulation, Problem
from gridlens._engine.sensitivity import ParameterSet
from gridlens._engine.switching import Switching
from gridlens._errors import GridlensError, InputError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.units.search import add_cause
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit


class Unsolved(Exception):
    """Too few snapshots have an estimate. It holds one that has none."""

    def __init__(self, problem: Problem, values: Floats, sigmas: Floats) -> None:
        self._problem, self._values, self._sigmas = problem, values, sigmas

    def explained(self) -> GridlensError:
        """The error that an estimate of that snapshot raises, with any wrong unit."""
        problem, snapshot = self._problem, without_limits(self._values, self._sigmas)
        solution = solve_alone(problem, self._values, self._sigmas)
        error: GridlensError = InputError("the readings barely determine the network's state")
        if solution.status != Status.converged:
            error = EstimateFit(problem, solution, snapshot, snapshot).error()
        add_cause(error, problem, snapshot)
        error.args = (f"calibrating needs an estimate of most snapshots, and in one: {error}",)
        return error


@dataclass(frozen=True)
class Setting:
    """What a sweep solves. The arrays have a column for each row of the table."""

    circuit: Circuit
    table: Table
    snapshots: Ints
    values: Floats
    sigmas: Floats
    offsets: Floats  # constant errors, which are taken out of the values for the solves
    left_out: Flags  # by snapshot and reading
    reading_count: int  # of meters and guesses, after which come any unmetered loads
    taps: list[str]  # the transformers whose tap is estimated in each snapshot


class Sweep:
    """Its tables have a row for each snapshot. One with no estimate has a typical one's sizes."""

    def __init__(self, setting: Setting, parameters: ParameterSet, wanted: Wanted) -> None:
        self.setting, self.wanted, self.circuit = setting, wanted, setting.circuit
        circuit, table = setting.circuit, setting.table
        self.taps: Parameters | None = parameters_of(circuit, table, setting.taps, "hold", False)
        switching = Switching(circuit, table, Formulation(parameters=self.taps))
        self.scale, unread = switching.binding.readings.scale, switching.binding.settings
        values, sigmas = setting.values - setting.offsets, setting.sigmas.copy()
        values[setting.left_out] = np.nan
        unread = self.taps.unread(unread) if self.taps else unread
        sigmas[unread] = np.inf
        groups = _by_settings(values[:, unread])
        problems = (switching.problem_for(values[rows[0], : len(table)]) for rows in groups)
        if self.taps:
            values = np.hstack([values, np.tile(self.taps.given, (len(values), 1))])
            sigmas = np.append(sigmas, self.taps.spread)
        self.present: Flags = ~np.isnan(values)
        self._sigmas = sigmas

        self._problem: Problem = next(problems)
        if len(groups) == 1:
            self.tables = score_series(self._problem, values, sigmas, parameters, wanted)
        else:
            self.tables = Tables.blank(len(values), circuit.conductor_count, len(sigmas), wanted)
            for rows, problem in zip(groups, chain([self._problem], problems), strict=True):
                solved = score_series(problem, values[rows], sigmas, parameters, wanted)
                self.tables.put(rows, solved)
        self.converged = converged = self.tables.converged
        usual = groups[0][converged[groups[0]]]
        if converged.sum() < max(FEWEST_SNAPSHOTS / 2, len(values) / 4) or not len(usual):
            failed = values[np.argmin(converged)]
            raise Unsolved(switching.problem_for(failed[: len(table)]), failed, sigmas)
        self.present &= converged[:, None]
        self.typical = self._nearest_to_mean(usual)
        """The snapshot at which the covariance is taken."""
        for name in ("voltages", "estimates", "derivatives", "terminal_powers", "load_powers"):
            figures = getattr(self.tables, name)
            figures[~converged] = figures[self.typical]
        self.estimates = self.tables.estimates[:, : len(table)]
        self.covariance = self._reference()

    @property
    def freedom(self) -> float:
        return float(np.median(self.tables.freedom[self.converged]))

    @property
    def misfit(self) -> float:
        return float(np.median(self.tables.objective[self.converged]) / max(self.freedom, 1))

    @property
    def reading_sigmas(self) -> Floats:
        """Of the meters and the guesses."""
        return self.setting.sigmas[: self.setting.reading_count]

    @cached_property
    def variances(self) -> Floats:
        """Of each reading in the reference snapshot, which stands for gaps by a wider sigma."""
        share = self.present.mean(axis=0)
        return np.asarray(np.where(share > 0, self._sigmas**2 / np.fmax(share, 1e-9), np.inf))

    @cached_property
    def score_scatter(self) -> Floats:
        """The variance of each reading's score through time."""
        scores, count = self.tables.reading_scores, np.count_nonzero(self.present, axis=0)
        squares = column_dots(scores, scores) - scores.sum(axis=0) ** 2 / np.maximum(count, 1)
        return np.asarray(squares / np.count_nonzero(self.converged))

    @cached_property
    def redundancy(self) -> Floats:
        """The share of each reading's variance that its residual keeps."""
        variances = np.where(np.isfinite(self.variances), self.variances, 0)
        return np.asarray(np.nan_to_num(self.covariance.score_variances) * variances)

    def filled(self, rows: Ints) -> Floats:
        """These readings' values, with estimates in their gaps."""
        values = self.setting.values.take(rows, axis=1)
        gaps = np.nonzero(np.isnan(values))
        values[gaps] = self.estimates[gaps[0], rows[gaps[1]]]
        return values

    def scores(self, places: Ints, weighting: Weighting) -> Parts:
        """As they would be with the offsets left in the values.

        They come from the residuals through the typical snapshot's covariance. A snapshot's own
        scores would promise gains along directions that this covariance says nothing of.
        """
        residuals = self.tables.reading_scores * np.nan_to_num(self.variances, posinf=0)
        residuals[:, : len(self.setting.offsets)] += self.setting.offsets
        return Parts(*(self.covariance.scores(part, places) for part in weighting.split(residuals)))

    def mean_scores(self) -> Floats:
        """Of each reading, with the offsets left in the values."""
        return np.asarray(self.tables.reading_scores.mean(axis=0) + self.offset_scores)

    def shifts_by_offsets(self, rows: Ints) -> Floats:
        """How far these readings' estimates would move, with the offsets left in the values."""
        return np.asarray(-self.variances[rows] * self.offset_scores[rows])

    def derivatives(self, places: Ints) -> Sizes:
        return self.tables.derivatives.take(np.searchsorted(self.wanted.derivatives, places), 1)

    def terminal_powers(self, terminals: Ints) -> Sizes:
        return self.tables.terminal_powers[
            :, np.searchsorted(self.wanted.terminal_powers, terminals)
        ]

    def load_powers(self, loads: Ints) -> Sizes:
        return self.tables.load_powers[:, np.searchsorted(self.wanted.load_powers, loads)]

    def across(self, enters: Ints, leaves: Ints) -> Complexes:
        """The voltages between nodes, of which the second may be ground."""
        voltages = self.tables.voltages
        return np.asarray(voltages[:, enters] - voltages[:, leaves] * (leaves >= 0))

    @cached_property
    def offset_scores(self) -> Floats:
        """What the offsets would add to each reading's score."""
        offsets, rows = self.setting.offsets, At.READING.of(np.arange(len(self._sigmas)))
        return self.covariance.times(rows[: len(offsets)], offsets, rows).real

    def _nearest_to_mean(self, snapshots: Ints) -> int:
        """The snapshot whose voltages, at some conductors, are nearest to their means."""
        step = 1 + self.circuit.conductor_count // 200
        voltages = self.tables.voltages[snapshots, ::step]
        return int(snapshots[np.abs(voltages - voltages.mean(axis=0)).sum(axis=1).argmin()])

    def _reference(self) -> Covariance:
        """At a typical snapshot's estimate, with readings that fit it exactly."""
        values, sigmas = self.tables.estimates[self.typical], np.sqrt(self.variances)
        solution = solve_alone(self._problem, values, sigmas)
        try:
            if solution.status == Status.converged:
                return Covariance(self._problem, solution, values, sigmas)
        except RuntimeError:
            pass
        raise Unsolved(self._problem, values, sigmas)


def _by_settings(settings: Floats) -> list[Ints]:
    """The snapshots that share their taps and statuses, with the largest group first."""
    if not settings.shape[1]:
        return [np.arange(len(settings))]
    distinct, group = np.unique(np.nan_to_num(settings, nan=np.inf), axis=0, return_inverse=True)
    return sorted(grouped(group.ravel(), len(distinct)), key=len, reverse=True)
