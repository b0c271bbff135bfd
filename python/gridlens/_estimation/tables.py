"""A solved state as tables in engineering units."""

from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from gridlens._arrays import Complexes, Floats, Ints, Names
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import wrapped
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.breakers import pole_terminals
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.settings import tap_phase, tap_position

Columns = dict[str, NDArray[Any]]


class Flows(Protocol):
    """Per-unit arrays by node, terminal conductor or load phase. Extra items may follow."""

    def node_voltages(self) -> Complexes: ...
    def node_powers(self) -> Complexes: ...
    def terminal_currents(self) -> Complexes: ...
    def terminal_powers(self) -> Complexes: ...
    def load_powers(self) -> Complexes: ...


def power_columns(power: Complexes, circuit: Circuit) -> dict[str, Floats]:
    kva = circuit.bases.kva
    return {"p_kw": power.real * kva + 0.0, "q_kvar": power.imag * kva + 0.0}


def conductor_names(circuit: Circuit) -> dict[str, Names]:
    """The columns that say which conductor a row is."""
    return {"bus": circuit.bus_names[circuit.node_bus], "phase": circuit.node_phases}


def load_names(circuit: Circuit) -> dict[str, Names]:
    """The columns that say which load phase a row is."""
    return {
        "element": circuit.element_names[circuit.load_phases.element],
        "phase": circuit.load_labels,
    }


def voltage_columns(voltage: Complexes) -> dict[str, Floats]:
    return {"vm_pu": np.abs(voltage), "va_deg": np.angle(voltage, deg=True)}


def labelled(columns: Columns, circuit: Circuit) -> pd.DataFrame:
    """With a last column of labels, if the network has any."""
    if circuit.model.labels:
        names = columns["element"] if "element" in columns else "bus." + columns["bus"]
        columns = columns | {"label": np.array(list(map(circuit.model.label_of, names)), object)}
    return pd.DataFrame(columns)


def bus_table(circuit: Circuit, flows: Flows, voltage: Complexes) -> pd.DataFrame:
    count = circuit.conductor_count
    return labelled(
        {
            **conductor_names(circuit),
            **voltage_columns(voltage),
            **power_columns(flows.node_powers()[:count], circuit),
            "energized": circuit.live[:count],
        },
        circuit,
    )


def listed_terminals(circuit: Circuit) -> Ints:
    """The terminal conductor of each row of a result's branches."""
    order = circuit.terminal_order
    return np.asarray(order[circuit.terminal_bus_node[order] != NO_NODE])


def terminal_names(circuit: Circuit) -> Columns:
    """The columns that say which terminal conductor a row is."""
    stamps, terminals = circuit.stamps, listed_terminals(circuit)
    return {
        "element": circuit.element_names[stamps.terminal_element[terminals]],
        "terminal": stamps.terminal_number[terminals],
        "phase": circuit.node_phases[circuit.terminal_bus_node[terminals]],
    }


def branch_columns(circuit: Circuit, flows: Flows) -> dict[str, Floats]:
    stamps, terminals = circuit.stamps, listed_terminals(circuit)
    closed = stamps.terminal_closed[terminals]
    current = np.where(closed, flows.terminal_currents()[terminals], 0)
    return {
        **power_columns(np.where(closed, flows.terminal_powers()[terminals], 0), circuit),
        "i_a": np.abs(current) * circuit.bases.amps[stamps.terminal_bus[terminals]],
        "loading_percent": 100 * np.abs(current) / stamps.terminal_rating[terminals],
    }


def branch_table(circuit: Circuit, flows: Flows) -> pd.DataFrame:
    return labelled({**terminal_names(circuit), **branch_columns(circuit, flows)}, circuit)


def switch_table(circuit: Circuit, flows: Flows, unknown_terminals: ArrayLike) -> pd.DataFrame:
    stamps = circuit.stamps
    switches = circuit.bases.elements(circuit.model.switches())
    terminals = pole_terminals(circuit, switches)
    near, closed = terminals[:, 0], stamps.terminal_closed[terminals].all(axis=1)
    sides = np.append(flows.node_voltages(), 0)[circuit.terminal_bus_node[terminals]]
    current = np.abs(np.where(closed, flows.terminal_currents()[near], 0))
    status = np.where(np.isin(near, unknown_terminals), 2, closed)
    return labelled(
        {
            "element": circuit.element_names[stamps.terminal_element[near]],
            "phase": circuit.node_phases[circuit.terminal_bus_node[near]],
            "status": np.array(["open", "closed", "unknown"], dtype=object)[status],
            **power_columns(np.where(closed, flows.terminal_powers()[near], 0), circuit),
            "i_a": current * circuit.bases.amps[stamps.terminal_bus[near]],
            "across_pu": np.abs(sides[:, 0] - sides[:, 1]),
        },
        circuit,
    )


def load_columns(circuit: Circuit, flows: Flows) -> dict[str, Floats]:
    return power_columns(flows.load_powers()[: len(circuit.load_nodes)], circuit)


def load_power_table(circuit: Circuit, flows: Flows) -> pd.DataFrame:
    return labelled({**load_names(circuit), **load_columns(circuit, flows)}, circuit)


def tap_table(circuit: Circuit) -> pd.DataFrame:
    model, rows = circuit.model, {}
    for regulator in model.all_of(el.Regulator):
        transformer = model.find(regulator.transformer)
        assert isinstance(transformer, el.Transformer)
        winding = transformer.windings[regulator.tap_winding - 1]
        phase = tap_phase(winding, model.balanced)
        rows[transformer.name] = (transformer.name, phase, round(tap_position(winding), 6) + 0.0)
    return pd.DataFrame(list(rows.values()), columns=["element", "phase", "position"])


def residuals(table: Table, values: Floats, sigmas: Floats, estimates: Floats) -> Floats:
    """A residual is the value less its estimate; an angle's is taken the short way round."""
    missed = np.where(sigmas == np.inf, np.nan, values - estimates)
    return wrapped(missed, table.kind)


def measurement_table(
    table: Table, values: Floats, sigmas: Floats, estimates: Floats
) -> pd.DataFrame:
    return table.frame.assign(
        value=values,
        sigma=sigmas,
        estimate=wrapped(estimates, table.kind),
        residual=residuals(table, values, sigmas, estimates),
    )


def furthest(values: Floats, sigmas: Floats, missed: Floats, most: int = 5) -> Ints:
    """The rows with the largest residuals in sigmas, exact ones that are missed first."""
    distance = np.abs(missed) / np.maximum(sigmas, 1e-9 * (1 + np.abs(values)))
    known = np.flatnonzero(~np.isnan(distance))
    return known[np.argsort(-distance[known], kind="stable")[:most]]


def largest_residuals(measurements: pd.DataFrame, most: int = 5) -> pd.DataFrame:
    values, sigmas, missed = measurements[["value", "sigma", "residual"]].to_numpy(float).T
    return measurements.iloc[furthest(values, sigmas, missed, most)]


def no_measurements() -> pd.DataFrame:
    return pd.DataFrame(columns=[*NAMING_COLUMNS, "value", "sigma", "estimate", "residual"])


def no_limits() -> pd.DataFrame:
    own = ["lower", "upper", "estimate", "active", "moved", "lower_given", "upper_given"]
    return pd.DataFrame(columns=[*NAMING_COLUMNS, *own])
