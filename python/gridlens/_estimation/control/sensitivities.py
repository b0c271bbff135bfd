"""The derivatives of a solved state's voltages, currents and flows by some controls.

The Jacobian is factored once. A control's right-hand side has few nonzeros, so the forward
substitution visits only their paths to the source. Columns go side by side in vector lanes.
"""

from typing import Literal

import numpy as np
import pandas as pd

from gridlens._arguments import require_choice
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.flow_equations import SolvedFlow
from gridlens._engine.held_flow import Controls, Moves, Responses
from gridlens._engine.parameters import ratio_effects
from gridlens._engine.sensitivity import ParameterSet
from gridlens._estimation import tables
from gridlens._estimation.control.actions import Actions
from gridlens._estimation.control.operating_point import OperatingPoint
from gridlens._estimation.control.rows import Rows
from gridlens._estimation.control.what_if import what_if
from gridlens._estimation.flow_fit import no_flow
from gridlens._measurements.settings import apply_settings
from gridlens._network import elements as el
from gridlens._network import settings
from gridlens._network.circuit import Circuit

Response = Literal["vm_pu", "va_deg", "i_a", "p_kw", "q_kvar"]

_NO_PHASOR = 1e-9  # in per unit: a smaller one has no direction, so its size has no derivative
_SINGULAR = "its Jacobian is singular here, as at the limit of what the network can carry"


def sensitivities(point: OperatingPoint, controls: Rows, of: Response) -> pd.DataFrame:
    require_choice("of", of, "vm_pu", "va_deg", "i_a", "p_kw", "q_kvar")
    circuit = point.circuit
    actions = Actions(circuit, controls, valued=False)
    case, taps = point.case(circuit, actions), _Taps(circuit, actions)
    acting = (case.reading >= 0) & ~np.isnan(case.values[case.reading])
    readings = Moves(actions.row[acting], case.reading[acting], case.amount[acting])
    columns = Controls(len(actions.table), readings, *taps.parameters())
    solved, matrix = case.flow.sensitivities(
        case.values, case.start, columns, lambda solved: _responses(circuit, solved, of)
    )
    if matrix is None:
        raise no_flow(circuit, solved.solution, _SINGULAR if solved.converged else "")
    for row, ends in taps.stepped:
        matrix[row] = _difference(point, actions, row, ends, of)
    if of not in ("vm_pu", "va_deg"):
        matrix[:, np.isnan(tables.branch_columns(circuit, point.fit.flows)[of])] = np.nan
    return pd.DataFrame(matrix.T, columns=actions.labels(), copy=False)


class _Taps:
    """The `tap` rows. A ratio that moves smoothly is a parameter, and the others are `stepped`."""

    def __init__(self, circuit: Circuit, actions: Actions) -> None:
        self._circuit, table, model = circuit, actions.table, circuit.model
        self._smooth: list[tuple[int, int, int, float]] = []  # row, element, winding, amount
        self.stepped: list[tuple[int, tuple[int, int]]] = []
        """Each one's row, and the positions next to its own."""
        if len(rows := actions.settings):  # it refuses a tap on a line, and the like
            apply_settings(model, table, rows, np.full(len(rows), np.nan))
        for row in rows.tolist():
            key = table.element_of(row)
            record, number = model.elements[key], circuit.bases.element_number[key]
            if isinstance(record, el.PiBranch):
                self._smooth.append((row, number, 1, 1 / record.ratio))
            elif isinstance(record, el.Shunt):
                self._add_stepped(row, settings.steps_in_service(record), 0, len(record.closed))
            elif isinstance(record, el.Transformer):
                terminal = int(table.terminal[row]) or settings.tapped_winding(model, record)
                winding = record.windings[terminal - 1]
                lowest, highest = settings.tap_range(winding)
                if lowest == highest:
                    fixed = np.arange(len(table)) == row
                    table.refuse([(fixed, "element", f"{key} has no tap changer")])
                if winding.tap_table:
                    self._add_stepped(row, winding.table_position, lowest, highest)
                else:
                    self._smooth.append((row, number, terminal, winding.tap_step / winding.tap))

    def _add_stepped(self, row: int, position: int, lowest: int, highest: int) -> None:
        self.stepped.append((row, (max(position - 1, lowest), min(position + 1, highest))))

    def parameters(self) -> tuple[Moves, ParameterSet]:
        """One for each tapped winding: the relative change of its turns."""
        row, element, winding = np.array([x[:3] for x in self._smooth], np.int64).reshape(-1, 3).T
        places, parameter = np.unique(np.array([element, winding]), axis=1, return_inverse=True)
        effects = [np.empty((0, 4), np.int64)]
        for number in np.unique(winding):
            own = np.flatnonzero(places[1] == number)
            effects.append(ratio_effects(self._circuit, *places[:, own]))
            effects[-1][:, 0] = own[effects[-1][:, 0]]
        moves = Moves(row, parameter.ravel(), np.array([x[3] for x in self._smooth]))
        return moves, ParameterSet(places.shape[1], np.vstack(effects))


def _difference(
    point: OperatingPoint, actions: Actions, row: int, ends: tuple[int, int], of: Response
) -> Floats:
    """The mean slope between two positions of a device that has nothing in between."""
    circuit, table, sides = point.circuit, actions.table, []
    place = {"element": table.element_of(row), "terminal": table.terminal[row] or None}
    for position in ends:
        change = Actions(circuit, {"kind": "tap", **place, "value": position}, valued=True)
        fit = what_if(point, change)
        voltages = fit.flows.node_voltages()[: circuit.conductor_count]
        of_buses = tables.voltage_columns(voltages)
        sides.append(of_buses if of in of_buses else tables.branch_columns(fit.circuit, fit.flows))
    moved = sides[1][of] - sides[0][of]
    return ((moved + 180) % 360 - 180 if of == "va_deg" else moved) / (ends[1] - ends[0])


def _direction(phasors: Complexes, power: int) -> Complexes:
    """Each over this power of its size."""
    size = np.abs(phasors)
    return np.asarray(phasors / np.where(size > _NO_PHASOR, size, np.inf) ** power)


def _responses(circuit: Circuit, solved: SolvedFlow, of: Response) -> Responses:
    voltage = solved.node_voltages()
    if of in ("vm_pu", "va_deg"):
        nodes: Ints = np.arange(circuit.conductor_count)
        own = voltage[: len(nodes)]
        weight = _direction(own, 1) if of == "vm_pu" else 1j * _direction(own, 2) * (180 / np.pi)
        return Responses(nodes, weight, nodes[:0], own[:0])
    stamps, terminals = circuit.stamps, tables.listed_terminals(circuit)
    nodes, closed = circuit.terminal_node[terminals], stamps.terminal_closed[terminals]
    current = np.nan_to_num(solved.terminal_currents()[terminals])
    if of == "i_a":
        amps = closed * circuit.bases.amps[stamps.terminal_bus[terminals]]
        return Responses(nodes, 0 * current, terminals, _direction(current, 1) * amps)
    part = closed * circuit.bases.kva * (1 if of == "p_kw" else 1j)
    return Responses(nodes, current * part, terminals, voltage[nodes] * part.conj())
