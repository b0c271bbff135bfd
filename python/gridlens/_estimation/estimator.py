"""Weighted least squares: one snapshot, or many on the same analysis."""

import warnings
from copy import deepcopy
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from gridlens import _core
from gridlens._arrays import Floats
from gridlens._engine.core_input import make_options
from gridlens._engine.devices import Selection
from gridlens._engine.problem import Formulation, Problem, Snapshot
from gridlens._engine.snapshots import Snapshots
from gridlens._engine.switching import Switching
from gridlens._engine.unknowns import unknowns_of
from gridlens._errors import ConvergenceError, GridlensWarning, InputError, NotObservableError
from gridlens._estimation import batching, pickling
from gridlens._estimation.batch import Batch
from gridlens._estimation.decoupled import base_angle, fit_decoupled, require_suited
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.limits import Barrier, configure, relax, require_consistent
from gridlens._estimation.partial import Completion, PartialFit
from gridlens._estimation.result import Result
from gridlens._estimation.taps.stages import Stages
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.breakers import Contact
from gridlens._network.network import Network, circuit_of

_LOSSES = {"wls": _core.Loss.squares, "lav": _core.Loss.absolute, "huber": _core.Loss.huber}
_LOSSES["decoupled"] = _core.Loss.squares

_USUAL_BARRIER = Barrier()


class EstimatorOptions(TypedDict, total=False):
    method: Literal["wls", "decoupled", "lav", "huber"]
    base_angle_deg: float | None
    huber_threshold: float
    limits: Literal["centred", "exact"]
    relax_limits: bool
    barrier: Barrier
    state: Literal["voltages", "currents"]
    status_sigma: float | None
    taps: Selection
    capacitors: Selection
    set_points: bool
    tolerance: float
    max_iterations: int | None


_OPTION_NAMES = {"unobservable", *EstimatorOptions.__annotations__}


class Estimator:
    """A network and a measurement table, analysed once for any number of solves.

    The table fixes what is metered, how well, and which powers have limits. Later edits to the
    network or the table do not reach the estimator.

    With limits, `limits="centred"` keeps the barrier as a prior and `"exact"` finds the bounded
    optimum; `relax_limits` widens active limits while the readings demand it. `state="currents"`
    solves for branch currents beside voltages, with the same answer. A solve stops when no voltage
    moves by `tolerance` per unit in a step, and gives up after 50 iterations, or 200 for the exact
    optimum and the robust methods: least absolute value ("lav"), and Huber's loss, which is
    squared up to `huber_threshold` sigmas and linear beyond.

    The "decoupled" method solves for angles and magnitudes by turns, on two constant matrices, in
    up to 200 iterations. `base_angle_deg` is the angle of its complex base, chosen by default.

    A switch's status is an exact constraint, or with a `status_sigma` in per unit a
    pseudo-measurement. Either way, `closed` rows change it with no new analysis.

    `taps` and `capacitors` are "hold", "estimate", or a list of the elements to estimate. With
    `set_points`, a regulator is taken to be within its band unless the readings say otherwise.

    With `unobservable="mark"`, readings that determine only part of the network give that part,
    with NaN for the rest, and the result's `buses` has an `observable` column.
    """

    def __init__(
        self,
        network: Network,
        measurements: Measurements | Table,
        *,
        method: Literal["wls", "decoupled", "lav", "huber"] = "wls",
        base_angle_deg: float | None = None,
        huber_threshold: float = 1.5,
        limits: Literal["centred", "exact"] = "centred",
        relax_limits: bool = False,
        barrier: Barrier = _USUAL_BARRIER,
        state: Literal["voltages", "currents"] = "voltages",
        status_sigma: float | None = None,
        taps: Selection = "hold",
        capacitors: Selection = "hold",
        set_points: bool = False,
        unobservable: Literal["raise", "mark"] = "raise",
        tolerance: float = 1e-8,
        max_iterations: int | None = None,
    ) -> None:
        self._given = {name: value for name, value in locals().items() if name in _OPTION_NAMES}
        if not isinstance(method, str) or method not in _LOSSES:
            raise InputError(f"method must be 'wls', 'decoupled', 'lav' or 'huber', not {method!r}")
        if not (isinstance(huber_threshold, int | float) and 0 < huber_threshold < np.inf):
            raise InputError(f"huber_threshold must be positive, not {huber_threshold!r}")
        if state not in ("voltages", "currents"):
            raise InputError(f"state must be 'voltages' or 'currents', not {state!r}")
        if unobservable not in ("raise", "mark"):
            raise InputError(f"unobservable must be 'raise' or 'mark', not {unobservable!r}")
        if status_sigma is not None and not (
            isinstance(status_sigma, int | float) and 0 <= status_sigma <= 0.1
        ):
            raise InputError(f"status_sigma must be from 0 to 0.1 pu, not {status_sigma!r}")
        if max_iterations is None:
            max_iterations = 200 if limits == "exact" or method != "wls" else 50
        self._options = {
            name: make_options(tolerance, max_iterations) for name in ("flat", "previous", "given")
        }
        for name, options in self._options.items():
            options.start = getattr(_core.Start, name)
            configure(options, limits, barrier)
            options.loss, options.huber_threshold = _LOSSES[method], huber_threshold
            options.decoupled = method == "decoupled"
            options.base_angle = base_angle(method, base_angle_deg)
        self._relaxing = bool(relax_limits)
        self._completion = Completion() if unobservable == "mark" else None
        self._circuit = circuit_of(network)
        self._table = table = table_for(network, measurements)
        _require_one_snapshot(table)
        unknowns = unknowns_of(self._circuit, table, taps, capacitors, set_points)
        self._stages = Stages(unknowns, least_squares=method == "wls") if unknowns else None
        self._given |= unknowns.options if unknowns else {}
        formulation = Formulation(state == "currents", status_sigma, unknowns)
        self._switching = Switching(
            unknowns.circuit if unknowns else self._circuit, table, formulation
        )
        if method == "decoupled":
            require_suited(self._circuit, table, unobservable)
            if unknowns:
                raise InputError(
                    "the decoupled method cannot estimate taps or capacitors; use 'wls'"
                )
        self._binding = self._switching.binding
        unread = self._problem_for(table.value).binding.settings
        self._snapshots = Snapshots(table, self._binding.settings, unread)

    def solve(
        self,
        values: ArrayLike | None = None,
        *,
        sigmas: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        start: Literal["flat", "previous"] = "flat",
    ) -> Result:
        """Estimate from `values`, in the table's order and units; NaN is a missing reading.

        Each column defaults to the table's. The flat start uses nothing from an earlier solve.
        Raises NotObservableError or ConvergenceError, and issues a GridlensWarning if the result
        has `warnings`.
        """
        fit = self._fit(values, sigmas, start, lower, upper, marking=True)
        if fit.doubtful:
            text = "this estimate is doubtful: see the result's `warnings`"
            warnings.warn(text, GridlensWarning, stacklevel=2)
        return self._result(fit)

    def solve_batch(
        self,
        values: ArrayLike,
        *,
        sigmas: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        threads: int | None = None,
    ) -> Batch:
        """Estimate a snapshot from each row of `values`, on `threads` or else on every core.

        The other columns have a row for each snapshot, or one for all. A snapshot that fails is
        marked, and `solve` on its row says more. Issues a GridlensWarning if any is doubtful.
        """
        rows = batching.read_rows(len(self._table), values, sigmas, lower, upper)
        batch = batching.solve_batch(self, rows, batching.thread_count(threads))
        if doubts := np.count_nonzero(batch.doubtful):
            text = f"{doubts} of {len(batch)} estimates are doubtful: see the batch's `doubtful`"
            warnings.warn(text, GridlensWarning, stacklevel=2)
        return batch

    def copy(self) -> "Estimator":
        """One for another thread. It shares the analysis, and has its own memory and warm start."""
        other = object.__new__(type(self))
        shared = (self._binding, self._snapshots, self._options)
        other.__dict__ = deepcopy(self.__dict__, {id(item): item for item in shared})
        return other

    def __copy__(self) -> "Estimator":
        return self.copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Estimator":
        return self.copy()

    def __getstate__(self) -> dict[str, Any]:
        return pickling.pack(self._circuit.model, self._table, self._given)

    def __setstate__(self, state: dict[str, Any]) -> None:
        network, table, options = pickling.unpack(state)
        Estimator.__init__(self, network, table, **options)

    def _result(self, fit: EstimateFit) -> Result:
        flows = fit if isinstance(fit, PartialFit) else fit.solution
        return Result(fit.problem.circuit, flows, fit, marked=self._completion is not None)

    def _fit(
        self,
        values: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
        start: str = "flat",
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        marking: bool = False,
    ) -> EstimateFit:
        """Only a caller that is `marking` gets a PartialFit, whose problem has more rows."""
        if start not in ("flat", "previous"):
            raise InputError(f"start must be 'flat' or 'previous', not {start!r}")
        snapshot = self._snapshot(values, sigmas, lower, upper)
        problem = self._switching.problem_for(snapshot.values)
        if problem.breakers is not None and (fit := self._with_unknown(problem, snapshot, start)):
            return fit
        try:
            return self._solve(problem, snapshot, start)
        except NotObservableError:
            if not marking or self._completion is None:
                raise
        return self._completion.solve(problem, snapshot, self._solve)

    def _with_unknown(self, problem: Problem, snapshot: Snapshot, start: str) -> EstimateFit | None:
        """The fit with missing statuses left unknown, as far as the readings can do without."""
        assert problem.breakers is not None
        unknown = self._switching.unreported(snapshot.values)
        sides = problem.circuit.terminal_bus_node[problem.breakers.ends]
        while unknown.any():
            trial = problem.switched(np.where(unknown, Contact.UNKNOWN, problem.contact))
            try:
                return self._solve(trial, snapshot, start)
            except NotObservableError:
                blind = unknown & np.isin(sides, trial.criticality(snapshot).unseen_nodes).any(
                    axis=1
                )
            except ConvergenceError:
                blind = unknown
            unknown &= ~blind if blind.any() else False
        return None

    def _solve(self, problem: Problem, snapshot: Snapshot, start: str) -> EstimateFit:
        if self._stages is not None:
            return self._stages.run(problem, snapshot, start, self._solve_once)
        return self._solve_once(problem, snapshot, start)

    def _solve_once(self, problem: Problem, snapshot: Snapshot, start: str) -> EstimateFit:
        options = self._options[start]
        fit = (
            fit_decoupled(problem, snapshot, options)
            if options.decoupled
            else EstimateFit(problem, problem.solve(snapshot, options), snapshot, snapshot)
        )
        if fit.solution.status != _core.Status.converged:
            raise fit.error()
        if not len(problem.limited):
            return fit
        require_consistent(fit)
        return relax(fit, self._options["previous"]) if self._relaxing else fit

    def _snapshot(
        self,
        values: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> Snapshot:
        if self._stages is None:
            return self._snapshots.read(values, sigmas, lower, upper)
        sigmas = self._table.sigma if sigmas is None else sigmas
        return self._stages.prepared(self._snapshots.read(values, sigmas, lower, upper))

    def _problem_for(self, values: Floats) -> Problem:
        return self._switching.problem_for(values)


Estimator.__module__ = "gridlens"  # the name that its pickles keep


def _require_one_snapshot(table: Table) -> None:
    if table.time is not None and (times := len(np.unique(table.time))) > 1:
        raise InputError(
            f"the table holds {times} snapshots, and an estimate takes one; use track",
            file=table.file,
            column="time",
        )


def estimate(
    network: Network,
    measurements: Measurements,
    *,
    unobservable: Literal["raise", "mark"] = "raise",
    **options: Unpack[EstimatorOptions],
) -> Result:
    """Estimate the state of `network` from one snapshot of readings, with Estimator's options.

    Raises InputError, NotObservableError or ConvergenceError. Each of the result's `warnings` is
    also issued as a GridlensWarning.
    """
    estimator = Estimator(network, measurements, unobservable=unobservable, **options)
    result = estimator._result(estimator._fit(marking=True))
    for text in result.warnings:
        warnings.warn(text, GridlensWarning, stacklevel=2)
    return result
