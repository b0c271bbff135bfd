"""Gives a snapshot's unmetered powers limits about their ratings, for any kind of estimate."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from gridlens._arrays import Floats
from gridlens._engine.core import Solution, Status
from gridlens._engine.options import least_squares_settings
from gridlens._engine.problem import Problem, Snapshot, SpareSolver
from gridlens._estimation.unmetered.coverage import Coverage, Numbers
from gridlens._estimation.unmetered.injections import Injections
from gridlens._estimation.unmetered.memory import Memory
from gridlens._estimation.unmetered.rules import Guess
from gridlens._estimation.unmetered.services import Services, sags
from gridlens._measurements.binding import bind
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

SPREAD = 0.3  # by default

_ROUGH = {start: least_squares_settings(1e-6, 30, start) for start in ("flat", "previous")}
_MOST_SCALINGS = 4


class Ratings:
    """The problem has a reading and a limit for every injection's P and Q, after the table's.

    The readings hold the guesses of the first, rough solves, and are missing in the estimate.
    """

    def __init__(self, circuit: Circuit, table: Table) -> None:
        self.injections = Injections(circuit, bind(circuit, table).declared)
        self._limited = table.limited
        self.topologies: WeakKeyDictionary[Problem, tuple[Coverage, SpareSolver]]
        self.topologies = WeakKeyDictionary()

    def __deepcopy__(self, memo: object) -> "Ratings":
        other = copy(self)
        other.topologies = WeakKeyDictionary()
        return other

    def guess(
        self,
        problem: Problem,
        snapshot: Snapshot,
        memory: Memory | None = None,
        forecast: Floats | None = None,
        spread: float = SPREAD,
    ) -> Guess:
        """The unmetered powers, before any solve."""
        count, (coverage, _) = self.injections.count, self._topology(problem)
        limits = np.full((2, len(snapshot.values)), np.nan)
        limits[:, self._limited] = snapshot.lower, snapshot.upper
        numbers = Numbers(np.where(snapshot.sigmas == np.inf, np.nan, snapshot.values), *limits)
        forecast = np.full((2, count), np.nan) if forecast is None else forecast
        return Guess(
            self.injections, coverage, numbers, memory or Memory.blank(count), forecast, spread
        )

    def scale(
        self,
        guess: Guess,
        problem: Problem,
        snapshot: Snapshot,
        loosen: Callable[[Problem, Snapshot], Snapshot],
        warm: bool,
    ) -> None:
        """Scales the guess to the readings. `loosen` frees the taps that are to be estimated."""
        if np.isnan(guess.values).all():
            return
        solve, circuit = self._topology(problem)[1], problem.circuit
        guessed = np.append(guess.loads.any(axis=0), False)[self.injections.of_load]
        unlimited = np.full((2, 2, self.injections.count), np.nan)
        loose = loosen(problem, self.limited(snapshot, *unlimited))
        services = None
        for again in range(_MOST_SCALINGS):
            rough = replace(loose, guesses=np.reshape([guess.values, guess.sigmas], (2, -1)))
            solution = solve(rough, _ROUGH["previous" if warm or again else "flat"])
            solved = solution.status == Status.converged
            far = solved and guess.scale_to(self.powers(solution, rough))
            if not services and (not solved or sags(circuit, solution.node_voltages(), guessed)):
                services, far = Services(circuit, self.injections), True
            # With no power flow the guess stands, and the solve that follows says what is wrong.
            if (services and not guess.carry(services)) or not far:
                break

    def limited(self, snapshot: Snapshot, lower: Floats, upper: Floats) -> Snapshot:
        """The table's snapshot, with these limits on the injections."""
        return replace(
            snapshot,
            lower=np.append(snapshot.lower, lower),
            upper=np.append(snapshot.upper, upper),
            guesses=np.full((2, lower.size), np.inf) * [[np.nan], [1]],
        )

    def powers(self, solution: Solution, snapshot: Snapshot) -> Floats:
        """The estimate of each injection's P and Q."""
        last, count = snapshot.first_limit, self.injections.count
        return solution.readings()[last - 2 * count : last].reshape(2, count)

    def _topology(self, problem: Problem) -> tuple[Coverage, SpareSolver]:
        if problem not in self.topologies:
            self.topologies[problem] = Coverage(problem, self.injections), problem.spare_solver()
        return self.topologies[problem]
