"""What a check of voltages and loadings could reach, and what it could not."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Flags, Floats, Names
from gridlens._estimation import tables
from gridlens._network.circuit import Circuit
from gridlens._network.phases import NEUTRAL


@dataclass(frozen=True)
class Coverage:
    """How much of the network could be held to its limits."""

    rated: int  # branches
    unrated: int  # switches apart
    unseen_branches: int  # rated, but with a flow that the readings do not determine
    unseen_buses: int
    heaviest: tuple[str, float] | None  # an element and its loading
    dead_buses: int  # with a phase that is not energized
    unsupplied: tuple[str, ...]  # the loads there
    three_wire: Names
    failed: int = 0  # snapshots
    solved: bool = True  # whether any snapshot is
    hints: tuple[str, ...] = ()  # what is out of range only in snapshots that are not usable

    @classmethod
    def of(cls, circuit: Circuit, loading: Floats, unseen: Flags, dead: Flags) -> "Coverage":
        """`loading` is of each row of `branches`, and the flags are of each conductor."""
        stamps, terminals = circuit.stamps, tables.listed_terminals(circuit)
        element = stamps.terminal_element[terminals]
        has_rating = ~np.isnan(stamps.terminal_rating[terminals])
        rated = np.unique(element[has_rating])
        branches = np.unique(element[stamps.terminal_number[terminals] > 1])
        switches = circuit.bases.elements(circuit.model.switches())
        heaviest = None
        if not np.isnan(loading).all():
            row = np.nanargmax(loading)
            heaviest = str(circuit.element_names[element[row]]), float(loading[row])
        unrated = np.setdiff1d(branches, np.append(rated, switches))
        unknown = np.unique(element[has_rating & np.isnan(loading)])
        phases = circuit.node_conductor != NEUTRAL
        unseen_buses, dead_buses = (
            len(np.unique(circuit.node_bus[phases & flags])) for flags in (unseen, dead)
        )
        counts = len(rated), len(unrated), len(unknown), unseen_buses
        return cls(
            *counts, heaviest, dead_buses, _unsupplied(circuit, dead), _three_wire_buses(circuit)
        )


def _unsupplied(circuit: Circuit, dead: Flags) -> tuple[str, ...]:
    loads = circuit.load_phases
    cut_off = np.append(dead, False)[circuit.load_nodes[:, 0]]
    drawing = loads.in_service & ~loads.is_source & (loads.power.real > 0)
    return tuple(circuit.element_names[np.unique(loads.element[cut_off & drawing])])


def _three_wire_buses(circuit: Circuit) -> Names:
    """Those at a base voltage where every load is between phases, as on a delta system."""
    loads, kv = circuit.load_phases, circuit.bases.kv
    between = np.isin(loads.conductors[:, 1], (1, 2, 3))
    delta, wye = (kv[loads.bus[own & ~loads.is_source]] for own in (between, ~between))
    return np.asarray("bus." + circuit.bus_names[np.isin(kv, np.setdiff1d(delta, wye))])
