"""What a table of readings, or a plan of meters, determines."""

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._analysis.answers import answers_format
from gridlens._arrays import Flags, Ints, components, grouped
from gridlens._engine.core import Criticality
from gridlens._engine.options import Options, Unmetered
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import InputError, shortlist
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.pseudo import fewest_guesses, pseudo_measurements
from gridlens._estimation.tables import conductor_names
from gridlens._measurements.kinds import Kind
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.network import Network, circuit_of
from gridlens._pickles import Pickled, register
from gridlens._shells import unwrap


def _groups(names: NDArray[Any], numbers: Ints) -> list[list[Any]]:
    """The names numbered 1, then those numbered 2, and so on."""
    groups = grouped(numbers, int(numbers.max(initial=0)) + 1)[1:]
    return [names[members].tolist() for members in groups if len(members)]


class Observability(Pickled):
    """What the readings determine. It rests on their places, and on no value or impedance."""

    def __init__(self, problem: Problem, snapshot: Snapshot, *, plan: bool) -> None:
        self._problem, self._inner, self._plan = problem, problem.criticality(snapshot), plan

    @cached_property
    def observable(self) -> bool:
        """Whether the voltage of every energized conductor is determined."""
        return not self._inner.unseen_nodes

    @cached_property
    def degrees_of_freedom(self) -> int:
        """How many readings are redundant."""
        return self._inner.degrees_of_freedom

    @cached_property
    def unobservable_buses(self) -> list[str]:
        """The buses at which some phase's voltage is not determined."""
        return self._problem.circuit.buses_of(self._inner.unseen_nodes)

    @cached_property
    def buses(self) -> pd.DataFrame:
        """A row for each conductor: bus, phase, energized, observable and island."""
        circuit = self._problem.circuit
        count, island = circuit.conductor_count, self._island[circuit.node_bus]
        return pd.DataFrame(
            {
                **conductor_names(circuit),
                "energized": circuit.live[:count],
                "observable": self._seen[:count],
                "island": pd.arrays.IntegerArray(island, island == 0),
            }
        )

    @cached_property
    def islands(self) -> list[list[str]]:
        """The energized buses, in groups joined by branches of known flow, largest first."""
        return _groups(self._problem.circuit.bus_names, self._island)

    @cached_property
    def critical(self) -> list[Any]:
        """The ids of the readings that nothing checks: lose one, and less is determined."""
        return list(self._problem.table.ids[self._critical_set == 0].tolist())

    @cached_property
    def critical_sets(self) -> list[list[Any]]:
        """Groups of ids that only check each other: lose one, and the others become critical."""
        return _groups(self._problem.table.ids, self._critical_set)

    @cached_property
    def pseudo_measurements(self) -> pd.DataFrame:
        """A smallest table of guesses which, added to the readings, makes them observable."""
        return pseudo_measurements(self._problem, *fewest_guesses(self._inner))

    def summary(self) -> str:
        """A few lines for a person."""
        return self._summary

    @cached_property
    def _summary(self) -> str:
        circuit = self._problem.circuit
        verdict = "observable" if self.observable else "not observable"
        basis = "this plan, with every meter reporting" if self._plan else "these readings"
        if self._problem.formulation.unmetered is not None:
            basis += ", and the ratings of unmetered loads"
        lines = [f"{circuit.model.name} is {verdict} from {basis}"]
        if not self.observable:
            count = f"{len(self.unobservable_buses)} of {len(circuit.bus_names)}"
            lines += [
                f"unobservable buses ({count}): {shortlist(self.unobservable_buses)}",
                f"observable islands: {len(self.islands)}",
                f"pseudo-measurements needed: {len(self._inner.pseudo_nodes())}",
            ]
        lines += [
            f"redundant readings: {self.degrees_of_freedom}",
            f"critical readings: {len(self.critical)}",
            f"critical sets: {len(self.critical_sets)}",
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    @cached_property
    def _critical_set(self) -> Ints:
        return self._inner.critical_set()[: len(self._problem.table)]

    @cached_property
    def _seen(self) -> Flags:
        """By node, and last for ground."""
        seen = np.ones(self._problem.circuit.node_count + 1, dtype=bool)
        seen[self._inner.unseen_nodes] = False
        return seen

    @cached_property
    def _island(self) -> Ints:
        """Each bus's place in `islands` from 1, or 0 if it is dead."""
        circuit = self._problem.circuit
        stamps, count = circuit.stamps, len(circuit.bus_names)
        live = np.append(circuit.live, False)[circuit.terminal_node]
        joining = stamps.terminal_closed & (circuit.terminal_node != NO_NODE) & live
        if len(undetermined := self._inner.undetermined_terminals()):
            # The flows in a loop of ideal switches are undetermined, but it still joins its buses.
            unknown = joining & (undetermined != 0) & ~self._seen[circuit.terminal_node]
            joining &= ~np.isin(stamps.terminal_element, stamps.terminal_element[unknown])
        size = count + len(circuit.element_names)
        edges = stamps.terminal_bus[joining], count + stamps.terminal_element[joining]
        piece = components(size, *edges)
        fed = np.unique(circuit.node_bus[circuit.live[: circuit.conductor_count]])
        _, group, sizes = np.unique(piece[fed], return_inverse=True, return_counts=True)
        island = np.zeros(count, dtype=np.int64)
        island[fed] = 1 + np.argsort(np.argsort(-sizes, kind="stable"))[group]
        return island


_ANSWERS = {
    bool: "observable",
    int: "degrees_of_freedom",
    str: "_summary",
    list: "unobservable_buses islands critical critical_sets",
    pd.DataFrame: "buses pseudo_measurements",
}
register(Observability, answers_format("observability analysis", 1, _ANSWERS))


def observability(
    network: Network,
    measurements: Measurements | Table,
    *,
    plan: bool | None = None,
    unmetered: Unmetered = "unknown",
) -> Observability:
    """Find what `measurements` determine in `network`, with no estimate.

    In a `plan`, a row with no value is a meter that will report; otherwise it is a missing reading.
    By default a table is a plan if it has no values at all. With `unmetered="ratings"`, each load
    or generator with no reading counts as known from its rating, as in `estimate`.
    """
    if not (plan is None or isinstance(plan, bool | np.bool_)):
        raise InputError(f"plan must be True, False or None, not {plan!r}")
    circuit = circuit_of(network)
    return observe(circuit, table_for(circuit, measurements, plan=True), plan, unmetered)


def criticality_of(found: Observability) -> Criticality:
    return cast(Criticality, unwrap(found))


def observe(
    circuit: Circuit, table: Table, plan: bool | None, unmetered: str = "unknown"
) -> Observability:
    analog = table.each(Kind.is_analog)
    empty = np.isnan(table.value)
    plan = bool(empty[analog].all() if plan is None else plan)
    planned = analog & empty & plan
    limited = table.limited
    planned[limited] &= ~np.isnan(table.sigma[limited])  # with no sigma, it is only a limit
    # Only whether a row is present counts, so any number stands in for those not given.
    table = replace(
        table,
        value=np.where(planned, 1.0, table.value),
        sigma=np.where(analog & np.isnan(table.sigma), 1.0, table.sigma),
    )
    fitter = Fitter(circuit, table, Options(unmetered=unmetered))
    problem, snapshot = fitter.problem_for(table.value), fitter.read()
    if ratings := fitter.ratings:  # with no need to scale them
        snapshot = ratings.limited(snapshot, *ratings.guess(problem, snapshot).scaled_limits())
    return Observability(problem, snapshot, plan=plan)
