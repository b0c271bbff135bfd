"""Where a bus's voltage is watched, and where reactive power is put in to test it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from gridlens._analysis.stability.passive import Passive
from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import GROUND, NEUTRAL, load_phase_labels


class Probes:
    """A pair of nodes for each live phase of each bus, connected as a load there would be.

    That is to the neutral wire if there is one, and else to ground. Where nothing returns through
    ground it is to the next phase, since a test to ground would only find the missing earth.
    """

    def __init__(self, passive: Passive) -> None:
        self._circuit = circuit = passive.circuit
        count = circuit.conductor_count
        nodes = np.flatnonzero(circuit.live[:count] & (circuit.node_conductor < NEUTRAL))
        back = np.full(len(nodes), NO_NODE)
        between = np.zeros(len(nodes), dtype=bool)
        if not circuit.model.balanced:
            bus, phase = circuit.node_bus[nodes], circuit.node_conductor[nodes]
            neutral = circuit.find_nodes(bus, np.full_like(bus, NEUTRAL))
            following = circuit.find_nodes(bus, phase % 3 + 1)
            wired = _in_use(circuit)[neutral]
            between = passive.floating()[nodes] & ~wired
            back = np.select([wired, between], [neutral, following], NO_NODE)
        kept = ~between | (passive.place[back] != NO_NODE)
        self.pairs: Ints = np.stack([nodes, back], axis=1)[kept]
        self.bus: Ints = circuit.node_bus[nodes[kept]]
        self.nominal: Floats = np.where(between[kept], 3**0.5, 1.0)
        self.incidence = passive.incidence(self.pairs)

    def magnitudes(self, variables: Complexes) -> Floats:
        return np.asarray(np.abs(self.incidence @ variables) / self.nominal)

    def among(self, pairs: Ints) -> Flags:
        """Which probes lie across one of these pairs of nodes, either way round."""
        key = [1, self._circuit.node_count]
        return np.isin(np.sort(self.pairs, axis=1) @ key, np.sort(pairs, axis=1) @ key)

    def at(self, buses: Iterable[str | int] | None, numbers: Ints) -> Flags:
        """Which of these bus `numbers` a user's `buses` name. None names them all."""
        if buses is None:
            return np.ones(len(numbers), dtype=bool)
        return np.isin(numbers, self._circuit.bus_numbers(buses))

    def names(self) -> pd.DataFrame:
        """bus and phase, a row a probe."""
        circuit = self._circuit
        enters, leaves = np.append(circuit.node_conductor, GROUND)[self.pairs].T
        phase = load_phase_labels(enters, leaves, balanced=circuit.model.balanced)
        return pd.DataFrame({"bus": circuit.bus_names[self.bus], "phase": phase})


def _in_use(circuit: Circuit) -> Flags:
    """The live nodes that a line or a load phase touches, and last a False for no node."""
    lines = circuit.bases.elements(circuit.model.all_of(el.Line))
    used = np.zeros(circuit.node_count + 1, dtype=bool)
    used[circuit.terminal_node[np.isin(circuit.stamps.terminal_element, lines)]] = True
    used[circuit.load_nodes[circuit.load_live]] = True
    used[:-1] &= circuit.live
    used[-1] = False
    return used
