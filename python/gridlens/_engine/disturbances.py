"""The scores of disturbances over a series, and their covariance.

A *disturbance* is an addition to one of the model's equations, which is how any wrong record or
meter acts to first order. With scores s and their covariance M, disturbances of sizes d change the
objective by d'Md - 2 d's. A *place* numbers where one acts.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._core import DisturbanceCovariance, Linearized, SeriesScores, Solution, Status
from gridlens._engine.options import MOST_ITERATIONS, least_squares_settings
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.sensitivity import ParameterSet, parameter_set
from gridlens._network.circuit import Circuit
from gridlens._threads import mapped, usable_cores

Singles = NDArray[np.complex64]

_TOLERANCE = 1e-6
_SERIES_ITERATIONS = 50  # on a model that a bad step has spoilt, every snapshot takes them all
_ROWS_AT_ONCE = 32
_NO_LIMITS = np.empty(0)


class At(IntEnum):
    """The core's kinds of disturbance."""

    READING = 0  # added to its estimate, in its own unit
    BRANCH = 1  # a series voltage
    TERMINAL = 2  # a current that it draws
    NODE = 3  # a current that nothing meters

    def of(self, items: Ints) -> Ints:
        """The places at these items."""
        return len(At) * items + self.value


def _none() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class Wanted:
    """What to keep of each snapshot."""

    derivatives: Ints = field(default_factory=_none)  # at these places
    terminal_powers: Ints = field(default_factory=_none)
    load_powers: Ints = field(default_factory=_none)

    def __or__(self, other: "Wanted") -> "Wanted":
        """The items of both, in order."""
        return Wanted(*map(np.union1d, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Tables:
    """Arrays with a row for each snapshot, which is zero where it has not converged."""

    converged: Flags
    objective: Floats
    freedom: Ints
    voltages: Complexes
    estimates: Floats  # these two have a column for each reading
    reading_scores: Floats
    derivatives: Singles  # the disturbances that the parameters make, at the wanted places
    terminal_powers: Singles
    load_powers: Singles

    @classmethod
    def blank(cls, snapshots: int, conductors: int, readings: int, wanted: Wanted) -> "Tables":
        return cls(
            np.zeros(snapshots, dtype=bool),
            np.zeros(snapshots),
            np.zeros(snapshots, dtype=np.int64),
            np.zeros((snapshots, conductors), dtype=complex),
            np.zeros((snapshots, readings)),
            np.zeros((snapshots, readings)),
            *(np.zeros((snapshots, len(items)), np.complex64) for items in vars(wanted).values()),
        )

    def put(self, rows: Ints, other: "Tables") -> None:
        for column in fields(self):
            getattr(self, column.name)[rows] = getattr(other, column.name)


def shared_parameter(
    circuit: Circuit, lines: Ints, transformers: Ints, windings: Ints
) -> ParameterSet:
    """One for these lines' lengths and these windings' turns, since each has its own places."""
    effects = parameter_set(circuit, lines, transformers, windings, charging=True).parameter_effects
    effects[:, 0] = 0
    return ParameterSet(1, effects)


def score_series(
    problem: Problem, values: Floats, sigmas: Floats, parameters: ParameterSet, wanted: Wanted
) -> Tables:
    """Solves every row of `values`, with one row of `sigmas` for all."""
    count = len(values)
    tables = Tables.blank(count, problem.circuit.conductor_count, len(sigmas), wanted)
    with problem.core_in_use(whole=True) as core:
        observer = SeriesScores(core, parameters, count, wanted, tables)
    settings = least_squares_settings(_TOLERANCE, _SERIES_ITERATIONS)
    summaries = problem.solve_batch(
        values, sigmas, _NO_LIMITS, _NO_LIMITS, settings, usable_cores(), tables.voltages, observer
    )
    tables.converged[:] = summaries["status"] == Status.converged.value
    tables.objective[:], tables.freedom[:] = summaries["objective"], summaries["degrees_of_freedom"]
    tables.voltages[~tables.converged] = 0
    return tables


def without_limits(values: Floats, sigmas: Floats) -> Snapshot:
    return Snapshot(values, sigmas, _NO_LIMITS, _NO_LIMITS)


def solve_alone(problem: Problem, values: Floats, sigmas: Floats) -> Solution:
    snapshot = without_limits(values, sigmas)
    return problem.solve(snapshot, least_squares_settings(_TOLERANCE, MOST_ITERATIONS))


class Covariance:
    """That of the scores at one solved snapshot. Raises RuntimeError if it is singular."""

    def __init__(self, problem: Problem, at: Solution, values: Floats, sigmas: Floats) -> None:
        self._problem, self._given = problem, (at, values, sigmas, _NO_LIMITS, _NO_LIMITS)
        self._solution, self._first = at, (first := self._linearize())
        self.score_variances = first.score_variances()[: len(sigmas)]
        self.estimate_variances = first.estimate_variances()
        self._idle = [DisturbanceCovariance(first)]

    def _linearize(self) -> Linearized:
        return self._problem.spare_core(whole=True).linearize(*self._given)

    def terminal_currents(self) -> tuple[Floats, Floats]:
        """The square of each one's magnitude, and the variance of that magnitude."""
        squares = np.abs(self._solution.terminal_currents()) ** 2
        return squares, self._first.terminal_current_variances().real

    def powers(self) -> tuple[Complexes, Complexes]:
        """Into the terminals, and into the load phases, which include the sources'."""
        return self._solution.terminal_powers(), self._solution.load_powers()

    def times(self, places: Ints, sizes: Complexes | Floats, rows: Ints) -> Complexes:
        """M d at the places `rows`, for the disturbances d of these sizes."""
        starts = np.array([0, len(places)])
        product: Complexes = self._idle[0].multiply(starts, places, sizes.astype(complex), rows)
        return np.ravel(product)

    def rows(self, places: Ints, directions: Complexes, columns: Ints) -> Complexes:
        """M at the places `columns`, for each unit disturbance. Threads may call it at once."""
        with self._borrowed() as own:
            return own.multiply(np.arange(len(places) + 1), places, directions, columns)

    def scores(self, errors: Floats, places: Ints) -> Singles:
        """M e at these places, for each row e of errors in the readings."""
        found = np.empty((len(errors), len(places)), np.complex64)

        def fill(start: int) -> None:
            span = slice(start, start + _ROWS_AT_ONCE)
            with self._borrowed() as own:
                own.multiply_errors(errors[span], places, found[span])

        list(mapped(fill, range(0, len(errors), _ROWS_AT_ONCE)))
        return found

    @contextmanager
    def _borrowed(self) -> Iterator[DisturbanceCovariance]:
        """One that no other thread is using."""
        try:
            own = self._idle.pop()
        except IndexError:
            own = DisturbanceCovariance(self._linearize())
        try:
            yield own
        finally:
            self._idle.append(own)
