"""The table of service transformers, checked against the loads that they stand behind."""

import os
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._io.problems import Problem, quoted, refuse
from gridlens._io.tables.cells import distinct_text
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.table_files import TableFile
from gridlens._network.circuit import Circuit

Transformers = pd.DataFrame | str | os.PathLike[str]

_RATINGS = ("kva", "primary_kv", "secondary_v")
_REQUIRED = ("element", "connection", *_RATINGS, "r_percent", "x_percent")
_OPTIONAL = ("no_load_kw", "magnetizing_percent", "z_accuracy_percent", "clock")
_CONNECTIONS = ("single_phase", "wye_wye", "delta_wye")
_WIDEST_TAP = 0.2


@dataclass(frozen=True)
class Nameplates:
    """Arrays with an item a transformer. Impedance and admittance are in per unit of its rating."""

    names: pd.Index  # of the loads, in lower case
    load: Ints  # the load's first load phase
    single: Flags
    delta: Flags  # the primary's coils are between phases
    delta_load: Flags
    lagging: Flags  # phase a is wound on the coil between c and a, and not on a and b
    kva: Floats
    primary_kv: Floats
    secondary_v: Floats
    impedance: Complexes
    impedance_sigma: Floats  # as a share of it
    core: Complexes


def read_nameplates(source: Transformers, circuit: Circuit) -> Nameplates:
    file, rows, cells, point_is_usual = _cells(source)
    given = {name: cells[name] for name in (*_REQUIRED[2:], *_OPTIONAL) if name in cells}
    numbers, problems = read_numbers(given, None, point_is_usual=point_is_usual)
    refuse(problems, file, rows)
    for name in _OPTIONAL:
        found = numbers.get(name, np.zeros(len(rows)))
        numbers[name] = np.where(np.isnan(found), 0.0, found)
    names = _words(cells["element"])
    connection = _words(cells["connection"]).str.replace("[- ]", "_", regex=True)
    single, _, delta = (np.asarray(connection == each) for each in _CONNECTIONS)

    loads = circuit.load_phases
    element = circuit.targets(names)
    first = np.full(circuit.target_count + 1, -1)
    drawing = np.flatnonzero(~loads.is_source)[::-1]
    first[loads.element[drawing]] = drawing
    load = first[element]
    problems = [
        (load < 0, "element", lambda k: f"the network has no load or generator {quoted(names[k])}"),
        (names.duplicated(), "element", lambda k: f"{names[k]} has a transformer already"),
        (~connection.isin(_CONNECTIONS), "connection", f"expected {', '.join(_CONNECTIONS)}"),
        *_out_of_range(numbers),
    ]
    refuse(problems, file, rows)

    no_load_loss = numbers["no_load_kw"] / numbers["kva"]
    plates = Nameplates(
        names=names,
        load=load,
        single=single,
        delta=delta,
        delta_load=loads.nominal_voltage[load] > 1,
        lagging=delta & np.isin(numbers["clock"], (1, 7)),
        kva=numbers["kva"],
        primary_kv=numbers["primary_kv"],
        secondary_v=numbers["secondary_v"],
        impedance=np.asarray(numbers["r_percent"] + 1j * numbers["x_percent"], complex) / 100,
        impedance_sigma=numbers["z_accuracy_percent"] / 300,
        core=np.asarray(no_load_loss - 1j * numbers["magnetizing_percent"] / 100, complex),
    )
    refuse(_mismatches(plates, numbers["clock"], circuit), file, rows)
    return plates


def _cells(source: Transformers) -> tuple[str | None, Ints, pd.DataFrame, bool]:
    """The file, its row numbers, its cells, and whether a decimal point is usual in it."""
    if isinstance(source, pd.DataFrame):
        file, rows, cells, point_is_usual = None, np.arange(1, len(source) + 1), source, True
    elif isinstance(source, str | os.PathLike):
        sheet = TableFile(source).read(_REQUIRED + _OPTIONAL)
        file, rows, cells = os.fspath(source), sheet.rows, sheet.cells
        point_is_usual = sheet.point_is_usual
    else:
        raise InputError(f"transformers are a DataFrame or a path, not {type(source).__name__}")
    headings = [str(name).strip().lower() for name in cells.columns]
    for name in _REQUIRED + _OPTIONAL:
        if headings.count(name) > 1 or (name in _REQUIRED and name not in headings):
            raise InputError("the transformers need this column, once", file=file, column=name)
    if not len(rows):
        raise InputError("the table of transformers has no rows", file=file)
    return file, rows, cells.set_axis(headings, axis="columns"), point_is_usual


def _words(column: pd.Series) -> pd.Index:
    codes, texts = distinct_text(column)
    return pd.Index([text.lower() for text in texts], dtype=object)[codes]


def _out_of_range(numbers: dict[str, Floats]) -> list[Problem]:
    return [
        (~((column > 0) & (column < np.inf)), name, "expected a number above 0")
        if name in _RATINGS
        else (~((column >= 0) & (column < np.inf)), name, "expected a number from 0")
        for name, column in numbers.items()
    ]


def _mismatches(plates: Nameplates, clock: Floats, circuit: Circuit) -> list[Problem]:
    loads, names, phased = circuit.load_phases, plates.names, not circuit.model.balanced
    count = np.bincount(loads.element)[loads.element[plates.load]]
    bus = loads.bus[plates.load]
    to_line = np.where(plates.single, loads.nominal_voltage[plates.load], 3**0.5 if phased else 1)
    base_kv = circuit.bases.kv[bus] * to_line
    far = ~circuit.bases.known[bus] | (np.abs(plates.primary_kv / base_kv - 1) > _WIDEST_TAP)

    def other_voltage(k: int) -> str:
        if not circuit.bases.known[bus[k]]:
            return f"the network gives no base voltage at {names[k]}"
        return f"{plates.primary_kv[k]:g} kV is far from the {base_kv[k]:.4g} kV at {names[k]}"

    return [
        (plates.single & (not phased), "connection", "a balanced network has no single phases"),
        (
            phased & (count != np.where(plates.single, 1, 3)),
            "connection",
            lambda k: f"{names[k]} has {count[k]} of 3 phases, which does not fit",
        ),
        (
            plates.delta_load & ~plates.delta & ~plates.single,
            "connection",
            lambda k: f"{names[k]} is a delta, so it cannot stand for a wye winding",
        ),
        (
            plates.delta & phased & ~np.isin(clock, (1, 5, 7, 11)),
            "clock",
            "a delta_wye needs its clock number: 1, 5, 7 or 11, as in Dyn11",
        ),
        (plates.core.real >= 1, "no_load_kw", "it is above the rating; is it in watts?"),
        (far, "primary_kv", other_voltage),
    ]
