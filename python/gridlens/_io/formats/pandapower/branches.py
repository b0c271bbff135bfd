"""What a pandapower network has between buses: lines, transformers, impedances and switches."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names, by_row
from gridlens._io.formats.components import Components
from gridlens._io.formats.equivalents import balanced_transformers, per_unit_branches
from gridlens._io.formats.pandapower.converters import thyristor_siemens
from gridlens._io.formats.pandapower.net import Net
from gridlens._io.formats.pandapower.sequences import (
    flat_matrices,
    in_siemens,
    nodes_of,
    pi_matrices,
    two_ports,
)
from gridlens._io.formats.pandapower.transformers import three_winding, two_winding
from gridlens._io.formats.pandapower.zero_sequence import transformers_by_phase
from gridlens._io.formats.wiring import three_phase_link
from gridlens._network import elements as el
from gridlens._network.blocks import line_records

_ALPHA = 0.004  # pandapower's temperature coefficient of resistance, where lines have no `alpha`


def branches(net: Net, balanced: bool) -> Iterator[el.Element]:
    parts = _lines, _transformers, _impedances, _couplers, _series_capacitors
    return chain.from_iterable(part(net, balanced) for part in parts)


def _transformers(net: Net, balanced: bool) -> Iterator[el.Element]:
    if balanced:
        yield from balanced_transformers(net["trafo"].names, *two_winding(net))
        yield from balanced_transformers(net["trafo3w"].names, *three_winding(net))
    else:
        net["trafo3w"].require(
            ~net.closed_ends("trafo3w"), "pandapower has no model of it by phase"
        )
        yield from transformers_by_phase(net)


def _lines(net: Net, balanced: bool) -> Iterator[el.Element]:
    line, closed = net["line"], net.closed_ends("line")
    km, parallel = line.numbers("length_km"), line.positive("parallel", 1)
    r, x, c = (line.numbers(f"{name}_per_km") for name in ("r_ohm", "x_ohm", "c_nf"))
    omega = 2e-9j * np.pi * net.setting("f_hz", 50)
    z, y = [r * _heating(net) + 1j * x], [1e-6 * line.numbers("g_us_per_km", 0) + omega * c]
    if not balanced:
        r0, x0, c0 = (
            line.numbers(f"{name}_per_km", np.where(closed.any(axis=1), np.nan, positive))
            for name, positive in (("r0_ohm", r), ("x0_ohm", x), ("c0_nf", c))
        )
        z, y = [*z, *z, r0 + 1j * x0], [*y, *y, omega * c0]
    amperes = 1e3 * line.given("max_i_ka") * line.numbers("df", 1) * parallel
    amperes = np.fmin(
        np.where(amperes > 0, amperes, np.nan), np.fmin(*net.switch_amperes("line").T)
    )
    types = np.array([name and f"std_type.{name}" for name in line.texts("std_type")], dtype=object)
    totals = np.array(z) * km / parallel, np.array(y) * km * parallel
    return _series(net, line.names, net.ends("line"), closed, *totals, amperes, types)


def _heating(net: Net) -> Floats | float:
    """The factor on each line's resistance at 20 °C."""
    line = net["line"]
    if not net.flag("consider_line_temperature", False):
        return 1.0
    alpha = line.numbers("alpha", 0 if "alpha" in line else _ALPHA)
    return 1 + alpha * (line.numbers("temperature_degree_celsius") - 20)


def _couplers(net: Net, balanced: bool) -> Iterator[el.Element]:
    switch, (rows, ends, closed) = net["switch"], net.couplers()
    rx = net.number("switch_rx_ratio", 2)
    z = np.maximum(switch.numbers("z_ohm", 0)[rows], 0) * ((rx + 1j) / (1 + rx * rx) ** 0.5)
    z = np.array([z] if balanced else [z / 3] * 3)  # `runpp_3ph` takes a third of z_ohm
    amperes, both = 1e3 * switch.given("in_ka")[rows], np.stack([closed, closed], axis=1)
    untyped = np.full(len(rows), "", dtype=object)
    return _series(net, switch.names[rows], ends, both, z, 0 * z, amperes, untyped, switch=True)


def _series_capacitors(net: Net, balanced: bool) -> Iterator[el.Element]:
    """One that controls its flow has the firing angle of pandapower's last result, if any."""
    tcsc, column = net["tcsc"], "thyristor_firing_angle_degree"
    solved = np.where(tcsc.flags("controllable", True), net.last_result("tcsc", column), np.nan)
    angle = np.where(np.isnan(solved), tcsc.numbers(column), solved)
    z = np.array([1j * (1 / thyristor_siemens(tcsc, angle))] * len(nodes_of(balanced)))
    ends, closed = net.ends("tcsc"), net.closed_ends("tcsc")
    unrated, untyped = np.full(len(tcsc), np.nan), np.full(len(tcsc), "", dtype=object)
    return _series(net, tcsc.names, ends, closed, z, 0 * z, unrated, untyped)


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
    """Lines, or 1:1 per-unit transformers where the buses' rated voltages differ.

    `z` and `y` have a row for each sequence.
    """
    bus, kv, balanced = net["bus"].labels[ends], net.bus_kv[ends], len(z) == 1
    same, nodes = kv[:, 0] == kv[:, 1], nodes_of(balanced)
    ohms, siemens = (flat_matrices(list(each[:, same])) for each in (z, y))
    lines = names[same], bus[same], closed[same], ohms, siemens, amperes[same]
    yield from line_records(*lines, nodes, switch=switch, cable_types=cable_types[same])

    names, bus, closed, kv = (column[~same] for column in (names, bus, closed, kv))
    base, mva, both = kv[:, 0] ** 2, np.ones(len(kv)), np.ones(2)
    rated = amperes[~same, None] * both
    z, y = z[:, ~same] / base, (y[:, ~same] * base / 2)[..., None] * both
    if balanced or ((z == z[0]).all() and (y == y[0]).all()):
        for branch in per_unit_branches(names, bus, closed, kv, mva, z[0], y[0], rated):
            yield branch if balanced else three_phase_link(branch)
    else:
        pis = (pi_matrices(a[:, None] * both, b) for a, b in zip(z, y, strict=True))
        yield from two_ports(names, bus, closed, rated, [in_siemens(x, mva, kv) for x in pis])


def _impedance_values(table: Components, sequence: str, default: Floats) -> list[Complexes]:
    """For each end, the series impedance that it sees and its shunt admittance."""
    r, x = (table.numbers(f"{part}ft{sequence}_pu", default) for part in "rx")
    back = table.numbers(f"rtf{sequence}_pu", r) + 1j * table.numbers(f"xtf{sequence}_pu", x)
    shunts = [
        table.numbers(f"g{end}{sequence}_pu", 0) + 1j * table.numbers(f"b{end}{sequence}_pu", 0)
        for end in "ft"
    ]
    return [np.stack([r + 1j * x, back], axis=1), np.stack(shunts, axis=1)]


def _impedances(net: Net, balanced: bool) -> Iterator[el.Element]:
    table, ends, closed = net["impedance"], net.ends("impedance"), net.closed_ends("impedance")
    mva, bus, kv = table.positive("sn_mva"), net["bus"].labels[ends], net.bus_kv[ends]
    z, y = _impedance_values(table, "", np.full(len(table), np.nan))
    if balanced:
        sequences, as_matrix = [(z, y)], ~np.isclose(z[:, 0], z[:, 1], rtol=1e-9, atol=0)
    else:
        z0, y0 = _impedance_values(table, "0", np.where(closed[:, 0], np.nan, 1))
        sequences = [(z, 9 * y), (z, 9 * y), (z0, 9 * y0)]  # as `runpp_3ph` scales the shunts
        as_matrix = np.ones(len(table), dtype=bool)

    unequal, base = (y[:, 0] != y[:, 1]) & ~as_matrix, net.setting("sn_mva", 1)
    columns = table.names, *bus.T, z[:, 0] * base / mva, 2 * y[:, 0] * mva / base, closed[:, 0]
    for name, start, end, z_pu, y_pu, on in by_row(*(x[~unequal & ~as_matrix] for x in columns)):
        yield el.PiBranch(name, start, end, z_pu, y_pu, in_service=on)
    yield from per_unit_branches(
        *(column[unequal] for column in (table.names, bus, closed, kv, mva, z[:, 0], y))
    )
    siemens = [in_siemens(pi_matrices(*each), mva, kv)[as_matrix] for each in sequences]
    places = table.names[as_matrix], bus[as_matrix], closed[as_matrix]
    yield from two_ports(*places, np.nan * kv[as_matrix], siemens)
