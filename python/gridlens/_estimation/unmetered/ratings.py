"""Gives a snapshot's unmetered powers limits about their ratings, for any kind of estimate."""

from copy import copy
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from gridlens._arrays import Floats
from gridlens._engine.core import SolverSettings
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.tracking import Guess, Scaler
from gridlens._estimation.unmetered.coverage import ratings_for
from gridlens._estimation.unmetered.injections import Injections
from gridlens._estimation.unmetered.memory import Memory
from gridlens._estimation.unmetered.services import Services
from gridlens._measurements.binding import bind
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

SPREAD = 0.3  # by default


class Ratings:
    """The problem has a reading and a limit for every injection's P and Q, after the table's.

    The readings hold the guesses of the first, rough solves, and are missing in the estimate.
    """

    def __init__(self, circuit: Circuit, table: Table) -> None:
        self.injections = Injections(circuit, bind(circuit, table).declared)
        self.no_guesses = np.full((2, 2 * self.injections.count), np.inf) * [[np.nan], [1]]
        self.scalers: WeakKeyDictionary[Problem, Scaler] = WeakKeyDictionary()

    def __deepcopy__(self, memo: object) -> "Ratings":
        other = copy(self)
        other.scalers = WeakKeyDictionary()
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
        fields = (memory or Memory.blank(self.injections.count)).stacked()
        return Guess(self.scaler(problem).ratings, snapshot, fields, forecast, spread)

    def scale(
        self, guess: Guess, problem: Problem, snapshot: Snapshot, settings: SolverSettings
    ) -> tuple[str, ...]:
        """Scales the guess to the readings, for an estimate with `settings`. Gives any warnings."""
        services = Services(problem.circuit, self.injections)
        self.scaler(problem).scale(guess, problem, snapshot, settings, services.carried)
        return services.doubts

    def limited(self, snapshot: Snapshot, lower: Floats, upper: Floats) -> Snapshot:
        """The table's snapshot, with these limits on the injections."""
        return replace(
            snapshot,
            lower=np.append(snapshot.lower, lower),
            upper=np.append(snapshot.upper, upper),
            guesses=self.no_guesses,
        )

    def scaler(self, problem: Problem) -> Scaler:
        if problem not in self.scalers:
            self.scalers[problem] = Scaler(problem, ratings_for(problem, self.injections))
        return self.scalers[problem]
