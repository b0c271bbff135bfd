"""The core's guesses of unmetered powers, and its loop over a series of snapshots."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._core import (
    IDLE,
    Gaps,
    Guess,
    Ratings,
    Solution,
    SolverSettings,
    Tracker,
    household_variance,
    is_strained,
    normalizing_factors,
)
from gridlens._engine.problem import Problem, Snapshot

__all__ = [
    "IDLE",
    "Carried",
    "Coverage",
    "Gaps",
    "Guess",
    "Ratings",
    "Run",
    "RunSettings",
    "RunTables",
    "Scaler",
    "household_variance",
    "is_strained",
    "normalizing_factors",
]

Carried = Callable[[Floats, Flags], Floats | None]
"""The share of each P and Q asked for that is drawn, given which injections are guessed loads."""


@dataclass(frozen=True)
class Coverage:
    """The fields of the core's `Coverage`, and its ratings' `services`."""

    node_count: int
    live: Flags
    island: Ints
    phase_group: Ints
    part: Ints
    is_p_or_q: Flags
    to_kw: Floats
    rated: Floats
    row_island: Ints
    limited: Ints
    share_row: Ints
    share_injection: Ints
    share_is_whole: Flags
    lone_row: Ints
    lone_node: Ints
    at_node: Ints
    at_injection: Ints
    flow_row: Ints
    flow_group: Ints
    services: Ints  # a row for each: its injection and its two nodes
    lowest_voltages: Floats


@dataclass(frozen=True)
class RunTables:
    """Room for a row a snapshot. The limits are the table's and then those from ratings."""

    voltage: Complexes
    node_powers: Complexes
    load_powers: Complexes
    estimates: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Run:
    """The first snapshots of a series, as far as they had nothing to report."""

    summaries: NDArray[np.void]
    rest_of_state: Complexes
    memory: list[Floats]
    unusual: tuple[Guess, Solution, bool] | None
    """The next one, which is solved but not remembered, and whether it asked what is carried."""


@dataclass(frozen=True)
class RunSettings:
    solver: SolverSettings
    spread: float
    threshold: float  # the normalized residual from which a reading is suspected
    threads: int


class Scaler:
    """Scales guesses on one problem. Its rough solves have a warm start of their own."""

    def __init__(self, problem: Problem, ratings: Ratings) -> None:
        with problem.core_in_use() as core:
            self.ratings, self._tracker = ratings, Tracker(core, ratings)

    def scale(
        self,
        guess: Guess,
        problem: Problem,
        snapshot: Snapshot,
        settings: SolverSettings,
        carried: Carried,
    ) -> None:
        """The snapshot has no guesses yet. `settings` are those of the estimate that follows."""
        numbers = Snapshot(*snapshot.for_core(), snapshot.lower, snapshot.upper)
        with problem.core_in_use() as core:
            self._tracker.scale(guess, core, numbers, settings, carried)

    def track(
        self,
        problem: Problem,
        memory: Floats,
        snapshots: Snapshot,
        forecasts: Floats | None,
        tables: RunTables,
        settings: RunSettings,
        carried: Carried,
    ) -> Run:
        """Each array of `snapshots` has a row for each. The last solve must have been sound."""
        with problem.core_in_use() as core:
            arguments = memory, snapshots, forecasts, tables, settings, carried
            return Run(*self._tracker.track(core, *arguments))
