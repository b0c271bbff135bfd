"""The places in a network where a meter can go."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints
from gridlens._network.circuit import NO_NODE, Circuit

PLACE_COLUMNS = ["element", "terminal", "phase"]


class Sites:
    """Tables of the energized `nodes`, branch `terminals` and `load_phases`, without neutrals.

    Each has a plan's element, terminal and phase, the number of its `bus`, and whether that bus
    is `based`: has a base voltage, without which there are no amperes.
    """

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        stamps, loads, names = circuit.stamps, circuit.load_phases, circuit.element_names
        count = circuit.conductor_count
        usable = circuit.live_phases

        nodes = self._table("bus." + circuit.bus_names[circuit.node_bus], 0, circuit.node_bus)
        loaded = np.isin(np.arange(count), circuit.load_nodes[circuit.load_live])
        self.nodes = nodes.assign(phase=circuit.node_phases, loaded=loaded)[usable]

        node = circuit.terminal_bus_node
        element = stamps.terminal_element
        in_series = np.isin(element, element[stamps.terminal_number > 1])
        terminals = self._table(names[element], stamps.terminal_number, stamps.terminal_bus)
        terminals = terminals.assign(phase=circuit.node_phases[node], number=element)
        terminals = terminals[in_series & stamps.terminal_closed & (node != NO_NODE) & usable[node]]
        # Where two conductors of a terminal share a node, a phase cannot name either.
        terminals = terminals.drop_duplicates(PLACE_COLUMNS, keep=False)
        self.terminals = terminals.sort_values(["number", *PLACE_COLUMNS[1:]])

        is_source = loads.is_source
        classes = pd.Series(names[loads.element], dtype=object).str.lower()
        self.load_phases = self._table(names[loads.element], 0, loads.bus).assign(
            phase=circuit.load_labels,
            source=is_source,
            load=classes.str.startswith("load.").to_numpy(bool) & ~is_source,
            rated=np.abs(loads.power),
        )[circuit.load_live]

    def _table(self, element: Iterable[str], terminal: int | Ints, bus: Ints) -> pd.DataFrame:
        based: Flags = self.circuit.bases.known[bus]
        return pd.DataFrame({"element": element, "terminal": terminal, "bus": bus, "based": based})


def at(places: pd.DataFrame, buses: "Ints | pd.Series[int]") -> pd.DataFrame:
    return places[places["bus"].isin(buses)]
