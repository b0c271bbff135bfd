"""The fit of a result that was loaded from a pickle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Ints
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.held import HeldPowers
from gridlens._estimation.positions import Positions
from gridlens._estimation.tables import Flows
from gridlens._estimation.trace import Log
from gridlens._io.tables.pickling import unpack_frame
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._pickles import State, array, reading

_BY_TERMINAL = "terminal_currents", "terminal_powers"


def pack_flows(circuit: Circuit, flows: Flows) -> State:
    """Whole, with any items that follow the circuit's own."""
    order = circuit.terminal_order
    state = {
        "node_voltages": flows.node_voltages(),
        "node_powers": flows.node_powers(),
        "load_powers": flows.load_powers(),
    }
    for name in _BY_TERMINAL:
        values = getattr(flows, name)()
        state[name] = np.append(values[order], values[len(order) :])
    return state


class StoredFlows:
    def __init__(self, circuit: Circuit, state: State) -> None:
        order, nodes = circuit.terminal_order, circuit.conductor_count
        least = {"node_voltages": nodes, "node_powers": nodes}
        least |= {"load_powers": len(circuit.load_nodes)} | dict.fromkeys(_BY_TERMINAL, len(order))
        self._arrays = {name: array(state[name], complex, None).copy() for name in least}
        for name, values in self._arrays.items():
            if len(values) < least[name]:
                raise ValueError(f"it has {len(values)} {name} where {least[name]} are needed")
            if name in _BY_TERMINAL:
                values[order] = state[name][: len(order)]

    def node_voltages(self) -> Complexes:
        return self._arrays["node_voltages"].copy()

    def node_powers(self) -> Complexes:
        return self._arrays["node_powers"].copy()

    def terminal_currents(self) -> Complexes:
        return self._arrays["terminal_currents"].copy()

    def terminal_powers(self) -> Complexes:
        return self._arrays["terminal_powers"].copy()

    def load_powers(self) -> Complexes:
        return self._arrays["load_powers"].copy()


def unpack_held(circuit: Circuit, state: State) -> HeldPowers:
    loads = array(state["loads"], complex, len(circuit.load_nodes))
    further = array(state["further"], complex, None)
    pairs = array(state["pairs"], np.int64, len(further), 2)
    if ((pairs < [0, NO_NODE]) | (pairs >= circuit.conductor_count)).any():
        raise ValueError("an injection is at no conductor")
    return HeldPowers(loads, pairs, further)


@dataclass(frozen=True)
class StoredFit:
    """It gives every table with no analysis of the network. Statistics need its `estimate`."""

    circuit: Circuit
    flows: Flows
    held: HeldPowers
    iterations: int
    objective: float
    degrees_of_freedom: int
    positions: Positions | None
    unknown_terminals: Ints
    base_angle_deg: float | None
    log: Log
    state: State  # that it was loaded from, less the flows
    restore: Callable[["StoredFit"], EstimateFit | None]

    @property
    def doubtful(self) -> bool:
        return bool(self.warnings())

    def held_powers(self) -> HeldPowers:
        return self.held

    def logs(self) -> list[Log]:
        return [self.log]

    def measurements(self) -> pd.DataFrame:
        with reading("result"):
            return unpack_frame(self.state["measurements"])

    def limits(self) -> pd.DataFrame:
        with reading("result"):
            return unpack_frame(self.state["limits"])

    def warnings(self) -> list[str]:
        return list(self.state["warnings"])

    @cached_property
    def estimate(self) -> EstimateFit | None:
        """The estimate on a new analysis. None if the result was not one estimate."""
        with reading("result"):
            return self.restore(self)
