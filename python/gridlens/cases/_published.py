"""Models from the published tables in data/, which docs/guides/building.md credits."""

import csv
from collections.abc import Callable
from dataclasses import replace
from importlib.resources import files

import numpy as np

from gridlens._arrays import Floats
from gridlens._io.formats.matpower.case import Case
from gridlens._io.formats.matpower.columns import BUS_TYPES
from gridlens._io.formats.matpower.records import balanced_model
from gridlens._network import elements as el
from gridlens._network.model import Model
from gridlens._network.network import model_of, network_of
from gridlens._network.substations import expand_buses

_Rows = list[dict[str, str]]
_ABC = (1, 2, 3)
_WYE = ((1, 0), (2, 0), (3, 0))
_BUS_TYPES = {"pq": BUS_TYPES["PQ"], "pv": BUS_TYPES["PV"], "slack": BUS_TYPES["REF"]}


def _read(table: str) -> _Rows:
    text = (files("gridlens.cases") / "data" / f"{table}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _feeder(name: str, base_kv: float, source_bus: str) -> Model:
    """Three equal phases with no mutual impedance; a load's row is its three-phase total."""
    model = Model(name, balanced=False, base_mva=1.0, frequency_hz=60.0)
    loads = _read(f"{name}_loads")
    for row in loads:
        model.add_bus(el.Bus(row["bus"], base_kv))
    model.add(el.Source("vsource.source", source_bus, _ABC, (1.0,) * 3, (0.0, -120.0, 120.0)))
    for row in _read(f"{name}_lines"):
        start, end = row["from_bus"], row["to_bus"]
        z = complex(float(row["r_ohm"]), float(row["x_ohm"]))
        matrix = tuple(z if i == k else 0j for i in _ABC for k in _ABC)
        model.add(el.Line(f"line.{start}_{end}", start, end, _ABC, _ABC, matrix))
    for row in loads:
        if kva := complex(float(row["p_mw"]), float(row["q_mvar"])) * 1e3 / 3:
            model.add(el.Injection(f"load.{row['bus']}", row["bus"], _WYE, (kva,) * 3))
    return model


def _table(rows: _Rows, **columns: str | float) -> dict[str, Floats]:
    """MATPOWER's columns, each from the heading given or else a constant."""
    return {
        name: np.array([row[given] if isinstance(given, str) else given for row in rows], float)
        for name, given in columns.items()
    }


def _ieee30() -> Model:
    buses, branches = _read("ieee30_buses"), _read("ieee30_branches")
    bus = _table(buses, BUS_I="bus", BASE_KV="base_kv", PD="pd_mw", QD="qd_mvar", BS="shunt_mvar")
    bus |= _table(buses, GS=0, VM=1, VA=0)
    bus["BUS_TYPE"] = np.array([_BUS_TYPES[row["type"]] for row in buses], float)
    plants = [row for row in buses if row["type"] != "pq"]
    gen = _table(plants, GEN_BUS="bus", PG="pg_mw", QMIN="q_min_mvar", QMAX="q_max_mvar")
    gen |= _table(plants, VG="vm_set_pu", QG=0, GEN_STATUS=1)
    branch = _table(branches, F_BUS="from_bus", T_BUS="to_bus", BR_R="r_pu", BR_X="x_pu")
    branch |= _table(branches, BR_B="b_pu", TAP="tap", SHIFT=0, RATE_A=0, BR_STATUS=1)
    return balanced_model(Case("ieee30", 100.0, bus, gen, branch))


def _ieee30_substation() -> Model:
    """Two middle breakers are open, so that no loop leaves a breaker's flow undetermined."""
    network = expand_buses(network_of(_ieee30()), 12, "breaker_and_a_half")
    for name in ("line.12_d5", "line.12_d8"):
        network.set_closed(name, False)
    return replace(model_of(network), name="ieee30_substation")


BUILDERS: dict[str, Callable[[], Model]] = {
    "feeder33": lambda: _feeder("feeder33", 12.66, source_bus="33"),
    "campus31": lambda: _feeder("campus31", 6.6, source_bus="31"),
    "ieee30": _ieee30,
    "ieee30_substation": _ieee30_substation,
}
