"""The subsystems' solutions as one state of the whole network.

Each voltage, flow and reading comes from the subsystem that holds its bus or element. With noise,
the two sides of a cut disagree by about the PMU's error. The objective and the degrees of freedom
are sums, in which a cut's readings count on both sides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._analysis.subsystems.cutting import Subsystem
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.core import Solution
from gridlens._estimation import tables
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.held import HeldPowers
from gridlens._estimation.trace import Log
from gridlens._measurements.readings import Site
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit

Places = tuple[Ints, Ints]  # in the whole circuit, and in a subsystem's


class IndexMap:
    """Where a subsystem's nodes, terminals and load phases are in the whole circuit and its own."""

    def __init__(self, whole: Circuit, part: Circuit, subsystem: Subsystem) -> None:
        number = whole.bases.element_number.find(list(part.model.elements))

        def owned(in_whole: Ints, in_part: Ints) -> Places:
            """An element lists its terminals or phases in the same order in any circuit."""
            pair = []
            for of in (in_whole, number[in_part]):
                places = np.flatnonzero(np.isin(of, subsystem.elements))
                pair.append(places[np.argsort(of[places], kind="stable")])
            return pair[0], pair[1]

        self.terminals = owned(whole.stamps.terminal_element, part.stamps.terminal_element)
        self.loads = owned(whole.load_phases.element, part.load_phases.element)
        live = whole.live[: whole.conductor_count]
        nodes = np.flatnonzero(np.isin(whole.node_bus, subsystem.buses) & live)
        buses = part.bases.buses(whole.bus_names[whole.node_bus[nodes]])
        ours, theirs = whole.terminal_node[self.terminals[0]], part.terminal_node[self.terminals[1]]
        loose = ours >= whole.conductor_count
        self.nodes: Places = (
            np.append(nodes, ours[loose]),
            np.append(part.find_nodes(buses, whole.node_conductor[nodes]), theirs[loose]),
        )


@dataclass(frozen=True)
class Joined:
    """The flows and the fit of a result. Each figure comes from the subsystem that owns it."""

    circuit: Circuit
    table: Table
    values: Floats
    sigmas: Floats
    subsystems: list[Subsystem]
    index_maps: list[IndexMap]
    fits: list[EstimateFit]
    doubts: tuple[str, ...]  # the warnings that are of no one subsystem

    @property
    def flows(self) -> tables.Flows:
        return self

    def _gather(self, site: Site, read: Callable[[Solution], Complexes]) -> Complexes:
        circuit = self.circuit
        count = (len(circuit.terminal_node), len(circuit.load_nodes), circuit.node_count)[site]
        joined = np.zeros(count, dtype=complex)
        for index_map, fit in zip(self.index_maps, self.fits, strict=True):
            ours, theirs = (index_map.terminals, index_map.loads, index_map.nodes)[site]
            joined[ours] = read(fit.solution)[theirs]
        return joined

    def node_voltages(self) -> Complexes:
        return self._gather(Site.NODE, Solution.node_voltages)

    def node_powers(self) -> Complexes:
        return self._gather(Site.NODE, Solution.node_powers)

    def terminal_currents(self) -> Complexes:
        return self._gather(Site.TERMINAL, Solution.terminal_currents)

    def terminal_powers(self) -> Complexes:
        return self._gather(Site.TERMINAL, Solution.terminal_powers)

    def load_powers(self) -> Complexes:
        return self._gather(Site.LOAD, Solution.load_powers)

    def held_powers(self) -> HeldPowers:
        circuit, powers = self.circuit, self.node_powers()
        bare = np.setdiff1d(np.flatnonzero(powers != 0), circuit.load_nodes[circuit.load_live])
        loads = self._gather(Site.LOAD, Solution.filled_load_powers)
        return HeldPowers.declared(np.append(loads, powers[bare]), bare)

    @property
    def doubtful(self) -> bool:
        return bool(self.doubts) or any(fit.doubtful for fit in self.fits)

    @property
    def iterations(self) -> int:
        return max(fit.iterations for fit in self.fits)

    def logs(self) -> list[Log]:
        return max(self.fits, key=lambda fit: fit.iterations).logs()

    @property
    def objective(self) -> float:
        return sum(fit.objective for fit in self.fits)

    @property
    def degrees_of_freedom(self) -> int:
        return sum(fit.degrees_of_freedom for fit in self.fits)

    def measurements(self) -> pd.DataFrame:
        estimates = self.values.copy()  # a setting's row belongs to no subsystem
        for subsystem, fit in zip(self.subsystems, self.fits, strict=True):
            estimates[subsystem.rows] = fit.solution.readings()[: len(subsystem.rows)]
        return tables.measurement_table(self.table, self.values, self.sigmas, estimates)

    def limits(self) -> pd.DataFrame:
        parts = []
        for subsystem, fit in zip(self.subsystems, self.fits, strict=True):
            limited = fit.problem.limited
            if (own := limited < len(subsystem.rows)).any():
                parts.append(fit.limits()[own].set_axis(subsystem.rows[limited[own]]))
        return pd.concat(parts).sort_index(ignore_index=True) if parts else tables.no_limits()

    def warnings(self) -> list[str]:
        return list(self.doubts) + [
            f"in the subsystem {subsystem.name}, {text}"
            for subsystem, fit in zip(self.subsystems, self.fits, strict=True)
            for text in fit.warnings()
        ]
