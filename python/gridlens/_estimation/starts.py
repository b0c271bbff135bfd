"""A result as the start of another estimate."""

import numpy as np

from gridlens._engine.problem import KnownState
from gridlens._errors import InputError
from gridlens._estimation.solved import Fit
from gridlens._network.circuit import Circuit


def known_state(fit: Fit, circuit: Circuit) -> KnownState:
    """The fit's voltages, and those of its flows that also hold in `circuit`."""
    other, flows = fit.circuit, fit.flows
    if not _same_conductors(other, circuit):
        raise InputError(
            f"the start is a result of another network: '{other.model.name}' does not have the "
            f"buses and phases of '{circuit.model.name}', in the same order"
        )
    none, count = np.empty(0, complex), circuit.conductor_count
    same_loads = np.array_equal(other.load_nodes, circuit.load_nodes)
    return KnownState(
        flows.node_voltages()[:count],
        flows.node_powers()[:count],
        flows.load_powers()[: len(circuit.load_nodes)] if same_loads else none,
        flows.terminal_currents()[: len(circuit.terminal_node)]
        if _same_settings(other, circuit)
        else none,
    )


def _same_settings(one: Circuit, other: Circuit) -> bool:
    return one.stamps is other.stamps or all(
        np.array_equal(getattr(one.stamps, name), getattr(other.stamps, name))
        for name in ("terminal_closed", "entry_weight", "shunt_value")
    )


def _same_conductors(one: Circuit, other: Circuit) -> bool:
    return one.node_bus is other.node_bus or (
        np.array_equal(one.node_bus, other.node_bus)
        and np.array_equal(one.node_conductor, other.node_conductor)
        and np.array_equal(one.bus_names, other.bus_names)
    )
