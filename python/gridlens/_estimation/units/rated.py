"""What each reading would be with every load at its rating."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Floats, spread
from gridlens._engine.flow_equations import SolvedFlow
from gridlens._engine.flow_problem import FlowProblem
from gridlens._errors import GridlensError
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._network.circuit import Circuit
from gridlens._network.phases import NEUTRAL

_UNKNOWN = complex(np.nan, np.nan)


@dataclass(frozen=True)
class RatedReadings:
    """In each reading's own unit. NaN is unknown."""

    value: Floats
    size: Floats  # of the whole phasor or complex power
    kv: Floats  # the nominal voltage across a voltmeter


class RatedState:
    """The power flow at rated load. Where there is none, only nameplates are known."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit, flows = circuit, _power_flow(circuit)
        self._at_sites: dict[Quantity, Complexes]
        if flows is None:
            conductor, sources = circuit.node_conductor, circuit.load_phases.is_source
            voltage = np.exp(-2j * np.pi / 3 * (conductor - 1)) * (conductor != NEUTRAL)
            voltage = np.pad(voltage, (0, circuit.node_count - len(voltage)))
            loads = circuit.load_phases.power * circuit.load_live
            loads[sources] = -loads.sum() / max(sources.sum(), 1)
            self._at_sites = {Quantity.LOAD_POWER: loads}
        else:
            voltage, loads = flows.node_voltages(), flows.load_powers()[: len(circuit.load_nodes)]
            self._at_sites = {
                Quantity.LOAD_POWER: loads,
                Quantity.NODE_POWER: flows.node_powers(),
                Quantity.TERMINAL_POWER: flows.terminal_powers(),
                Quantity.TERMINAL_CURRENT: flows.terminal_currents(),
                Quantity.NODE_CURRENT: np.conj(flows.node_powers() / voltage),
            }
        # Ground comes last. A rated load may sag, and voltmeters are compared with nominal.
        nominal = np.where(np.abs(voltage) > 0.5, np.exp(1j * np.angle(voltage)), 0)
        self._voltage = np.append(nominal, 0)
        across = self._voltage[circuit.load_nodes[:, 0]] - self._voltage[circuit.load_nodes[:, 1]]
        self._at_sites[Quantity.LOAD_CURRENT] = np.conj(loads / across)

    def of(self, readings: Readings) -> RatedReadings:
        count, (row, place) = len(readings.part), spread(readings.sizes)
        quantity, items = readings.quantity[row], readings.items
        terms = np.full(len(items), _UNKNOWN)
        for which, figures in self._at_sites.items():
            terms[quantity == which] = figures[items[quantity == which]]
        # A voltage is its first item less its second. A mean's other phases are alike.
        of_voltage = quantity == Quantity.VOLTAGE
        signs = np.select([place == 0, place == 1], [1, -1])
        terms[of_voltage] = self._voltage[items[of_voltage]] * signs[of_voltage]
        total = np.bincount(row, terms.real, count) + 1j * np.bincount(row, terms.imag, count)
        is_mean = (readings.part == Part.MEAN_MAGNITUDE) & (readings.quantity != Quantity.VOLTAGE)
        mean = np.bincount(row, np.abs(terms), count) / readings.sizes
        size = np.where(is_mean, mean, np.abs(total))
        parts = [readings.part == part for part in (Part.REAL, Part.IMAGINARY, Part.ANGLE)]
        value = np.select(parts, [total.real, total.imag, np.angle(total) - readings.offset], size)

        bases, kv, first = self._circuit.bases, np.full(count, np.nan), of_voltage & (place == 0)
        bus = self._circuit.node_bus[items[first]]
        kv[row[first]] = np.where(bases.known, bases.kv, np.nan)[bus]
        return RatedReadings(value / readings.scale, size / np.abs(readings.scale), kv * size)


def _power_flow(circuit: Circuit) -> SolvedFlow | None:
    try:
        problem = FlowProblem(circuit, tolerance=1e-6, max_iterations=30)
    except GridlensError:
        return None
    unlimited = np.full(len(problem.controls.first_phase), np.nan)
    flow = problem.solve(unlimited, circuit.load_phases.power)
    return flow if flow.converged else None
