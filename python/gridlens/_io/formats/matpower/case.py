"""The checked columns of a case."""

from dataclasses import dataclass, field

import numpy as np

from gridlens._arrays import Flags, Floats
from gridlens._errors import InputError
from gridlens._io.formats.matpower import columns
from gridlens._io.formats.matpower.expressions import Struct
from gridlens._io.formats.matpower.fields import check_fields, warn_of_unknown
from gridlens._network.elements import VoltageLaw

Table = dict[str, Floats]  # by MATPOWER's names for the columns

# For each table: its columns, how many the format requires, and those that are used.
_LAYOUT = {
    "bus": (columns.BUS, 13, "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV"),
    "gen": (columns.GEN, 10, "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS"),
    "branch": (columns.BRANCH, 11, "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
    "dcline": (
        columns.DCLINE,
        17,
        "F_BUS T_BUS BR_STATUS PF QF QT VF VT QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
    ),
}
_MAY_BE_INFINITE = ("QMAX", "QMIN", "RATE_A", "QMINF", "QMAXF", "QMINT", "QMAXT")


@dataclass(frozen=True)
class Case:
    name: str
    base_mva: float
    bus: Table
    gen: Table
    branch: Table
    frequency_hz: float = 60.0
    dcline: Table = field(default_factory=lambda: dict.fromkeys(columns.DCLINE, np.empty(0)))
    load_law: VoltageLaw = field(default_factory=VoltageLaw)


def case_from(name: str, fields: Struct) -> Case:
    check_fields(fields)
    version = fields.get("version", "2")
    if not isinstance(version, str):
        version = f"{_number(fields, 'version'):g}"
    if version not in ("1", "2"):
        raise InputError("only versions 1 and 2 of the MATPOWER case format are supported")
    bus, gen, branch = (_table(fields, table) for table in ("bus", "gen", "branch"))
    dcline = _dc_lines(fields)
    _check_references(bus, gen, branch, dcline)
    frequency = _number(fields, "freq") if "freq" in fields else Case.frequency_hz
    base_mva, law = _number(fields, "baseMVA"), _load_law(fields)
    warn_of_unknown(fields)
    return Case(name, base_mva, bus, gen, branch, frequency, dcline, law)


def _dc_lines(fields: Struct) -> Table:
    """A table that lacks columns is passed over if none of its lines is in service."""
    status = columns.DCLINE["BR_STATUS"]
    lines = _matrix(fields, "dcline", status) if "dcline" in fields else np.empty((0, status))
    if lines.shape[1] < len(columns.DCLINE) and not lines[:, status - 1].any():
        lines = lines[:0]
    return _table({"dcline": lines}, "dcline")


def _load_law(fields: Struct) -> VoltageLaw:
    """From the shares of constant power, current and impedance. Q's are P's unless given."""
    given = fields.get("sys_wide_zip_loads", {})
    shares = [[1.0, 0.0, 0.0]]
    for name in ("pw", "qw"):
        value = given.get(name, np.empty(0)) if isinstance(given, dict) else None
        if isinstance(value, np.ndarray) and not value.size:
            shares.append(shares[-1])
        elif isinstance(value, np.ndarray) and value.size == 3 and abs(value.sum() - 1) < 1e-9:
            shares.append(value.ravel().astype(float).tolist())
        else:
            raise InputError(f"mpc.sys_wide_zip_loads.{name} must be 3 shares that add up to 1")
    _, p, q = shares
    return VoltageLaw(p_current=p[1], p_impedance=p[2], q_current=q[1], q_impedance=q[2])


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


def _check_references(bus: Table, gen: Table, branch: Table, dcline: Table) -> None:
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
        ("dcline", "F_BUS", dcline["F_BUS"]),
        ("dcline", "T_BUS", dcline["T_BUS"]),
    ):
        _require(np.isin(values, number), table, column, values, "the number of a bus")
