"""A compiled circuit as the arrays that the core takes."""

from dataclasses import dataclass, field, replace

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._core import Estimator
from gridlens._errors import InputError
from gridlens._measurements.readings import Readings
from gridlens._network.breakers import Breakers
from gridlens._network.circuit import NO_NODE, Circuit


def _no_numbers() -> Ints:
    return np.empty(0, np.int64)


@dataclass(frozen=True)
class CoreCircuit:
    """The fields of the core's `PerUnitCircuit`, and those of the `ParameterSet` to estimate."""

    balanced: bool
    island: Ints
    terminal_node: Ints
    impedance_block_size: Ints
    impedance: Complexes
    entry_branch: Ints
    entry_terminal: Ints
    entry_weight: Complexes
    entry_polarity: Ints
    shunt_row: Ints
    shunt_column: Ints
    shunt_value: Complexes
    load_from: Ints
    load_to: Ints
    load_power: Complexes
    reference_node: Ints
    reference_voltage: Complexes
    branch_currents: bool = False
    reduce: bool = False
    changing_terminals: Ints = field(default_factory=_no_numbers)
    reference_group: Ints = field(default_factory=_no_numbers)
    breaker_branch: Ints = field(default_factory=_no_numbers)
    status_sigma: float = 0.0
    parameter_count: int = 0
    parameter_effects: Ints = field(default_factory=_no_numbers)  # parameter, type, item, power
    relay_from: Ints = field(default_factory=_no_numbers)
    relay_to: Ints = field(default_factory=_no_numbers)
    relay_terminal: Ints = field(default_factory=_no_numbers)
    relay_impedance: Complexes = field(default_factory=lambda: np.empty(0, complex))
    load_law: Ints = field(default_factory=_no_numbers)
    load_rated_voltage: Floats = field(default_factory=lambda: np.empty(0))
    laws: Floats = field(default_factory=lambda: np.empty(0))


def core_circuit(circuit: Circuit, declared: Ints) -> CoreCircuit:
    """`declared` nodes each get a load phase to ground, after the network's own."""
    if not len(circuit.reference_loads):
        raise InputError(f"network '{circuit.model.name}' has no source in service")
    stamps, loads = circuit.stamps, circuit.load_phases
    enters, leaves = np.where(circuit.load_live, circuit.load_nodes.T, NO_NODE)
    return CoreCircuit(
        balanced=circuit.model.balanced,
        island=circuit.island,
        terminal_node=circuit.terminal_node,
        impedance_block_size=stamps.impedance_block_size,
        impedance=stamps.impedance,
        entry_branch=stamps.entry_branch,
        entry_terminal=stamps.entry_terminal,
        entry_weight=stamps.entry_weight,
        entry_polarity=stamps.entry_polarity,
        shunt_row=stamps.shunt_row,
        shunt_column=stamps.shunt_column,
        shunt_value=stamps.shunt_value,
        load_from=np.append(enters, declared),
        load_to=np.append(leaves, np.full_like(declared, NO_NODE)),
        load_power=np.append(loads.power, np.zeros(len(declared))),
        reference_node=enters[circuit.reference_loads],
        reference_voltage=loads.supply_voltage(circuit.reference_loads),
    )


def with_breakers(arrays: CoreCircuit, breakers: Breakers, sources: Circuit) -> CoreCircuit:
    """`sources` is the circuit whose references the core is to offer.

    A breaker's charging moves to extra terminals, so that an open one carries exactly nothing.
    """
    terminals, loads = breakers.terminals.ravel(), sources.reference_loads
    moved = np.arange(len(arrays.terminal_node))
    moved[terminals] = len(moved) + np.arange(len(terminals))
    nodes = sources.load_nodes[loads, 0]
    return replace(
        arrays,
        terminal_node=np.append(arrays.terminal_node, arrays.terminal_node[terminals]),
        shunt_row=moved[arrays.shunt_row],
        shunt_column=moved[arrays.shunt_column],
        breaker_branch=breakers.branch,
        reference_node=nodes,
        reference_voltage=sources.load_phases.supply_voltage(loads),
        reference_group=sources.island[nodes],
    )


def make_core(arrays: CoreCircuit, readings: Readings) -> Estimator:
    try:
        return Estimator(arrays, readings)
    except ValueError as error:
        raise InputError(f"the network cannot be solved: {error}") from None
