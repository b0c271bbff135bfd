"""From a model to the tables that read back equal to it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, fields
from typing import Any

import pandas as pd

from gridlens._errors import InputError
from gridlens._io.formats.network_tables import notation
from gridlens._io.formats.network_tables.records import Values, spread_angle
from gridlens._io.formats.network_tables.schema import FORMAT, TABLES, plain_fields
from gridlens._io.formats.versions import lowest_version
from gridlens._io.problems import quoted
from gridlens._io.tables.sheet import PADDING
from gridlens._network import elements as el
from gridlens._network.connections import PHASE_NODES
from gridlens._network.model import Model

_PRODUCING = ("generator", "gen", "sgen", "pvsystem", "sym_gen", "asym_gen")


def to_tables(model: Model) -> dict[str, pd.DataFrame]:
    """Every table, whether or not it has rows."""
    rows: dict[str, list[Values]] = {name: [] for name in TABLES}
    header = {name: getattr(model, name) for name in ("name", "base_mva", "frequency_hz")}
    version = lowest_version(model)
    rows["network"] = [{"format": FORMAT, "version": version, "balanced": model.balanced, **header}]
    rows["buses"] = [
        _plain(bus) | model.label_field(f"bus.{bus.name}") for bus in model.buses.values()
    ]
    found = [list(_rows(element, model.balanced)) for element in model.elements.values()]
    places = [list(TABLES).index(each[0][0]) for each in found]
    reordered = places != sorted(places)
    for number, each in enumerate(found, 1):
        each[0][1].update(model.label_field(each[0][1]["name"]))
        if reordered:
            each[0][1]["order"] = number
        for table, row in each:
            rows[table].append(row)
    return {name: _frame(name, rows[name]) for name in TABLES}


def _frame(table: str, rows: Sequence[Values]) -> pd.DataFrame:
    layout = TABLES[table]
    used = set(layout.usual.split()).union(*rows)
    columns = [name for name in layout.columns if name in used]
    cells = [[_cell(row.get(name, "")) for name in columns] for row in rows]
    return pd.DataFrame(cells, columns=columns, dtype=object)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        if value != value.strip(PADDING) or not value.replace("\xa0", "").isprintable():
            raise InputError(f"a table's cell cannot hold {quoted(value)}; write JSON instead")
        return value
    if isinstance(value, bool):
        return str(value).lower()
    if not math.isfinite(value):
        raise InputError("the network has a number that is not finite")
    return int(value) if value % 1 == 0 and abs(value) < 1e15 else float(value)


def _plain(record: Any) -> Values:
    """The record's plain fields that are not at their defaults."""
    row: Values = {}
    plain = plain_fields(record.__class__)
    for field in fields(record):
        value = getattr(record, field.name)
        if field.name in plain and value != field.default:
            form, columns = plain[field.name]
            value = bool(value) if form == "flag" else value
            parts = (value.real, value.imag) if len(columns) == 2 else (value,)
            row.update(zip(columns, parts, strict=True))
    return row


def _matrix(matrix: el.Matrix, real: str, imaginary: str) -> Values:
    if not matrix:
        return {}
    return {
        real: notation.matrix_cell([z.real for z in matrix]),
        imaginary: notation.matrix_cell([z.imag for z in matrix]),
    }


def _phases(nodes: el.Nodes, balanced: bool) -> Values:
    return {} if balanced and nodes == (1,) else {"phases": notation.nodes_text(nodes)}


def _named_nodes(**columns: el.Nodes) -> Values:
    return {name: notation.nodes_text(nodes) for name, nodes in columns.items() if nodes}


def _pairs(pairs: el.Pairs, balanced: bool) -> Values:
    return dict(zip(("phases", "connection"), notation.pairs_text(pairs, balanced), strict=True))


def _power(powers: list[float]) -> notation.Cell:
    """The total if it divides exactly into the load phases' powers, or else their list."""
    for total in (float(f"{sum(powers):.12g}"), sum(powers)):
        if all(power == total / len(powers) for power in powers):
            return total
    return notation.list_cell(powers)


def _source(source: el.Source, balanced: bool) -> Values:
    vm, va, nodes = source.vm_pu, list(source.va_deg), source.nodes
    symmetrical = set(nodes) <= set(PHASE_NODES) and spread_angle(va[0], nodes) == va
    return {
        **_phases(nodes, balanced),
        "vm_pu": notation.list_cell(vm[:1] if len(set(vm)) == 1 else vm),
        "va_deg": notation.list_cell(va[:1] if symmetrical else va),
        **_matrix(source.z_ohm, "r_ohm", "x_ohm"),
    }


def _line(line: el.Line, balanced: bool) -> Values:
    far = () if line.to_nodes == line.from_nodes else line.to_nodes
    return {
        **_phases(line.from_nodes, balanced),
        **_named_nodes(to_phases=far, from_open=line.from_open, to_open=line.to_open),
        **_matrix(line.z_ohm, "r_ohm", "x_ohm"),
        **_matrix(line.y_siemens, "g_siemens", "b_siemens"),
    }


def _rows(element: el.Element, balanced: bool) -> Iterator[tuple[str, Values]]:
    row = _plain(element)
    match element:
        case el.Source():
            yield "sources", row | _source(element, balanced)
        case el.Line():
            yield "lines", row | _line(element, balanced)
        case el.PiBranch():
            yield "branches", row
        case el.Regulator():
            yield "regulators", row
        case el.Transformer():
            row["x_percent"] = notation.list_cell(element.x_percent)
            for number, each in enumerate(element.windings, 1):
                own = _plain(each) | _pairs(each.coils, balanced) | _named_nodes(open=each.open)
                if each.tap_table:
                    own["tap_table"] = notation.grid_cell(list(map(astuple, each.tap_table)))
                yield "windings", row | own | {"winding": number}
                row = {"name": element.name}
        case el.Shunt():
            row |= _phases(element.nodes, balanced)
            for number, step in enumerate(element.steps_siemens, 1):
                own = {"step": number, "closed": bool(element.closed[number - 1])}
                yield "shunts", row | own | _matrix(step, "g_siemens", "b_siemens")
        case el.Admittance():
            row |= _matrix(element.y_siemens, "g_siemens", "b_siemens")
            for number, terminal in enumerate(element.terminals, 1):
                own = _phases(terminal.nodes, balanced) | _named_nodes(open=terminal.open)
                yield "admittances", row | _plain(terminal) | own | {"terminal": number}
                row = {"name": element.name}
        case el.Injection():
            sign = -1 if element.name.partition(".")[0].lower() in _PRODUCING else 1
            row |= _pairs(element.legs, balanced) | _plain(element.law)
            row["p_kw"] = _power([sign * kva.real for kva in element.kva])
            row["q_kvar"] = _power([sign * kva.imag for kva in element.kva])
            yield "loads" if sign > 0 else "generators", row
