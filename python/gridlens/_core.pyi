"""The numerical core. Everything is in per unit, and numbered as in the arrays passed in."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Complexes, Flags, Floats, Ints

QUANTITIES: list[str]
PARTS: list[str]
PARAMETER_TYPES: list[str]
IDLE: float
LOOSE_SIGMA: float

def kernels() -> str: ...
def lane_kernels() -> str: ...

class Start:
    flat: ClassVar[Start]
    previous: ClassVar[Start]
    given: ClassVar[Start]

class Status:
    value: int
    converged: ClassVar[Status]
    not_observable: ClassVar[Status]
    iteration_limit: ClassVar[Status]
    breakdown: ClassVar[Status]
    contradiction: ClassVar[Status]
    conflict: ClassVar[Status]
    unsuited: ClassVar[Status]

class Loss:
    squares: ClassVar[Loss]
    absolute: ClassVar[Loss]
    huber: ClassVar[Loss]

class BarrierSettings:
    centred: bool
    held: float
    initial: float
    final: float
    centring: float
    initial_margin: float
    margin_shrink: float
    final_margin: float

class GaussNewtonSettings:
    refactor_above_unbalanced: float

class LimitSettings:
    check_conflicts: bool
    relax: bool
    false_alarm_rate: float

class SolverSettings:
    tolerance: float
    max_iterations: int
    start: Start
    assume_observable: bool
    given_is_near: bool
    loss: Loss
    huber_threshold: float
    barrier: BarrierSettings
    gauss_newton: GaussNewtonSettings
    limits: LimitSettings
    trace: bool
    verbose: bool
    decoupled: bool
    base_angle: float

class Solution:
    status: Status
    iterations: int
    factorizations: int
    seconds: float
    step: float
    objective: float
    degrees_of_freedom: int
    barely_determined: bool
    collapsed: bool
    base_angle: float
    unpaired: int
    ambiguous: bool
    unseen_nodes: list[int]
    misfit: float
    second_root: float
    second_root_node: int
    def ambiguous_ammeters(self) -> list[int]: ...
    def ammeter_turns(self) -> list[tuple[int, float]]: ...
    def active_limits(self) -> Ints: ...
    def moved_lower(self) -> Floats: ...
    def moved_upper(self) -> Floats: ...
    def log(self) -> NDArray[np.void]: ...
    def rest_of_state(self, nodes: int, /) -> Complexes: ...
    def node_voltages(self) -> Complexes: ...
    def node_powers(self) -> Complexes: ...
    def terminal_currents(self) -> Complexes: ...
    def terminal_powers(self) -> Complexes: ...
    def load_powers(self) -> Complexes: ...
    def filled_load_powers(self) -> Complexes: ...
    def readings(self) -> Floats: ...

class Linearized:
    def scores(self) -> Floats: ...
    def score_variances(self) -> Floats: ...
    def estimate_variances(self) -> Floats: ...
    def status_covariances(self) -> Floats: ...
    def score_column(self, row: int, /) -> Floats: ...
    def respond(
        self,
        changes: Floats | None = None,
        voltage_weights: Complexes | None = None,
        reading_weights: Floats | None = None,
    ) -> tuple[Complexes, Floats, Floats]:
        """The change of the node voltages, the readings' estimates and their scores."""
    def voltage_variances(self) -> Complexes: ...
    def terminal_power_variances(self) -> Complexes: ...
    def terminal_current_variances(self) -> Complexes: ...
    def load_power_variances(self) -> Complexes: ...
    def constraint_scores(self) -> Complexes: ...

class ModelSensitivity:
    def __init__(self, at: Linearized, parameters: object, /) -> None: ...
    def scores(self, direction: Floats | None, currents: Complexes | None, /) -> Floats: ...
    def gradient(self, weights: Floats, /) -> tuple[Floats, Complexes]:
        """By parameter, and by the current drawn from each node."""
    def flows(self, direction: Floats, /) -> tuple[Complexes, Complexes, Complexes]:
        """The change of the node voltages, terminal currents and load powers."""

class SeriesScores:
    def __init__(
        self, like: Estimator, parameters: object, snapshots: int, wanted: object, tables: object, /
    ) -> None: ...

class DisturbanceCovariance:
    def __init__(self, at: Linearized, /) -> None: ...
    def multiply(self, starts: Ints, places: Ints, sizes: Complexes, rows: Ints, /) -> Complexes:
        """A row for each run of disturbances, and a column for each place in `rows`."""
    def multiply_errors(self, errors: Floats, rows: Ints, out: NDArray[np.complex64], /) -> None:
        """The same for each row of errors in the readings."""

class Criticality:
    unseen_nodes: list[int]
    degrees_of_freedom: int
    def undetermined_nodes(self) -> Ints: ...
    def undetermined_terminals(self) -> Ints: ...
    def undetermined_loads(self) -> Ints: ...
    def undetermined_readings(self) -> Ints: ...
    def critical_set(self) -> Ints: ...
    def pseudo_nodes(self) -> Ints: ...
    def pseudo_kinds(self) -> Ints: ...

class Topology:
    def __init__(self, of: Estimator, statuses: object, /) -> None: ...

class BatchSolver:
    def __init__(self) -> None: ...
    def solve(
        self,
        like: Estimator,
        values: Floats,
        sigmas: Floats | None,
        lower: Floats,
        upper: Floats,
        settings: SolverSettings,
        threads: int,
        voltages: Complexes,
        scores: SeriesScores | None,
        /,
    ) -> NDArray[np.void]:
        """Fills `voltages`, and returns a record a snapshot. One row may stand for all."""

class Estimator:
    is_reduced: bool
    def __init__(self, circuit: object, readings: object) -> None: ...
    def copy(self) -> Estimator: ...
    def changed(self, change: object, /) -> Estimator: ...
    def set_topology(self, topology: Topology, /) -> None: ...
    def solve(
        self,
        values: Floats,
        sigmas: Floats | None,
        settings: SolverSettings,
        lower: Floats | None = None,
        upper: Floats | None = None,
    ) -> Solution: ...
    def linearize(
        self, at: Solution, values: Floats, sigmas: Floats | None, lower: Floats, upper: Floats, /
    ) -> Linearized: ...
    def restore(
        self,
        voltages: Complexes,
        rest: Complexes,
        turns: list[tuple[int, float]],
        values: Floats,
        sigmas: Floats | None,
        lower: Floats,
        upper: Floats,
        /,
    ) -> Solution: ...
    def criticality(
        self, values: Floats, sigmas: Floats | None, lower: Floats, upper: Floats, /
    ) -> Criticality: ...
    def set_start(self, voltages: Complexes) -> None: ...
    def start_near(self, known: object, /) -> None: ...

def find_sensitivities(
    solved: Estimator, controls: object, responses: object, matrix: Floats, /
) -> bool:
    """Fills `matrix` with a row for each control. False if the Jacobian is singular."""

def household_variance(mean: Floats, /) -> Floats: ...

class Gaps:
    """Each has a row for P and a row for Q."""

    metered: Flags
    unmetered: Flags
    headed: Flags
    group: Ints
    pool: Ints

class Ratings:
    def __init__(self, injections: object, coverage: object, /) -> None: ...
    def gaps(self, snapshot: object, /) -> Gaps: ...
    def metered_level(self, snapshot: object, /) -> Floats: ...

class Guess:
    gaps: Gaps
    def __init__(
        self,
        ratings: Ratings,
        snapshot: object,
        memory: Floats,
        forecast: Floats | None,
        spread: float,
        /,
    ) -> None: ...
    def scaled_limits(self) -> tuple[Floats, Floats]: ...
    def limits_about_previous(self) -> tuple[Floats, Floats]: ...
    def remembered(self, solution: Solution, /) -> list[Floats]: ...

_FilterState = tuple[Floats, Floats, Floats]

class Tracker:
    def __init__(self, like: Estimator, ratings: Ratings, sources: object, /) -> None: ...
    def aid(
        self,
        state: object,
        guess: Guess,
        snapshot: object,
        alone: Solution,
        settings: SolverSettings,
        /,
    ) -> tuple[_FilterState, Floats, Floats, Floats, Solution | None, bool, bool]: ...
    def scale(
        self,
        guess: Guess,
        estimator: Estimator,
        snapshot: object,
        settings: SolverSettings,
        carried: Callable[[Floats, Flags], Floats | None],
        /,
    ) -> None: ...
    def track(
        self,
        estimator: Estimator,
        memory: Floats,
        snapshots: object,
        forecasts: Floats | None,
        tables: object,
        settings: object,
        carried: Callable[[Floats, Flags], Floats | None],
        state: object,
        times: Floats,
        /,
    ) -> tuple[
        NDArray[np.void],
        Complexes,
        list[Floats],
        tuple[Guess, Solution, bool] | None,
        _FilterState | None,
    ]: ...

def blank_filter_state(source_phases: int, injections: int, /) -> _FilterState: ...
def advanced_filter_state(state: object, time: float, /) -> _FilterState: ...
def is_strained(
    solution: Solution, estimates: Floats, snapshot: object, freedom: int, threshold: float, /
) -> bool: ...
def normalizing_factors(statistics: Linearized, values: Floats, sigmas: Floats, /) -> Floats: ...
