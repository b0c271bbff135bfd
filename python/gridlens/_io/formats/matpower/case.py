"""The checked columns of a case."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Flags, Floats
from gridlens._errors import InputError
from gridlens._io.formats.matpower import columns
from gridlens._io.formats.matpower.expressions import Struct

Table = dict[str, Floats]  # by MATPOWER's names for the columns

# For each table: its columns, how many the format requires, and those that are used.
_LAYOUT = {
    "bus": (columns.BUS, 13, "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV"),
    "gen": (columns.GEN, 10, "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS"),
    "branch": (columns.BRANCH, 11, "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
}
_MAY_BE_INFINITE = ("QMAX", "QMIN", "RATE_A")
_UNSUPPORTED = {
    "three-phase extension tables": "bus3p line3p xfmr3p load3p gen3p shunt3p buslink",
    "DC grids": "busdc convdc branchdc dcbus dcconv dcbranch",
    "storage units": "storage",
    "switch tables": "switch",
}
_DC_LINE_STATUS = 2  # a column, from 0


@dataclass(frozen=True)
class Case:
    name: str
    base_mva: float
    bus: Table
    gen: Table
    branch: Table
    frequency_hz: float = 60.0


def case_from(name: str, fields: Struct) -> Case:
    _refuse_unsupported(fields)
    for required in ("bus", "gen", "branch", "baseMVA"):
        if fields.get(required) is None:
            raise InputError(f"this is not a MATPOWER case: it does not set mpc.{required}")
    version = fields.get("version", "2")
    if not isinstance(version, str):
        version = f"{_number(fields, 'version'):g}"
    if version not in ("1", "2"):
        raise InputError("only versions 1 and 2 of the MATPOWER case format are supported")
    bus, gen, branch = (_table(fields, table) for table in _LAYOUT)
    _check_references(bus, gen, branch)
    frequency = _number(fields, "freq") if "freq" in fields else Case.frequency_hz
    return Case(name, _number(fields, "baseMVA"), bus, gen, branch, frequency)


def _refuse_unsupported(fields: Struct) -> None:
    for feature, names in _UNSUPPORTED.items():
        for name in names.split():
            if name in fields and np.size(np.asarray(fields[name])):
                raise InputError(f"{feature} (mpc.{name}) are not supported")
    if "dcline" in fields:
        lines = _matrix(fields, "dcline", _DC_LINE_STATUS + 1)
        if lines[:, _DC_LINE_STATUS].any():
            raise InputError(
                "DC lines (mpc.dcline) are not supported; "
                "set their status to 0 and put a generator at each end"
            )


def _number(fields: Struct, name: str) -> float:
    value = fields[name]
    if not (isinstance(value, np.ndarray) and value.size == 1 and 0 < value.item() < np.inf):
        raise InputError(f"mpc.{name} must be one positive number")
    return float(value.item())


def _matrix(fields: Struct, name: str, width: int) -> Floats:
    value = fields[name]
    if not isinstance(value, np.ndarray):
        raise InputError(f"mpc.{name} must be a matrix of numbers")
    if not value.size:
        return np.empty((0, width))
    if value.shape[1] < width:
        raise InputError(f"mpc.{name} has {value.shape[1]} columns and needs at least {width}")
    return value.astype(float, copy=False)


def _table(fields: Struct, name: str) -> Table:
    numbers, width, used = _LAYOUT[name]
    matrix = _matrix(fields, name, width)
    table = {column: matrix[:, numbers[column] - 1] for column in used.split()}
    for column, values in table.items():
        valid = ~np.isnan(values) if column in _MAY_BE_INFINITE else np.isfinite(values)
        _require(valid, name, column, values, "a finite number")
    return table


def _require(valid: Flags, table: str, column: str, values: Floats, expected: str) -> None:
    if not valid.all():
        row = int(np.argmin(valid))
        raise InputError(
            f"mpc.{table}, row {row + 1}: {column} is {values[row]:.15g}; expected {expected}"
        )


def _check_references(bus: Table, gen: Table, branch: Table) -> None:
    number, kind, status = bus["BUS_I"], bus["BUS_TYPE"], branch["BR_STATUS"]
    whole = (number == np.floor(number)) & (number >= 0) & (number < 1e15)
    _require(whole, "bus", "BUS_I", number, "a whole number of up to 15 digits")
    first = np.isin(np.arange(len(number)), np.unique(number, return_index=True)[1])
    _require(first, "bus", "BUS_I", number, "a number that no earlier bus has")
    _require(np.isin(kind, (1, 2, 3, 4)), "bus", "BUS_TYPE", kind, "1, 2, 3 or 4")
    _require(np.isin(status, (0, 1)), "branch", "BR_STATUS", status, "0 or 1")
    for table, column, values in (
        ("gen", "GEN_BUS", gen["GEN_BUS"]),
        ("branch", "F_BUS", branch["F_BUS"]),
        ("branch", "T_BUS", branch["T_BUS"]),
    ):
        _require(np.isin(values, number), table, column, values, "the number of a bus")
