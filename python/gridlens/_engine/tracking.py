"""The core's guesses of unmetered powers, and its loop over a series of snapshots."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._core import (
    IDLE,
    LOOSE_SIGMA,
    Gaps,
    Guess,
    Ratings,
    Solution,
    SolverSettings,
    Tracker,
    advanced_filter_state,
    blank_filter_state,
    household_variance,
    is_strained,
    normalizing_factors,
)
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.sources import Sources

__all__ = [
    "IDLE",
    "LOOSE_SIGMA",
    "Carried",
    "Coverage",
    "FilterState",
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
class FilterState:
    """What a forecasting-aided estimate carries, as the numbers of the core's `FilterState`."""

    clock: Floats
    sources: Floats  # a row for each phase
    powers: Floats  # by P or Q, and then a row for each injection

    @classmethod
    def blank(cls, source_phases: int, injections: int) -> "FilterState":
        return cls(*blank_filter_state(source_phases, injections))

    @property
    def source_voltages(self) -> Floats:
        """At each source phase's bus, a row of magnitudes and one of angles from the first."""
        return self.sources[:, :2].T

    def advanced(self, time: float) -> "FilterState":
        """At the next snapshot, whose time may be NaN."""
        return FilterState(*advanced_filter_state(self, time))

    def moved(self, places: Ints, injections: int) -> "FilterState":
        """The same for more injections, among which the old ones have these places."""
        powers = FilterState.blank(0, injections).powers
        powers[:, places] = self.powers
        return replace(self, powers=powers)


@dataclass(frozen=True)
class AidedEstimate:
    """As the core's."""

    state: FilterState
    snapshot: Snapshot
    solution: Solution | None
    sources_stale: bool
    level_stale: bool


@dataclass(frozen=True)
class RunTables:
    """Room for a row a snapshot. The limits are the table's and then those from ratings."""

    voltage: Complexes
    node_powers: Complexes
    load_powers: Complexes
    estimates: Floats
    lower: Floats
    upper: Floats
    priors: Floats  # values and sigmas, of the sources and then the powers. Empty if none.


@dataclass(frozen=True)
class Run:
    """The first snapshots of a series, as far as they had nothing to report."""

    summaries: NDArray[np.void]
    rest_of_state: Complexes
    memory: list[Floats]
    unusual: tuple[Guess, Solution, bool] | None
    """The next one, which is solved but not remembered, and whether it asked what is carried."""
    filter_state: FilterState | None


@dataclass(frozen=True)
class RunSettings:
    solver: SolverSettings
    spread: float
    threshold: float  # the normalized residual from which a reading is suspected
    threads: int


class Scaler:
    """Scales guesses on one problem. Its rough solves have a warm start of their own."""

    def __init__(self, problem: Problem, ratings: Ratings) -> None:
        sources = Sources.of(problem.circuit) if problem.formulation.source_priors else None
        with problem.core_in_use() as core:
            self.ratings, self._tracker = ratings, Tracker(core, ratings, sources)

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

    def aid(
        self,
        state: FilterState,
        guess: Guess,
        snapshot: Snapshot,
        alone: Solution,
        settings: SolverSettings,
    ) -> AidedEstimate:
        """The forecasting-aided estimate, from the snapshot's sound solution without priors."""
        numbers = Snapshot(*snapshot.for_core(), snapshot.lower, snapshot.upper)
        after, readings, lower, upper, solution, *stale = self._tracker.aid(
            state, guess, numbers, alone, settings
        )
        own = replace(snapshot, lower=lower, upper=upper)
        own = own.with_priors(readings[:, len(snapshot.values) :], state.source_voltages.size)
        return AidedEstimate(FilterState(*after), own, solution, *stale)

    def track(
        self,
        problem: Problem,
        memory: Floats,
        snapshots: Snapshot,
        forecasts: Floats | None,
        tables: RunTables,
        settings: RunSettings,
        carried: Carried,
        state: FilterState | None,
        times: Floats,
    ) -> Run:
        """Each array of `snapshots` has a row for each. The last solve must have been sound."""
        with problem.core_in_use() as core:
            arguments = memory, snapshots, forecasts, tables, settings, carried, state, times
            summaries, rest, fields, unusual, after = self._tracker.track(core, *arguments)
        return Run(summaries, rest, fields, unusual, after and FilterState(*after))
