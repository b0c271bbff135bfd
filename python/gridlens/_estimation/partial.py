"""An estimate of the observable part of a network.

Pseudo-measurements fill in the rest. There are just enough of them, so they are critical and leave
the residuals alone. Whatever depends on them is then set to NaN.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.core import Criticality
from gridlens._engine.problem import Problem, Recent, Snapshot
from gridlens._errors import ConvergenceError, shortlist
from gridlens._estimation import tables
from gridlens._estimation.fit import EstimateFit, FitFunction
from gridlens._estimation.pseudo import (
    all_guesses,
    fewest_guesses,
    pseudo_measurements,
    rated_flows,
)
from gridlens._measurements.binding import bind
from gridlens._measurements.loading import load_table
from gridlens._measurements.table import Table

_UNKNOWN = complex(np.nan, np.nan)


class Completion:
    """Adds pseudo-measurements to a problem, and analyses it again only if they change."""

    def __init__(self) -> None:
        self._problems: Recent[Problem] = Recent(most=2)

    def solve(self, problem: Problem, snapshot: Snapshot, solver: FitFunction) -> "PartialFit":
        criticality = problem.criticality(snapshot)

        def attempt(nodes: Ints, kinds: Ints) -> PartialFit:
            key, count = (problem, nodes.tobytes(), kinds.tobytes()), len(problem.table)
            completed = self._problems.get(key, lambda: _completed(problem, nodes, kinds))
            both, sigmas = completed.table, snapshot.sigmas
            values = np.append(snapshot.values, both.value[count:])
            sigmas = None if sigmas is None else np.append(sigmas, both.sigma[count:])
            fit = solver(completed, replace(snapshot, values=values, sigmas=sigmas), "given")
            solved = fit.problem, fit.solution, fit.snapshot, fit.given
            return PartialFit(
                *solved, problem.table, criticality, positions=fit.positions, plain=fit.plain
            )

        with suppress(ConvergenceError):
            fit = attempt(*fewest_guesses(criticality))
            if not fit.solution.collapsed:
                return fit
        # Just enough guesses can fix the rest so weakly that noise drives it to an absurd state.
        return attempt(*all_guesses(problem.circuit, criticality))


def _completed(problem: Problem, nodes: Ints, kinds: Ints) -> Problem:
    circuit, table = problem.circuit, problem.table
    rows = [table.frame, pseudo_measurements(problem, nodes, kinds)]
    both = load_table(pd.concat(rows, ignore_index=True), plan=True)
    both = replace(both, file=table.file, rows=np.pad(table.rows, (0, len(nodes))))
    completed = Problem(circuit, both, bind(circuit, both), problem.formulation)
    # So few readings can have several solutions, and the one near the guesses is meant.
    if (rated := rated_flows(circuit)) is not None:
        # A power flow has further nodes, behind the sources' impedances.
        completed.set_start(rated.node_voltages()[: circuit.node_count])
    return completed


def _blanked(powers: Complexes, undetermined: Ints) -> Complexes:
    """Bit 1 of `undetermined` marks P, and bit 2 marks Q."""
    powers, undetermined = powers.copy(), undetermined[: len(powers)]
    powers.real[np.flatnonzero(undetermined & 1)] = np.nan
    powers.imag[np.flatnonzero(undetermined & 2)] = np.nan
    return powers


@dataclass(slots=True)
class PartialFit(EstimateFit):
    """A fit to the completed table, which shows only what the user's rows determine."""

    table: Table  # the user's
    criticality: Criticality  # of the user's rows

    @property
    def flows(self) -> tables.Flows:
        return self

    def node_voltages(self) -> Complexes:
        voltages = self.solution.node_voltages().copy()
        voltages[self.criticality.unseen_nodes] = _UNKNOWN
        return voltages

    def node_powers(self) -> Complexes:
        return _blanked(self.solution.node_powers(), self.criticality.undetermined_nodes())

    def terminal_currents(self) -> Complexes:
        currents = self.solution.terminal_currents()
        undetermined = self.criticality.undetermined_terminals()[: len(currents)]
        return np.where(undetermined != 0, _UNKNOWN, currents)

    def terminal_powers(self) -> Complexes:
        return _blanked(self.solution.terminal_powers(), self.criticality.undetermined_terminals())

    def load_powers(self) -> Complexes:
        return _blanked(self.solution.load_powers(), self.criticality.undetermined_loads())

    @property
    def doubtful(self) -> bool:
        return True

    def measurements(self) -> pd.DataFrame:
        count, settings = len(self.table), self.problem.binding.settings
        estimates = self._where_known(self.solution.readings()[:count], np.arange(count))
        estimates[settings] = self.values[settings]
        values, sigmas = self.values[:count], self.sigmas[:count]
        return tables.measurement_table(self.table, values, sigmas, estimates)

    def limits(self) -> pd.DataFrame:
        limits, rows = EstimateFit.limits(self), self.table.limited
        own, unmetered = limits[: len(rows)], limits[len(rows) :]
        estimates = self._where_known(own["estimate"].to_numpy(), rows)
        own = own.assign(id=self.table.ids[rows], estimate=estimates)
        return pd.concat([part for part in (own, unmetered) if len(part)] or [own])

    def warnings(self) -> list[str]:
        buses = self.problem.circuit.buses_of(self.criticality.unseen_nodes)
        text = (
            f"the readings do not determine the voltage at {'buses' if buses[1:] else 'bus'} "
            f"{shortlist(buses)}, so it is NaN there, as is any flow they leave open. "
            "`observability` says which readings to add."
        )
        return [text, *EstimateFit.warnings(self)]

    def _where_known(self, estimates: Floats, rows: Ints) -> Floats:
        return np.where(self.criticality.undetermined_readings()[rows] != 0, np.nan, estimates)
