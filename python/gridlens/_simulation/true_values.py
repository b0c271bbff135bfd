"""What each row of a table would read at a solved state.

This shares no arithmetic with the core's measurement functions, so each checks the other.
"""

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints, spread
from gridlens._estimation.solved import Fit
from gridlens._measurements.power_factor import from_angle
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._measurements.settings import apply_settings
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, parse_nodes
from gridlens._network.settings import (
    end_count,
    end_states,
    steps_in_service,
    tap_position,
    tapped_winding,
)

_NO_POWER = 1e-10  # per unit: a meter shows the power factor of any less as 1


def metered_phasors(truth: Fit, readings: Readings) -> Complexes:
    """Each row's complex voltage, current or power in per unit; NaN where `truth` has none."""
    row, place = spread(readings.sizes)
    quantity = readings.quantity[row]
    terms = np.zeros(len(row), dtype=complex)
    for each, values in _quantities(truth).items():
        terms[quantity == each] = values[readings.items[quantity == each]]
    subtracted = np.flatnonzero((quantity == Quantity.VOLTAGE) & (place % 2 == 1))
    terms[subtracted - 1] -= terms[subtracted]
    terms[subtracted] = 0
    phases = readings.sizes[row] / np.where(quantity == Quantity.VOLTAGE, 2, 1)
    terms = np.where(readings.part[row] == Part.MEAN_MAGNITUDE, np.abs(terms) / phases, terms)
    totals = np.zeros(len(readings.quantity), dtype=complex)
    np.add.at(totals, row, terms)
    return totals


def shown_values(phasors: Complexes, readings: Readings) -> Floats:
    """The part of each phasor that its row reads, in the row's unit."""
    size, angle = np.abs(phasors), np.angle(phasors)
    power_factor = np.where(size < _NO_POWER, 1.0, from_angle(angle))
    by_part = [phasors.real, phasors.imag, size, angle, phasors.real, power_factor]
    parts = np.choose(readings.part, by_part)
    values: Floats = (parts - readings.offset) / readings.scale + 0.0
    return values


def _quantities(truth: Fit) -> dict[Quantity, Complexes]:
    circuit, flows = truth.circuit, truth.flows
    # The last is ground. The inside of an open breaker is no node to the core, and is dead.
    voltage = _padded(flows.node_voltages(), circuit.node_count, 1)
    load_power = flows.load_powers()[: len(circuit.load_nodes)]
    node_power = _padded(flows.node_powers(), circuit.node_count)
    terminal_current = flows.terminal_currents()[: len(circuit.terminal_node)]
    across = voltage[circuit.load_nodes[:, 0]] - voltage[circuit.load_nodes[:, 1]]
    # A solidly earthed neutral has no power to give its current, which Kirchhoff's law gives.
    balance = np.zeros_like(voltage)
    np.subtract.at(balance, circuit.terminal_node, terminal_current)
    return {
        Quantity.VOLTAGE: voltage,
        Quantity.TERMINAL_CURRENT: terminal_current,
        Quantity.TERMINAL_POWER: flows.terminal_powers(),
        Quantity.LOAD_CURRENT: _current(load_power, across, np.zeros_like(across)),
        Quantity.LOAD_POWER: load_power,
        Quantity.NODE_CURRENT: _current(node_power, voltage[:-1], balance[:-1]),
        Quantity.NODE_POWER: node_power,
    }


def _padded(values: Complexes, size: int, spare: int = 0) -> Complexes:
    return np.pad(values[:size], (0, max(size - len(values), 0) + spare))


def _current(power: Complexes, voltage: Complexes, at_no_voltage: Complexes) -> Complexes:
    with np.errstate(all="ignore"):
        return np.where(voltage == 0, at_no_voltage, np.conj(power / voltage))


def setting_values(model: Model, table: Table, rows: Ints) -> Floats:
    """The tap positions and switch states that these rows name."""
    values = np.array([_setting(model, table, row) for row in rows.tolist()], dtype=float)
    apply_settings(model, table, rows, values)  # refuses a tap on a line, and the like
    return values


def _setting(model: Model, table: Table, row: int) -> float:
    """0 for a row that names no setting."""
    element = model.elements.get(table.element_of(row))
    if table.kind_of(row).is_status():
        poles = parse_nodes(table.phase_of(row))
        if element is not None and 0 < table.terminal[row] <= end_count(element):
            states = end_states(element, int(table.terminal[row]))
            return _summed([on for pole, on in states.items() if not poles or pole in poles])
        return 0.0 if element is None else _state(element, poles)
    if isinstance(element, el.Shunt):
        return float(steps_in_service(element))
    if not isinstance(element, el.Transformer):
        return element.ratio if isinstance(element, el.PiBranch) else 0.0
    winding = int(table.terminal[row]) or tapped_winding(model, element)
    if winding > len(element.windings):
        return 0.0
    return round(tap_position(element.windings[winding - 1]), 9) + 0.0


def _state(element: el.Element, poles: el.Nodes) -> float:
    if not element.in_service:
        return 0.0
    if isinstance(element, el.Shunt):
        return float(any(element.closed))
    if isinstance(element, el.Line):
        closed = [
            near not in element.from_open and far not in element.to_open
            for near, far in zip(element.from_nodes, element.to_nodes, strict=True)
            if not poles or near in poles
        ]
    elif isinstance(element, el.Transformer):
        closed = [
            node not in winding.open
            for winding in element.windings
            for coil in winding.coils
            for node in coil
            if node != GROUND
        ]
    elif isinstance(element, el.PiBranch):
        closed = [not (element.from_open or element.to_open)]
    elif isinstance(element, el.Admittance):
        closed = [n not in t.open for t in element.terminals for n in t.nodes if n != GROUND]
    else:
        return 1.0
    return _summed(closed)


def _summed(closed: list[bool]) -> float:
    """1 if closed and 0 if open. NaN if only some phases are open, which neither would say."""
    return 1.0 if all(closed) else np.nan if any(closed) else 0.0
