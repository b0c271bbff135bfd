"""Whether a solve can be trusted, and if not, why."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Floats
from gridlens._engine.core import Linearized, Solution, SolverSettings, Status
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import (
    ConvergenceError,
    GridlensError,
    InputError,
    NotObservableError,
    shortlist,
)
from gridlens._estimation import tables
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.held import HeldPowers
from gridlens._estimation.positions import Positions
from gridlens._estimation.trace import Log
from gridlens._estimation.units.plausible import Plausibility
from gridlens._estimation.units.search import Cause, likely_cause
from gridlens._measurements.kinds import Kind
from gridlens._network.circuit import Circuit

COLLAPSED = (
    "some voltages are below half of nominal. Check the taps, loads and readings: a network in "
    "service does not run there."
)
_USE_RATINGS = " With unmetered='ratings', a load that has no meter is taken from its rating."
_USE_DIAGNOSE = " To find the wrong readings, use `diagnose` or `gridlens diagnose`."
_STOPPED = {
    Status.iteration_limit: "it did not converge in {} iterations",
    Status.breakdown: "it broke down at iteration {}",
    Status.contradiction: "the exact readings (sigma 0) cannot all hold; give them a sigma",
}


def why_stopped(solution: Solution) -> str:
    return _STOPPED[solution.status].format(solution.iterations)


def describe_rows(rows: pd.DataFrame) -> str:
    cells = (rows[name].tolist() for name in ("id", "kind", "element", "phase"))
    return shortlist(
        f"{name} ({' '.join(map(str, filter(None, place)))})"
        for name, *place in zip(*cells, strict=True)
    )


@dataclass(slots=True)
class EstimateFit:
    problem: Problem
    solution: Solution
    snapshot: Snapshot
    given: Snapshot  # before any limit moved
    positions: Positions | None = field(default=None, kw_only=True)  # of estimated taps
    doubts: tuple[str, ...] = field(default=(), kw_only=True)  # warnings that the Fitter adds
    prior: Snapshot | None = field(default=None, kw_only=True)  # for statistics, if other limits
    # Of least squares with centred limits, if this fit has a robust loss or exact limits.
    plain: SolverSettings | None = field(default=None, kw_only=True)

    @property
    def circuit(self) -> Circuit:
        return self.problem.circuit

    @property
    def flows(self) -> tables.Flows:
        return self.solution

    @property
    def values(self) -> Floats:
        return self.snapshot.values

    @property
    def sigmas(self) -> Floats:
        return self.problem.table.sigma if self.snapshot.sigmas is None else self.snapshot.sigmas

    @property
    def iterations(self) -> int:
        return sum(map(len, self.positions.logs)) if self.positions else self.solution.iterations

    def logs(self) -> list[Log]:
        return self.positions.logs if self.positions else [self.solution.log()]

    @property
    def objective(self) -> float:
        return self.solution.objective

    @property
    def degrees_of_freedom(self) -> int:
        return self.solution.degrees_of_freedom - (self.positions.fitted if self.positions else 0)

    @property
    def fails_chi_square(self) -> bool:
        return self.solution.misfit > chi_square_limit(self.degrees_of_freedom)

    @property
    def doubtful(self) -> bool:
        solution = self.solution
        return (
            self.fails_chi_square
            or solution.barely_determined
            or solution.collapsed
            or solution.ambiguous
            or bool(self.doubts)
            or solution.second_root > 0
            or bool(self.positions and self.positions.doubtful)
        )

    def linearized(self) -> AbstractContextManager[Linearized]:
        """The statistics at this estimate, which hold only inside the block."""
        return self.problem.linearized(self.prior or self.snapshot, self.solution)

    @property
    def reference(self) -> "EstimateFit | None":
        """The estimate whose errors the sigmas describe, where that is not this one."""
        if self.plain is None or self.fails_chi_square:  # a gross error would drag that one away
            return None
        solution = self.problem.spare_solver()(self.snapshot, self.plain)
        if solution.status != Status.converged:
            return None  # as when the readings leave no room inside the limits
        return replace(self, solution=solution, plain=None)

    def held_powers(self) -> HeldPowers:
        return HeldPowers.declared(
            self.solution.filled_load_powers(), self.problem.binding.declared
        )

    def estimates(self) -> Floats:
        """What each row of the table would read."""
        settings = self.problem.binding.settings
        estimates = self.solution.readings()[: len(self.problem.table)]
        estimates[settings] = self.values[settings]
        return estimates

    def measurements(self) -> pd.DataFrame:
        return tables.measurement_table(
            self.problem.table, self.values, self.sigmas, self.estimates()
        )

    def limit_columns(self) -> tables.Columns:
        """The figures of every limit that the problem has room for."""
        used, lower_given, upper_given = self.snapshot, self.given.lower, self.given.upper
        side = np.sign(self.solution.active_limits())
        return {
            "lower": used.lower,
            "upper": used.upper,
            "estimate": self.solution.readings()[used.first_limit :],
            "active": np.array(["", "upper", "lower"], dtype=object)[side],
            "moved": (used.lower < lower_given) | (used.upper > upper_given),
            "lower_given": lower_given,
            "upper_given": upper_given,
        }

    def limits(self) -> pd.DataFrame:
        problem = self.problem
        shown = (problem.limited < len(problem.table)) | ~np.isnan(self.snapshot.lower)
        return problem.limit_names().assign(**self.limit_columns())[shown].reset_index(drop=True)

    def warnings(self) -> list[str]:
        return self.warnings_with(self._likely_cause())

    def _likely_cause(self, units_shown: bool = False) -> Cause | None:
        """An estimate that fits is searched too, if it is implausible."""
        rated = self.problem.formulation.unmetered is not None
        if self.doubtful or Plausibility(self.problem).rejects(
            self.solution, flows=rated, level=not units_shown
        ):
            return likely_cause(self.problem, self.given, units_shown)
        return None

    def warnings_with(self, cause: Cause | None) -> list[str]:
        """The warnings, with a wrong unit or sign if one was found."""
        found = self.positions.warnings() if self.positions else []
        if self.fails_chi_square:
            misfit = self.solution.misfit
            found.append(
                f"the readings do not fit the network: the objective is {misfit:.4g}, and "
                f"chi-square allows {chi_square_limit(self.degrees_of_freedom):.4g}. "
                + (cause.sentence() if cause else self._largest_residuals() + _USE_DIAGNOSE)
            )
        elif cause:
            found.insert(0, cause.warning())
        found += self.doubts
        if ammeters := self.solution.ambiguous_ammeters():
            rows = describe_rows(self.problem.table.frame.iloc[sorted(ammeters)])
            found.append(
                f"the direction of flow is ambiguous at ammeter {rows}: the other readings would "
                "let the current run another way. Add a power or an angle there."
            )
        if (apart := self.solution.second_root) > 0:
            (bus,) = self.circuit.buses_of([self.solution.second_root_node])
            found.append(
                f"another state fits the readings about as well, with a voltage {apart:.2g} pu "
                f"away at bus {bus}, which is more than the sigmas allow. Add a voltmeter there."
            )
        if self.solution.barely_determined:
            found.append(
                "some unmetered loads show only in the voltage across a tiny impedance, so they "
                "and the flows between them are mostly noise. Give them a reading or a forecast."
            )
        return [*found, COLLAPSED] if self.solution.collapsed else found

    def error(self) -> GridlensError:
        """The error for a solve that gave no answer."""
        solution, problem = self.solution, self.problem
        if solution.status == Status.not_observable:
            unseen = problem.circuit.buses_of(solution.unseen_nodes)
            return NotObservableError(unseen, self._advice())
        if solution.status == Status.conflict:
            return self._conflict()
        with np.errstate(all="ignore"):
            worst = tables.largest_residuals(self.measurements())
        return ConvergenceError(
            f"no estimate: {why_stopped(solution)}. {_at_largest(worst)}".rstrip(),
            iterations=solution.iterations,
            voltage=solution.node_voltages()[: problem.circuit.conductor_count],
            residuals=worst,
        )

    def _conflict(self) -> InputError:
        blamed = np.abs(self.solution.active_limits()) == 2
        table, rows = self.problem.table, self.problem.limited[blamed]
        return InputError(
            f"the limits on {describe_rows(self.problem.limit_names()[blamed])} cannot hold "
            "together with the exact readings and the other limits",
            file=table.file,
            row=int(table.rows[rows[0]]) if rows[0] < len(table) else None,
        )

    def _advice(self) -> str:
        readings, circuit = self.problem.binding.readings, self.problem.circuit
        voltmeters = self.problem.table.each(Kind.is_voltmeter)
        if not np.isfinite(self.values + readings.sigma)[voltmeters].any():
            return "No voltage magnitude is measured, and each island needs one on each phase."
        sources = circuit.load_nodes[circuit.reference_loads, 0]
        advice = "Add readings there, or forecasts of the unmetered loads."
        if np.isin(sources, self.solution.unseen_nodes).any():
            advice = (
                "Each phase needs a voltage reading, and each load a P and Q or a meter upstream."
            )
        return advice if self.problem.formulation.unmetered is not None else advice + _USE_RATINGS

    def _largest_residuals(self) -> str:
        table, values, sigmas = self.problem.table, self.values, self.sigmas
        missed = tables.residuals(table, values, sigmas, self.estimates())
        return _at_largest(table.frame.take(tables.furthest(values, sigmas, missed)))


def _at_largest(worst: pd.DataFrame) -> str:
    return f"The largest residuals are at {describe_rows(worst)}." if len(worst) else ""


FitFunction = Callable[[Problem, Snapshot, str], EstimateFit]
"""Fits a snapshot on a problem from a start, or raises."""
