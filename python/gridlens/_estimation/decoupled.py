"""The fast decoupled method: what it refuses, and how it compares with least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridlens._engine.core import SolverSettings, Start, Status
from gridlens._engine.options import MOST_ITERATIONS, least_squares_settings
from gridlens._engine.problem import KnownState, Problem, Snapshot
from gridlens._errors import ConvergenceError, GridlensError, InputError, NotObservableError
from gridlens._estimation.fit import EstimateFit, describe_rows
from gridlens._estimation.trace import Log
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

_INSTEAD = "use method='wls'"


def require_suited(circuit: Circuit, table: Table, unobservable: str) -> None:
    if not circuit.model.balanced:
        raise InputError(
            f"the decoupled method needs a balanced network, and '{circuit.model.name}' is "
            f"modelled phase by phase, which couples P with Q; {_INSTEAD}"
        )
    if unobservable != "raise":
        raise InputError(f"the decoupled method cannot mark what is unobservable; {_INSTEAD}")
    neither = f"is neither active nor reactive, so leave it out or {_INSTEAD}"
    no_limits = f"the decoupled method takes no limits; {_INSTEAD}"
    coupled = table.each(Kind.is_analog) & ~table.each(Kind.is_decoupled)
    power, factor = table.each(Kind.is_power), table.each(Kind.is_power_factor)
    table.refuse(
        [
            (factor, "kind", f"to the decoupled method a power factor {neither}"),
            (coupled & ~power & ~factor, "kind", f"to the decoupled method a current {neither}"),
            (coupled & power, "kind", f"to the decoupled method an apparent power {neither}"),
            (~np.isnan(table.lower), "lower", no_limits),
            (~np.isnan(table.upper) & np.isnan(table.lower), "upper", no_limits),
        ]
    )


@dataclass
class DecoupledFit(EstimateFit):
    """Its statistics are those of least squares, linearized at the decoupled estimate."""

    settings: SolverSettings

    def logs(self) -> list[Log]:
        """The objective costs as much as a step, so a flat start is solved again for it."""
        if self.settings.start != Start.flat:
            return super().logs()
        traced = least_squares_settings(self.settings.tolerance, self.settings.max_iterations)
        traced.decoupled, traced.base_angle, traced.trace = True, self.settings.base_angle, True
        return [self.problem.spare_solver()(self.snapshot, traced).log()]

    @cached_property
    def optimum(self) -> EstimateFit:
        """The full least-squares fit of the same readings, which may have failed."""
        solution = self.problem.spare_solver()(
            self.snapshot, least_squares_settings(1e-8, MOST_ITERATIONS)
        )
        return EstimateFit(self.problem, solution, self.snapshot, self.given)

    def warnings(self) -> list[str]:
        found = super().warnings()
        if self.fails_chi_square and self._optimum_fits():
            found[0] = (
                f"the decoupled estimate fails the chi-square test with an objective of "
                f"{self.objective:.4g}, though full least squares passes with "
                f"{self.optimum.objective:.4g}. For the better estimate, {_INSTEAD}."
            )
        return found

    def error(self) -> GridlensError:
        solution, table = self.solution, self.problem.table
        if solution.unpaired >= 0:
            return InputError(
                "a complex base mixes P with Q, so each needs the other at the same place, both "
                f"exact or neither, and {describe_rows(table.frame.iloc[[solution.unpaired]])} has "
                "no such partner. Leave base_angle_deg unset, or make it 0 or 90",
                file=table.file,
                row=int(table.rows[solution.unpaired]),
            )
        if solution.status == Status.unsuited:
            return NotObservableError(
                self.problem.circuit.buses_of(solution.unseen_nodes),
                "That is so for the decoupled method, which finds angles from the active readings "
                f"alone and magnitudes from the reactive ones. Add readings there, or {_INSTEAD}.",
            )
        error = super().error()
        if isinstance(error, ConvergenceError) and self._optimum_fits():
            error.args = (
                f"no estimate: the decoupled method had not converged after {solution.iterations} "
                f"iterations with a base angle of {np.rad2deg(solution.base_angle):.3g}°, though "
                f"full least squares does. Try another base_angle_deg, or {_INSTEAD}.",
            )
        return error

    @property
    def reference(self) -> EstimateFit:
        if self.optimum.solution.status != Status.converged:
            raise self.optimum.error()
        return self.optimum

    def _optimum_fits(self) -> bool:
        optimum = self.optimum
        return optimum.solution.status == Status.converged and not optimum.fails_chi_square


def fit_decoupled(
    problem: Problem, snapshot: Snapshot, settings: SolverSettings, known: KnownState | None
) -> DecoupledFit:
    try:
        return DecoupledFit(
            problem, problem.solve(snapshot, settings, known), snapshot, snapshot, settings
        )
    except ValueError as refusal:
        raise InputError(f"{refusal}; {_INSTEAD}") from None
