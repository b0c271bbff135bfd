"""The regulators of a dataset, which act in a power flow."""

import cmath
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridlens._arrays import Ints, Names, by_row
from gridlens._io.formats.components import Components, optional
from gridlens._io.formats.power_grid_model.dataset import (
    EMPTY,
    GENERATORS,
    LOADS,
    THREE_WINDING,
    Dataset,
)
from gridlens._network import elements as el
from gridlens._network.connections import PHASE_NODES
from gridlens._network.model import Model

_LINE_TO_LINE = 3**-0.5  # the instrument ratio that turns a phase's volts into the data's
_LEAST_VOLTS = 1e-6  # stands for a set point or band of 0, which a record cannot have


def _regulated(data: Dataset, table: Components, kinds: tuple[str, ...]) -> dict[str, Ints]:
    """For each kind, the row that each regulator acts on, or -1."""
    objects = table.numbers("regulated_object")
    rows = {kind: data[kind].find(objects) for kind in kinds}
    found = np.max(list(rows.values()), axis=0) >= 0
    table.require(found, "its regulated_object is absent, or not what it can regulate")
    _, place, counts = np.unique(objects, return_inverse=True, return_counts=True)
    table.require(counts[place] == 1, "its regulated_object has another regulator")
    return rows


def voltage_holders(data: Dataset, model: Model) -> Iterator[el.Injection]:
    """The loads and generators of `model` that have a regulator in service, with its settings."""
    table = data["voltage_regulator"]
    if not len(table):
        return
    names: Names = np.empty(len(table), dtype=object)
    node, law = np.zeros(len(table), np.int64), np.zeros(len(table))
    for kind, rows in _regulated(data, table, (*LOADS, *GENERATORS)).items():
        found, rows = rows >= 0, rows[rows >= 0]
        names[found] = data[kind].labels_at(rows, f"{kind}.")
        node[found], law[found] = data.sites(kind)[0][rows], data[kind].given("type")[rows]
    off, vm = ~table.flags("status"), table.numbers("u_ref", 1)
    low, high = table.given("q_min"), table.given("q_max")
    at_node = np.zeros(len(data["node"]))
    at_node[node[~off]] = vm[~off]
    for valid, problem in (
        (vm > 0, "u_ref must be positive"),
        (vm == at_node[node], "another regulator on its node has a different u_ref"),
        (~np.isin(law, (1, 2)), "its regulated_object must be of the type const_power"),
        (~((low > high) | (low == np.inf) | (high == -np.inf)), "q_min is above q_max"),
    ):
        table.require(valid | off, problem)
    shared = np.bincount(node, ~off)[node] > 1
    columns = names, vm, optional(low / 1e3), optional(high / 1e3), shared
    for name, set_point, least, most, equal in by_row(*(column[~off] for column in columns)):
        injection = model.find(name)
        assert isinstance(injection, el.Injection)
        yield replace(
            injection, vm_set_pu=set_point, q_min_kvar=least, q_max_kvar=most, equal_q=equal
        )


def tap_regulators(data: Dataset, model: Model) -> Iterator[el.Regulator]:
    """An estimate needs no side, set point or band, so one that lacks any is out of service."""
    table = data["transformer_tap_regulator"]
    if not len(table):
        return
    targets: Names = np.empty(len(table), dtype=object)
    tapped, sides = np.zeros(len(table), np.int64), np.zeros(len(table), np.int64)
    for kind, rows in _regulated(data, table, ("transformer", THREE_WINDING)).items():
        found, rows, count = rows >= 0, rows[rows >= 0], 3 if kind == THREE_WINDING else 2
        targets[found], sides[found] = data[kind].labels_at(rows, f"{kind}."), count
        tapped[found] = data[kind].choices("tap_side", count)[rows]
    side = table.given("control_side")
    sensing = ~np.isnan(side) & (side != EMPTY)
    side = np.where(sensing, side, 1)
    table.require(np.isin(side, (0, 1, 2)) & (side < sides), "its transformer has no such side")
    volts = np.stack([table.numbers(name, 0) for name in ("u_set", "u_band")], axis=1)
    table.require(volts >= 0, "u_set and u_band cannot be negative")
    complete = sensing & ~np.isnan(table.given("u_set") + table.given("u_band"))
    r, x = (table.numbers(f"line_drop_compensation_{part}", 0) for part in "rx")
    windings = side.astype(np.int64) + 1, tapped + 1
    columns = table.names, targets, *np.maximum(volts, _LEAST_VOLTS).T, *windings, r + 1j * x
    for name, target, set_point, band, winding, tap_winding, ohms, on in by_row(
        *columns, table.flags("status") & complete
    ):
        transformer = model.find(target)
        assert isinstance(transformer, el.Transformer)
        across = _across(transformer.windings[winding - 1].coils[0])
        pt_ratio = abs(across) * _LINE_TO_LINE
        yield el.Regulator(
            name,
            target,
            set_point,
            band,
            pt_ratio,
            winding,
            tap_winding,
            ct_primary_a=1.0,
            compensation_v=ohms * across / pt_ratio,
            in_service=on,
        )


def _across(coil: tuple[int, int]) -> complex:
    """A coil's voltage over that of its first phase, where the phases are balanced."""
    first, second = coil
    return 1 - cmath.exp(2j * cmath.pi / 3 * (first - second)) if second in PHASE_NODES else 1
