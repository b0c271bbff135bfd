"""Rows that give a tap position, a shunt's steps or a switch state, applied to the network."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._errors import InputError
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network import settings
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._network.phases import parse_nodes


def _misplaced(model: Model, table: Table, row: int) -> tuple[str, str] | None:
    """The column that names something with no such setting, and why."""
    name = table.element_of(row)
    element = model.elements.get(name)
    poles = parse_nodes(table.phase_of(row))
    if element is None:
        return "element", f"{name} has no tap and cannot be switched"
    if table.kind_of(row).is_tap() and isinstance(element, el.Shunt | el.PiBranch):
        if table.terminal[row] > 1:
            return "terminal", f"{name} has no tap at terminal {table.terminal[row]}"
    elif table.kind_of(row).is_tap():
        if not isinstance(element, el.Transformer):
            return "element", f"{name} has no tap changer"
        if table.terminal[row] > len(element.windings):
            return "terminal", f"{name} has no winding {table.terminal[row]}"
    elif poles and not (isinstance(element, el.Line) and poles[0] in element.from_nodes):
        return "phase", f"{name} has no such pole to switch"
    elif table.terminal[row] > settings.end_count(element) > 0:
        return "terminal", f"{name} has no terminal {table.terminal[row]}"
    return None


def switched_end(model: Model, table: Table, row: int) -> int:
    """The end of a branch that a `closed` row is of, or 0 if it is of the whole element."""
    terminal = int(table.terminal[row])
    return terminal if terminal and settings.end_count(model.find(table.element_of(row))) else 0


def _apply(model: Model, table: Table, row: int, value: float) -> None:
    name = table.element_of(row)
    poles = parse_nodes(table.phase_of(row))
    if table.kind_of(row).is_tap():
        settings.set_tap(model, name, value, int(table.terminal[row]) or None)
    elif value not in (0, 1):
        raise InputError(f"a switch state is 1 or 0, not {value:g}")
    elif end := switched_end(model, table, row):
        settings.set_end(model, name, end, bool(value), poles[:1])
    elif poles:
        settings.set_pole(model, name, poles[0], bool(value))
    else:
        settings.set_closed(model, name, bool(value))


def with_settings(circuit: Circuit, table: Table, rows: Ints, values: Floats) -> Circuit:
    """The circuit with these rows' values in force. It is compiled again only if it changes."""
    if not len(rows):
        return circuit
    model = apply_settings(circuit.model, table, rows, values)
    return circuit if model == circuit.model else Circuit(model)


def apply_settings(model: Model, table: Table, rows: Ints, values: Floats) -> Model:
    """A copy of `model` with these rows' values in force. A missing one changes nothing.

    A shunt's `tap` row says how many steps are in service, unless a `closed` row opens it.
    """
    changed = model.copy()
    problems: dict[str, dict[int, str]] = defaultdict(dict)
    given: dict[tuple[object, ...], float] = {}
    stepped: dict[str, el.Shunt] = {}
    opened: set[str] = set()
    for row, value in zip(rows.tolist(), values.tolist(), strict=True):
        if misplaced := _misplaced(model, table, row):
            problems[misplaced[0]][row] = misplaced[1]
        if misplaced or np.isnan(value) or table.sigma[row] == np.inf:
            continue
        time = None if table.time is None else table.time[row]
        name, is_tap = table.element_of(row), table.kind_of(row).is_tap()
        element = model.elements[name]
        winding = table.terminal[row] if isinstance(element, el.Transformer) else 0
        place = winding if is_tap else (table.phase[row], switched_end(model, table, row))
        if given.setdefault((time, table.kind[row], table.element[row], place), value) != value:
            problems["value"][row] = f"an earlier row sets {name} otherwise"
        if not is_tap and value == 0:
            opened.add(name)
        try:
            if is_tap and isinstance(element, el.Shunt):
                stepped[name] = settings.with_steps(element, value)
            else:
                _apply(changed, table, row, value)
        except InputError as error:
            problems["value"][row] = error.problem
    for name, shunt in stepped.items():
        changed.put(replace(shunt, in_service=False) if name in opened else shunt)
    each = np.arange(len(table))
    table.refuse(
        [(np.isin(each, list(at)), column, at.__getitem__) for column, at in problems.items()]
    )
    return changed
