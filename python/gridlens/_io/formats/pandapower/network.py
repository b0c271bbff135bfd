"""A pandapower network's buses and branches as a balanced model."""

import json
import math
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names, by_row
from gridlens._io.formats.components import optional
from gridlens._io.formats.equivalents import balanced_transformers, per_unit_branches
from gridlens._io.formats.pandapower.appliances import appliances
from gridlens._io.formats.pandapower.net import Net
from gridlens._io.formats.pandapower.transformers import three_winding, two_winding
from gridlens._network import elements as el
from gridlens._network.blocks import line_records
from gridlens._network.model import Model

_UNMODELLED = {
    "svc": "a static var compensator",
    "ssc": "a static synchronous compensator",
    "tcsc": "a thyristor-controlled series capacitor",
    **dict.fromkeys(("vsc", "b2b_vsc", "bi_vsc", "vsc_stacked", "vsc_bipolar"), "a converter"),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), "a DC grid"),
}
_SWITCH_ANGLE = (2 + 1j) / 5**0.5  # pandapower gives a switch's z_ohm an R/X of 2


@np.errstate(all="ignore")
def balanced_model(net: Net) -> Model:
    for kind, what in _UNMODELLED.items():
        idle = ~net[kind].flags("in_service", True)
        net[kind].require(idle, f"gridlens has no model of {what}")
    model = Model(net.name, True, net.setting("sn_mva", 1), net.setting("f_hz", 50))
    for (name, kv), place in zip(by_row(net["bus"].labels, net.bus_kv), _places(net), strict=True):
        model.add_bus(el.Bus(name, kv, *place))
    for name, kv in by_row(net["xward"].names, net.bus_kv[net.buses("xward")]):
        model.add_bus(el.Bus(name, kv))
    for element in chain(
        _lines(net, model.frequency_hz),
        balanced_transformers(net["trafo"].names, *two_winding(net)),
        balanced_transformers(net["trafo3w"].names, *three_winding(net)),
        _impedances(net, model.base_mva),
        _couplers(net),
        appliances(net),
    ):
        model.add(element)
    return model


def _places(net: Net) -> list[tuple[float | None, float | None]]:
    """The buses' coordinates. They are only for drawing, so unreadable ones are left out."""
    if "geo" in net["bus"]:
        return list(map(_point, net["bus"].cells("geo")))
    geodata = net["bus_geodata"]  # before pandapower 3
    rows = geodata.find(net["bus"].ids.astype(float))
    return list(by_row(*(optional(np.append(geodata.given(x), np.nan)[rows]) for x in "xy")))


def _point(geojson: Any) -> tuple[float | None, float | None]:
    try:
        shape = json.loads(geojson) if isinstance(geojson, str) else geojson
        x, y = map(float, shape["coordinates"][:2])
    except (TypeError, ValueError, LookupError, OverflowError, RecursionError):
        return None, None
    return (x, y) if math.isfinite(x + y) else (None, None)


def _lines(net: Net, frequency_hz: float) -> Iterator[el.Element]:
    line = net["line"]
    km, parallel = line.numbers("length_km"), line.positive("parallel", 1)
    per_km = line.numbers("r_ohm_per_km") + 1j * line.numbers("x_ohm_per_km")
    z = np.asarray(per_km * km / parallel, dtype=complex)
    charging = 2e-9j * np.pi * frequency_hz * line.numbers("c_nf_per_km")
    y = np.asarray((1e-6 * line.numbers("g_us_per_km", 0) + charging) * km * parallel, complex)
    amperes = 1e3 * line.given("max_i_ka") * line.numbers("df", 1) * parallel
    types = np.array([name and f"std_type.{name}" for name in line.texts("std_type")], dtype=object)
    return _series(net, line.names, net.ends("line"), net.closed_ends("line"), z, y, amperes, types)


def _couplers(net: Net) -> Iterator[el.Element]:
    switch, (rows, ends, closed) = net["switch"], net.couplers()
    z = np.asarray(np.maximum(switch.numbers("z_ohm", 0)[rows], 0) * _SWITCH_ANGLE, dtype=complex)
    amperes, both = 1e3 * switch.given("in_ka")[rows], np.stack([closed, closed], axis=1)
    untyped = np.full(len(rows), "", dtype=object)
    return _series(net, switch.names[rows], ends, both, z, 0 * z, amperes, untyped, switch=True)


def _series(
    net: Net,
    names: Names,
    ends: Ints,
    closed: Flags,
    z: Complexes,
    y: Complexes,
    amperes: Floats,
    cable_types: Names,
    switch: bool = False,
) -> Iterator[el.Element]:
    """Lines, or 1:1 per-unit transformers where the buses' rated voltages differ."""
    bus, kv = net["bus"].labels[ends], net.bus_kv[ends]
    same = kv[:, 0] == kv[:, 1]
    lines = names[same], bus[same], closed[same], z[same, None], y[same, None], amperes[same]
    yield from line_records(*lines, (1,), switch=switch, cable_types=cable_types[same])
    base = kv[:, 0] ** 2
    columns = names, bus, closed, kv, np.ones(len(kv)), z / base, np.outer(y * base / 2, [1, 1])
    yield from per_unit_branches(*(column[~same] for column in columns))


def _impedances(net: Net, base_mva: float) -> Iterator[el.Element]:
    table, ends, closed = net["impedance"], net.ends("impedance"), net.closed_ends("impedance")
    z, back = (table.numbers(f"r{x}_pu") + 1j * table.numbers(f"x{x}_pu") for x in ("ft", "tf"))
    problem = "gridlens has no model of an impedance that differs with the direction"
    table.require(np.isclose(z, back, rtol=1e-9, atol=0) | ~closed[:, 0], problem)
    shunts = [table.numbers(f"g{x}_pu", 0) + 1j * table.numbers(f"b{x}_pu", 0) for x in "ft"]
    y, mva, bus = np.stack(shunts, axis=1), table.positive("sn_mva"), net["bus"].labels[ends]
    unequal = y[:, 0] != y[:, 1]
    columns = table.names, *bus.T, z * base_mva / mva, 2 * y[:, 0] * mva / base_mva, closed[:, 0]
    for name, start, end, z_pu, y_pu, on in by_row(*(column[~unequal] for column in columns)):
        yield el.PiBranch(name, start, end, z_pu, y_pu, in_service=on)
    yield from per_unit_branches(
        *(column[unequal] for column in (table.names, bus, closed, net.bus_kv[ends], mva, z, y))
    )
