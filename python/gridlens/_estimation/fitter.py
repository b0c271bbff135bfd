"""The one way from a table to a fit, which every kind of estimate takes."""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gridlens._arrays import Floats
from gridlens._engine.core import Status
from gridlens._engine.options import Options
from gridlens._engine.parameters import parameters_of
from gridlens._engine.problem import Formulation, Problem, Snapshot
from gridlens._engine.snapshots import Snapshots
from gridlens._engine.switching import Switching
from gridlens._errors import ConvergenceError, InputError, NotObservableError
from gridlens._estimation.decoupled import fit_decoupled, require_suited
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.partial import Completion
from gridlens._estimation.result import Result
from gridlens._estimation.taps.stages import Stages
from gridlens._estimation.taps.trial import Trial
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.breakers import Contact
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of


class Fitter:
    """A circuit and a table, analysed once. It fits any snapshot of the table's numbers.

    A shallow copy shares everything. A deep one shares the analysis, and has its own memory.
    """

    def __init__(self, circuit: Circuit, table: Table, options: Options) -> None:
        self.settings = {start: options.settings(start) for start in ("flat", "previous", "given")}
        table.require_one_snapshot(
            "the table holds {} snapshots, and an estimate takes one; use track"
        )
        parameters = parameters_of(
            circuit, table, options.taps, options.capacitors, options.set_points
        )
        self.circuit, self.table, self.parameters = circuit, table, parameters
        self.options = replace(options, **parameters.options) if parameters else options
        self.stages = Stages(parameters, options.method == "wls") if parameters else None
        self.completion = Completion() if options.unobservable == "mark" else None
        formulation = Formulation(options.state == "currents", options.status_sigma, parameters)
        compiled = parameters.circuit if parameters else circuit
        self.switching = Switching(compiled, table, formulation)
        self.flipped: tuple[int, ...] = ()  # breakers taken to be the reverse of their reports
        if options.method == "decoupled":
            require_suited(circuit, table, options.unobservable)
            if parameters:
                raise InputError(
                    "the decoupled method cannot estimate taps or capacitors; use 'wls'"
                )
        unread = self.problem_for(table.value).binding.settings
        self.snapshots = Snapshots(table, self.switching.binding.settings, unread)

    def __deepcopy__(self, memo: object) -> "Fitter":
        other, own = copy(self), (self.switching, self.stages, self.completion)
        shared = {id(item): item for item in (self.switching.binding, self.parameters)}
        other.switching, other.stages, other.completion = deepcopy(own, shared)
        return other

    def snapshot(
        self,
        values: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> Snapshot:
        """Checks these numbers. Each column defaults to the table's."""
        if self.stages is None:
            return self.snapshots.read(values, sigmas, lower, upper)
        sigmas = self.table.sigma if sigmas is None else sigmas
        return self.stages.prepared(self.snapshots.read(values, sigmas, lower, upper))

    def problem_for(self, values: Floats) -> Problem:
        """The problem under the taps and switch statuses among `values`."""
        return self.switching.problem_for(values, self.flipped)

    def fit(
        self,
        values: ArrayLike | None = None,
        sigmas: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        start: str = "flat",
        *,
        marking: bool = False,
    ) -> EstimateFit:
        """Solves a snapshot. Only a caller that is `marking` may get a PartialFit."""
        if start not in ("flat", "previous"):
            raise InputError(f"start must be 'flat' or 'previous', not {start!r}")
        snapshot = self.snapshot(values, sigmas, lower, upper)
        problem = self.problem_for(snapshot.values)
        if problem.breakers is not None and (fit := self._with_unknown(problem, snapshot, start)):
            return fit
        try:
            return self._solve(problem, snapshot, start)
        except NotObservableError:
            if not marking or self.completion is None:
                raise
        return self.completion.solve(problem, snapshot, self._solve)

    def result(self, fit: EstimateFit) -> Result:
        return Result(fit, marked=self.completion is not None)

    def trial(self, problem: Problem, snapshot: Snapshot) -> Trial:
        """The solves of one snapshot with its parameters held or freed, from a flat start."""
        assert self.stages is not None
        return self.stages.trial(problem, snapshot, "flat", self._solve_once)

    def _with_unknown(self, problem: Problem, snapshot: Snapshot, start: str) -> EstimateFit | None:
        """The fit with missing statuses left unknown, as far as the readings can do without."""
        assert problem.breakers is not None
        unknown = self.switching.unreported(snapshot.values)
        sides = problem.circuit.terminal_bus_node[problem.breakers.terminals]
        while unknown.any():
            trial = problem.switched(np.where(unknown, Contact.UNKNOWN, problem.contact))
            try:
                return self._solve(trial, snapshot, start)
            except NotObservableError:
                unseen = trial.criticality(snapshot).unseen_nodes
                unobservable = unknown & np.isin(sides, unseen).any(axis=1)
            except ConvergenceError:
                unobservable = unknown
            unknown &= ~unobservable if unobservable.any() else False
        return None

    def _solve(self, problem: Problem, snapshot: Snapshot, start: str) -> EstimateFit:
        if self.stages is not None:
            return self.stages.run(problem, snapshot, start, self._solve_once)
        return self._solve_once(problem, snapshot, start)

    def _solve_once(self, problem: Problem, snapshot: Snapshot, start: str) -> EstimateFit:
        settings = self.settings[start]
        fit = (
            fit_decoupled(problem, snapshot, settings)
            if settings.decoupled
            else EstimateFit(problem, problem.solve(snapshot, settings), snapshot, snapshot)
        )
        if fit.solution.status != Status.converged:
            raise fit.error()
        if self.options.relax_limits and len(lower := fit.solution.moved_lower()):
            fit.snapshot = replace(snapshot, lower=lower, upper=fit.solution.moved_upper())
        return fit


def fitter_for(network: Network, measurements: Measurements | Table, options: Options) -> Fitter:
    """Reads the arguments of a public function."""
    circuit = circuit_of(network)
    return Fitter(circuit, table_for(circuit, measurements), options)
