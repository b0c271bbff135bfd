"""From the values of an element's rows to its record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from gridlens._errors import InputError
from gridlens._io.formats.network_tables import notation
from gridlens._io.formats.network_tables.schema import plain_fields
from gridlens._network import connections
from gridlens._network import elements as el
from gridlens._network.builder import Builder
from gridlens._network.model import Model
from gridlens._network.windings import Winding

Values = dict[str, Any]

_MOST_CONDUCTORS = 100


def plain(record: type, row: Values) -> Values:
    """The record's plain fields that the row fills."""
    found = {}
    for name, (_, columns) in plain_fields(record).items():
        if any(column in row for column in columns):
            parts = [row.get(column, 0.0) for column in columns]
            found[name] = complex(*parts) if len(parts) == 2 else parts[0]
    return found


def spread_angle(angle: float, nodes: el.Nodes) -> list[float]:
    """Each node's angle. A single angle given for several phases is that of phase a."""
    if len(nodes) == 1:
        return [angle]
    return list(connections.source_voltages(nodes, 1.0, angle)[1])


def _nodes(model: Model, row: Values) -> el.Nodes:
    nodes: el.Nodes = row.get("phases", (1,) if model.balanced else connections.PHASE_NODES)
    if not 0 < len(nodes) <= _MOST_CONDUCTORS:
        raise InputError(f"expected from 1 to {_MOST_CONDUCTORS} conductors", column="phases")
    return nodes


def _pairs(model: Model, row: Values) -> el.Pairs:
    return notation.read_pairs(row.get("phases"), row.get("connection", "wye"), model.balanced)


def _matrix(row: Values, size: int, *columns: str) -> el.Matrix:
    if not any(column in row for column in columns):
        return ()
    return tuple(map(complex, *(notation.read_matrix(row.get(c), size, c) for c in columns)))


def _impedance(model: Model, row: Values, nodes: el.Nodes) -> el.Matrix:
    if "r0_ohm" not in row and "x0_ohm" not in row:
        return _matrix(row, len(nodes), "r_ohm", "x_ohm")
    for column in ("r_ohm", "x_ohm", "r0_ohm", "x0_ohm"):
        if column not in row or (column[1] != "0" and list(map(len, row[column])) != [1]):
            raise InputError("sequence impedances need one number here", column=column)
    positive = complex(row["r_ohm"][0][0], row["x_ohm"][0][0])
    zero = complex(row["r0_ohm"], row["x0_ohm"])
    return connections.phase_matrix(model, nodes, positive, zero, ("r_ohm and x_ohm", "r0_ohm"))


def _source(model: Model, row: Values) -> el.Element:
    nodes = _nodes(model, row)
    vm, va = row.get("vm_pu", [[1.0]]), row.get("va_deg", [[0.0]])
    count = len(nodes)
    magnitudes = notation.read_list(vm * count if len(vm) == 1 else vm, count, "vm_pu", "phase")
    if len(va) == 1:
        angles = spread_angle(va[0][0], nodes)
    else:
        angles = notation.read_list(va, count, "va_deg", "phase")
    return el.Source(
        nodes=nodes,
        vm_pu=tuple(magnitudes),
        va_deg=tuple(angles),
        z_ohm=_impedance(model, row, nodes),
        **plain(el.Source, row),
    )


def _line(model: Model, row: Values) -> el.Element:
    nodes = _nodes(model, row)
    size = len(nodes)
    for column in ("r_ohm", "x_ohm"):
        if column not in row and not row.get("switch"):
            raise InputError("a line that is no switch needs a number here", column=column)
    if "c_nf" in row:
        if "b_siemens" in row:
            raise InputError("give this or b_siemens, not both", column="c_nf")
        per_nf = 2e-9 * math.pi * model.frequency_hz
        row = row | {"b_siemens": [[per_nf * nf for nf in part] for part in row["c_nf"]]}
    return el.Line(
        from_nodes=nodes,
        to_nodes=row.get("to_phases", nodes),
        z_ohm=_impedance(model, row, nodes) or (0j,) * size**2,
        y_siemens=_matrix(row, size, "g_siemens", "b_siemens"),
        from_open=row.get("from_open", ()),
        to_open=row.get("to_open", ()),
        **plain(el.Line, row),
    )


def _injection(model: Model, row: Values, sign: int = 1) -> el.Element:
    load_phases = _pairs(model, row)
    count, powers = len(load_phases), []
    for column in ("p_kw", "q_kvar"):
        grid = row.get(column, [[0.0]])
        grid = [[grid[0][0] / count]] * count if len(grid) == 1 else grid
        powers.append([sign * power for power in notation.read_list(grid, count, column, "phase")])
    law = el.VoltageLaw(**plain(el.VoltageLaw, row))
    kva = tuple(map(complex, *powers))
    return el.Injection(legs=load_phases, kva=kva, law=law, **plain(el.Injection, row))


def _shared(rows: tuple[Values, ...], *columns: str) -> Values:
    """Return the first row, after checking that the others agree with it in `columns`."""
    for column in columns:
        if any(row[column] != rows[0].get(column) for row in rows[1:] if column in row):
            raise InputError(
                "an element's first row gives this, and another differs", column=column
            )
    return rows[0]


def _tap_table(row: Values) -> tuple[el.TapStep, ...]:
    steps, most = row.get("tap_table", []), len(fields(el.TapStep))
    if any(not 2 <= len(step) <= most or step[0] % 1 or abs(step[0]) >= 1e9 for step in steps):
        problem = "expected a position and a ratio for each step, as in '0 1 | 1 1.02'"
        raise InputError(problem, column="tap_table")
    return tuple(el.TapStep(int(position), *rest) for position, *rest in steps)


def _windings(model: Model, *rows: Values) -> el.Element:
    first = _shared(rows, "x_percent", "core_g_percent", "core_b_percent", "in_service")
    sets = tuple(
        el.CoilSet(
            coils=_pairs(model, row),
            open=row.get("open", ()),
            tap_table=_tap_table(row),
            **plain(el.CoilSet, row),
        )
        for row in rows
    )
    pairs = len(sets) * (len(sets) - 1) // 2
    x = notation.read_list(first.get("x_percent", []), pairs, "x_percent", "pair of windings")
    return el.Transformer(windings=sets, x_percent=tuple(x), **plain(el.Transformer, first))


def _shunt(model: Model, *rows: Values) -> el.Element:
    first = _shared(rows, "bus", "phases", "in_service")
    nodes = _nodes(model, first)
    steps = tuple(_matrix(row, len(nodes), "g_siemens", "b_siemens") for row in rows)
    closed = tuple(row.get("closed", True) for row in rows)
    return el.Shunt(nodes=nodes, steps_siemens=steps, closed=closed, **plain(el.Shunt, first))


def _admittance(model: Model, *rows: Values) -> el.Element:
    first = _shared(rows, "g_siemens", "b_siemens", "in_service")
    terminals = tuple(
        el.Terminal(nodes=_nodes(model, row), open=row.get("open", ()), **plain(el.Terminal, row))
        for row in rows
    )
    size = sum(len(terminal.nodes) for terminal in terminals)
    if size > _MOST_CONDUCTORS:
        raise InputError(f"expected up to {_MOST_CONDUCTORS} conductors in all", column="phases")
    y_siemens = _matrix(first, size, "g_siemens", "b_siemens")
    return el.Admittance(terminals=terminals, y_siemens=y_siemens, **plain(el.Admittance, first))


def _given(row: Values, *columns: str, prefix: str = "") -> Values:
    """Arguments for the builder, which takes phases as text."""
    found = {name: row[prefix + name] for name in columns if prefix + name in row}
    if "phases" in found:
        found["phases"] = ".".join(map(str, found["phases"]))
    return found


@dataclass
class _Nameplates(Builder):
    """Gives access to the builder's conversions from nameplate data, on the model being read."""

    model: Model

    def _edit(self) -> Model:
        return self.model


def _take_last(model: Model, row: Values) -> el.Element:
    """Remove the record that the builder just added, and give it the row's own name."""
    _, element = model.elements.popitem()
    return replace(element, name=row["name"], in_service=row.get("in_service", True))


def _transformer(model: Model, row: Values) -> el.Element:
    side = ("bus", "kv", "connection", "phases")
    second = _given(row, "shift_deg", "tap_position", "tap_step_percent")
    windings = [
        Winding(**_given(row, *side, prefix="from_")),
        Winding(**_given(row, *side, prefix="to_"), **second),
    ]
    columns = ("kva", "x_percent", "r_percent", "no_load_loss_percent", "magnetizing_percent")
    _Nameplates(model).add_transformer(row["name"], windings, **_given(row, *columns))
    return _take_last(model, row)


def _capacitor(model: Model, row: Values) -> el.Element:
    nameplate = _given(row, "bus", "kvar", "phases", "connection", "kv", "steps", "steps_closed")
    _Nameplates(model).add_capacitor(row["name"], **nameplate)
    return _take_last(model, row)


BUILDERS: dict[str, Callable[..., el.Element]] = {
    "sources": _source,
    "lines": _line,
    "branches": lambda _, row: el.PiBranch(**plain(el.PiBranch, row)),
    "windings": _windings,
    "transformers": _transformer,
    "regulators": lambda _, row: el.Regulator(**plain(el.Regulator, row)),
    "shunts": _shunt,
    "capacitors": _capacitor,
    "admittances": _admittance,
    "loads": _injection,
    "generators": lambda model, row: _injection(model, row, -1),
}
