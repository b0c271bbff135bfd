"""The pseudo-measurements, or guesses, that would make a table of readings observable."""

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Ints
from gridlens._engine.core import Criticality
from gridlens._engine.problem import Problem
from gridlens._errors import GridlensError
from gridlens._estimation.power_flow import FlowSolver
from gridlens._estimation.tables import Flows
from gridlens._network.circuit import Circuit

_KINDS = np.array(["p_kw", "q_kvar", "vm_pu", "va_deg"], dtype=object)  # as the core numbers them
_SIGMA_PU = 0.1
_SIGMA_DEG = 30.0
_LEAST_SIGMA_KVA = 1.0


def fewest_guesses(criticality: Criticality) -> tuple[Ints, Ints]:
    """The nodes and kinds of the fewest pseudo-measurements that give observability."""
    return criticality.pseudo_nodes().astype(np.int64), criticality.pseudo_kinds().astype(np.int64)


def all_guesses(circuit: Circuit, criticality: Criticality) -> tuple[Ints, Ints]:
    """The fewest, and the P and Q of every other load or generator that is undetermined."""
    nodes, kinds = fewest_guesses(criticality)
    sources = circuit.load_nodes[circuit.reference_loads, 0]
    others = len(_KINDS) * np.setdiff1d(np.flatnonzero(criticality.undetermined_nodes()), sources)
    keys = np.unique(np.concatenate([len(_KINDS) * nodes + kinds, others, others + 1]))
    return keys // len(_KINDS), keys % len(_KINDS)


def pseudo_measurements(problem: Problem, nodes: Ints, kinds: Ints) -> pd.DataFrame:
    """A measurement table with the values at rated load, and sigmas as large as the powers."""
    circuit, table = problem.circuit, problem.table
    value = sigma = np.empty(0)
    if len(nodes):
        voltage, power = _rated_state(circuit)
        kva, phasor = power[nodes] * circuit.bases.kva, voltage[nodes]
        value = np.choose(kinds, [kva.real, kva.imag, np.abs(phasor), np.angle(phasor, deg=True)])
        # A load rated at nothing may still draw as much as the others.
        powers = circuit.load_phases.power
        rated = np.abs(powers[powers != 0]) * circuit.bases.kva
        least = max(np.median(rated) if len(rated) else 0.0, _LEAST_SIGMA_KVA)
        wide = np.maximum(np.abs(kva), least)
        sigma = np.select([kinds == 2, kinds == 3], [_SIGMA_PU, _SIGMA_DEG], wide)
    first = np.zeros_like(nodes)
    return pd.DataFrame(
        {
            "id": "guess-" + np.arange(1, len(nodes) + 1).astype(str).astype(object),
            **({} if table.time is None else {"time": table.frame["time"].array.take(first)}),
            "kind": _KINDS[kinds],
            "element": "bus." + circuit.bus_names[circuit.node_bus[nodes]],
            "terminal": pd.arrays.IntegerArray(first, first == 0),
            "phase": circuit.node_phases[nodes],
            "value": value + 0.0,
            "sigma": sigma,
        }
    )


def rated_flows(circuit: Circuit) -> Flows | None:
    try:
        return FlowSolver(circuit, tolerance=1e-6, max_iterations=30).solve().flows
    except GridlensError:
        return None


def _rated_state(circuit: Circuit) -> tuple[Complexes, Complexes]:
    """Each node's voltage and power in the power flow, which also gives what sources supply."""
    flows = rated_flows(circuit)
    if flows is None:
        return _nameplates(circuit)
    return flows.node_voltages(), np.nan_to_num(flows.node_powers())


def _nameplates(circuit: Circuit) -> tuple[Complexes, Complexes]:
    """For ratings that have no power flow. A delta phase draws half at each node."""
    loads, live = circuit.load_phases, circuit.load_live
    voltage = np.ones(circuit.node_count, dtype=complex)
    sources = circuit.reference_loads
    voltage[circuit.load_nodes[sources, 0]] = loads.supply_voltage(sources)
    second = np.where(loads.nominal_voltage > 1, 0.5, 0.0)
    shares = loads.power[:, None] * np.column_stack([1 - second, second])
    power = np.zeros(circuit.node_count + 1, dtype=complex)  # the last is ground
    np.add.at(power, circuit.load_nodes[live], shares[live])
    return voltage, power
