"""The one way from a table to a fit, which every kind of estimate takes."""

from copy import copy, deepcopy
from dataclasses import replace

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._engine.core import Solution, Status
from gridlens._engine.options import Options
from gridlens._engine.parameters import parameters_of
from gridlens._engine.problem import Formulation, KnownState, Problem, Snapshot
from gridlens._engine.snapshots import Snapshots
from gridlens._engine.switching import Switching
from gridlens._engine.tracking import Guess
from gridlens._errors import ConvergenceError, GridlensError, InputError, NotObservableError
from gridlens._estimation.decoupled import fit_decoupled, require_suited
from gridlens._estimation.fit import EstimateFit, describe_rows
from gridlens._estimation.moved_limits import review
from gridlens._estimation.partial import Completion
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.starts import known_state
from gridlens._estimation.taps.stages import Stages
from gridlens._estimation.taps.trial import Trial
from gridlens._estimation.units.search import add_cause
from gridlens._estimation.unmetered.ratings import Ratings
from gridlens._measurements.given_numbers import Numbers
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.breakers import Contact
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of

Start = str | KnownState


class Fitter:
    """A circuit and a table, analysed once. It fits any snapshot of the table's numbers.

    A shallow copy shares everything. A deep one shares the analysis, and has its own memory.
    """

    def __init__(
        self, circuit: Circuit, table: Table, options: Options, *, source_priors: bool = False
    ) -> None:
        self.settings = {start: options.settings(start) for start in ("flat", "previous", "given")}
        self._plain = options.plain_settings()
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
        self.ratings = Ratings(circuit, table) if options.unmetered == "ratings" else None
        unmetered = self.ratings.injections.table() if self.ratings else None
        currents = options.state == "currents"
        formulation = Formulation(currents, options.status_sigma, parameters, unmetered)
        formulation = replace(
            formulation, inputs=(circuit, table, self.options), source_priors=source_priors
        )
        self.source_priors = source_priors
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
        other, own = copy(self), (self.switching, self.stages, self.completion, self.ratings)
        shared = {id(item): item for item in (self.switching.binding, self.parameters)}
        other.switching, other.stages, other.completion, other.ratings = deepcopy(own, shared)
        return other

    def read(
        self,
        values: Numbers | None = None,
        sigmas: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
    ) -> Snapshot:
        """Checks these numbers. Each column defaults to the table's."""
        if sigmas is None and (self.stages or self.ratings):  # the core takes more than the table
            sigmas = self.table.sigma
        snapshot = self.snapshots.read(values, sigmas, lower, upper)
        return snapshot if self.stages is None else self.stages.prepared(snapshot)

    def snapshot(self, values: Numbers | None = None, sigmas: Numbers | None = None) -> Snapshot:
        """What `fit` would solve: these numbers, and any limits that come from ratings."""
        return self._rated(self.read(values, sigmas), "flat")[0]

    def problem_for(self, values: Floats) -> Problem:
        """The problem under the taps and switch statuses among `values`."""
        return self.switching.problem_for(values, self.flipped)

    def fit(
        self,
        values: Numbers | None = None,
        sigmas: Numbers | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        start: str | Result = "flat",
        *,
        marking: bool = False,
        explained: bool = False,
    ) -> EstimateFit:
        """Solves a snapshot. Only a caller that is `marking` may get a PartialFit.

        An error that is to be `explained` names any wrong unit or sign, which takes more solves.
        """
        earlier = None
        if isinstance(start, Result):  # limits from ratings are still those of a flat start
            earlier, start = fit_of(start), "flat"
        elif not (isinstance(start, str) and start in ("flat", "previous")):
            shown = repr(start) if isinstance(start, str) else type(start).__name__
            raise InputError(f"start must be 'flat' or 'previous', or a result, not {shown}")
        snapshot, doubts = self._rated(self.read(values, sigmas, lower, upper), start)
        known = earlier and known_state(earlier, self.problem_for(snapshot.values).circuit)
        try:
            fit = self.fit_snapshot(snapshot, known or start, marking=marking)
        except GridlensError as error:
            if explained:
                add_cause(error, self.problem_for(snapshot.values), snapshot)
            raise
        if len(self.snapshots.settings):
            doubts += lost_warnings(self.table, self.switching.lost(snapshot.values, fit.problem))
        fit.doubts += doubts
        return fit

    def fit_snapshot(
        self,
        snapshot: Snapshot,
        start: Start,
        *,
        marking: bool = False,
        prior: Snapshot | None = None,
    ) -> EstimateFit:
        """Solves a snapshot that has all its limits. `prior` has any others to judge it by."""
        return self._reviewed(self._fit_observable(snapshot, start, marking), prior)

    def fit_solved(self, problem: Problem, snapshot: Snapshot, solution: Solution) -> EstimateFit:
        """The same from the core's solution, if no tap is estimated and no status is unknown."""
        return self._reviewed(self._checked(EstimateFit(problem, solution, snapshot, snapshot)))

    def scale(self, guess: Guess, snapshot: Snapshot, start: str) -> tuple[str, ...]:
        """Scales a guess to the readings of a snapshot that was `read`. Gives any warnings."""
        assert self.ratings is not None
        problem = self.problem_for(snapshot.values)
        loose = self._loosened(problem, snapshot)
        return self.ratings.scale(guess, problem, loose, self.settings[start])

    def result(self, fit: EstimateFit) -> Result:
        return Result(fit, marked=self.completion is not None)

    def trial(self, problem: Problem, snapshot: Snapshot) -> Trial:
        """The solves of one snapshot with its parameters held or freed, from a flat start."""
        assert self.stages is not None
        return self.stages.trial(problem, snapshot, "flat", self._solve_once)

    def _rated(self, snapshot: Snapshot, start: str) -> tuple[Snapshot, tuple[str, ...]]:
        """The snapshot with any limits that come from ratings, and the warnings about those."""
        if self.ratings is None:
            return snapshot, ()
        guess = self.ratings.guess(self.problem_for(snapshot.values), snapshot)
        doubts = self.scale(guess, snapshot, start)
        return self.ratings.limited(snapshot, *guess.scaled_limits()), doubts

    def _reviewed(self, fit: EstimateFit, prior: Snapshot | None = None) -> EstimateFit:
        if len(fit.given.lower) and (self.options.relax_limits or self.ratings):
            review(fit, prior)
        return fit

    def _loosened(self, problem: Problem, snapshot: Snapshot) -> Snapshot:
        if self.stages is None:
            return snapshot
        trial = self.trial(problem, snapshot)
        return trial.loose(trial.start[trial.free])

    def _fit_observable(self, snapshot: Snapshot, start: Start, marking: bool) -> EstimateFit:
        problem = self.problem_for(snapshot.values)
        if problem.breakers is not None and (fit := self._with_unknown(problem, snapshot, start)):
            return fit
        try:
            return self._solve(problem, snapshot, start)
        except NotObservableError:
            if not marking or self.completion is None:
                raise
        return self.completion.solve(problem, snapshot, self._solve)

    def _with_unknown(
        self, problem: Problem, snapshot: Snapshot, start: Start
    ) -> EstimateFit | None:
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

    def _solve(self, problem: Problem, snapshot: Snapshot, start: Start) -> EstimateFit:
        if self.stages is not None:  # its first stage, with the taps held, would undo a known state
            begin = start if isinstance(start, str) else "flat"
            return self.stages.run(problem, snapshot, begin, self._solve_once)
        return self._solve_once(problem, snapshot, start)

    def _solve_once(self, problem: Problem, snapshot: Snapshot, start: Start) -> EstimateFit:
        name, known = (start, None) if isinstance(start, str) else ("previous", start)
        settings = self.settings[name]
        if settings.decoupled:
            return self._checked(fit_decoupled(problem, snapshot, settings, known))
        solution = problem.solve(snapshot, settings, known)
        return self._checked(EstimateFit(problem, solution, snapshot, snapshot))

    def _checked(self, fit: EstimateFit) -> EstimateFit:
        if fit.solution.status != Status.converged:
            raise fit.error()
        fit.plain = self._plain
        if self.options.relax_limits and len(lower := fit.solution.moved_lower()):
            fit.snapshot = replace(fit.given, lower=lower, upper=fit.solution.moved_upper())
        return fit


def lost_warnings(table: Table, rows: Ints) -> tuple[str, ...]:
    """For these rows of taps and statuses, which have no value."""
    if not len(rows):
        return ()
    return (
        f"there is no value for {describe_rows(table.frame.iloc[rows])}, so the network's position "
        "is taken as exact, and no sigma allows for another. Give the last known value. A tap or "
        "a capacitor can also be estimated.",
    )


def fitter_for(network: Network, measurements: Measurements | Table, options: Options) -> Fitter:
    """Reads the arguments of a public function."""
    circuit = circuit_of(network)
    return Fitter(circuit, table_for(circuit, measurements), options)
