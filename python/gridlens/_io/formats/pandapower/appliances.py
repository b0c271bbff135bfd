"""What a pandapower network has at single buses: loads, generators, grids and shunts."""

from collections.abc import Iterator
from functools import cache
from itertools import chain, compress
from typing import Any

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Names, by_row
from gridlens._io.formats.components import Components, optional
from gridlens._io.formats.pandapower.characteristics import curve_values
from gridlens._io.formats.pandapower.net import ASYMMETRIC, Net
from gridlens._io.formats.pandapower.sequences import flat_matrices, nodes_of
from gridlens._io.formats.pandapower.shunt_steps import shunt_steps
from gridlens._io.formats.wiring import DELTA_COILS
from gridlens._network import elements as el

# These count the power that they produce, and all others the power that they draw.
PRODUCERS = ("sgen", "asymmetric_sgen", "gen", "ext_grid")
CONNECTED = ("load", "sgen", *ASYMMETRIC)  # by phase, their `type` says wye or delta

_VOLTAGE_FACTOR = 1.1  # of IEC 60909, which pandapower applies to a grid's short-circuit power
_STIFF = 1e-8  # a grid's positive-sequence impedance over its negative: not 0, to have an inverse

Sites = tuple[Names, Names, Flags]


def appliances(net: Net, balanced: bool) -> Iterator[el.Element]:
    parts = _sources, _generators, _loads, _shunts, _extended_wards
    return chain.from_iterable(part(net, balanced) for part in parts)


def sites(net: Net, kind: str, column: str = "bus") -> Sites:
    """Each component's name and bus, and whether it is in service."""
    return net[kind].names, net["bus"].labels[net.buses(kind, column)], net.in_service(kind, column)


def star_legs(balanced: bool) -> el.Pairs:
    return tuple((node, 0) for node in nodes_of(balanced))


def power(table: Components, suffix: str = "") -> Complexes:
    return np.asarray(table.numbers(f"p{suffix}_mw", 0) + 1j * table.numbers(f"q{suffix}_mvar", 0))


def phase_powers(table: Components) -> Complexes:
    return np.stack([power(table, f"_{phase}") for phase in "abc"], axis=1)


def voltage_source(
    site: list[Any], balanced: bool, vm_pu: float, va_deg: float, z_ohm: el.Matrix = ()
) -> el.Source:
    (name, bus, on), nodes = site, nodes_of(balanced)
    angles = (va_deg, va_deg - 120, va_deg + 120)[: len(nodes)]
    return el.Source(name, bus, nodes, (vm_pu,) * len(nodes), angles, z_ohm, on)


def _sources(net: Net, balanced: bool) -> Iterator[el.Source]:
    for kind in ("ext_grid", "gen"):
        table = net[kind]
        voltage = table.positive("vm_pu", 1), table.numbers("va_degree", 0)
        z = np.empty((len(table), 0)) if balanced or kind == "gen" else _grid_impedances(net)
        slack = table.flags("slack", False) | (kind == "ext_grid")
        for vm, va, ohms, *site in by_row(*(x[slack] for x in (*voltage, z, *sites(net, kind)))):
            yield voltage_source(site, balanced, vm, va, tuple(ohms))


def _grid_impedances(net: Net) -> Complexes:
    """A grid holds the positive sequence at its bus, and is an impedance to the other two."""
    grid, unused = net["ext_grid"], np.where(net.in_service("ext_grid"), np.nan, 1)
    mva = grid.positive("s_sc_max_mva", unused)
    rx, x0x, r0x0 = (grid.numbers(f"{name}_max", unused) for name in ("rx", "x0x", "r0x0"))
    x = _VOLTAGE_FACTOR * net.bus_kv[net.buses("ext_grid")] ** 2 / mva / np.hypot(rx, 1)
    negative = x * (rx + 1j)
    return flat_matrices([_STIFF * negative, negative, x * x0x * (r0x0 + 1j)])


def _regulating(
    where: Sites, balanced: bool, drawn_mw: Floats, vm_pu: Floats, limits_mvar: list[Floats]
) -> Iterator[el.Injection]:
    """Generators that hold their voltage in a power flow."""
    legs, limits = star_legs(balanced), (optional(1e3 * each) for each in limits_mvar)
    columns = *where, 1e3 * drawn_mw / len(legs) + 0j, vm_pu, *limits
    for name, bus, on, kva, vm, low, high in by_row(*columns):
        yield el.Injection(
            name,
            bus,
            legs,
            (kva,) * len(legs),
            vm_set_pu=vm,
            q_min_kvar=low,
            q_max_kvar=high,
            in_service=on,
        )


def _reactive_limit(net: Net, bound: str) -> Floats:
    """From a generator's capability curve if it has one, at its present power."""
    gen, curves = net["gen"], net["q_capability_characteristic"]
    curved = gen.flags("reactive_capability_curve", False) & bool(len(curves))
    link, column = "id_q_capability_characteristic", f"q_{bound}_characteristic"
    on_curve = curve_values(gen, curved, link, curves, column, gen.numbers("p_mw", 0))
    return np.where(curved, on_curve, gen.given(f"{bound}_q_mvar"))


def _generators(net: Net, balanced: bool) -> Iterator[el.Injection]:
    gen, dc = net["gen"], net["dcline"]
    drawn = -gen.numbers("p_mw", 0) * gen.numbers("scaling", 1)
    limits = [_reactive_limit(net, bound) for bound in ("min", "max")]
    every = _regulating(sites(net, "gen"), balanced, drawn, gen.positive("vm_pu", 1), limits)
    yield from compress(every, ~gen.flags("slack", False))
    flow = dc.numbers("p_mw", 0)
    arriving = abs(flow) * (1 - dc.numbers("loss_percent", 0) / 100) - dc.numbers("loss_mw", 0)
    for side, sending in (("from", flow > 0), ("to", flow <= 0)):
        where = f"dcline_{side}." + dc.labels, *sites(net, "dcline", f"{side}_bus")[1:]
        drawn = np.where(sending, abs(flow), -arriving)
        limits = [dc.given(f"{bound}_q_{side}_mvar") for bound in ("min", "max")]
        yield from _regulating(where, balanced, drawn, dc.positive(f"vm_{side}_pu", 1), limits)


def _rated_powers(net: Net) -> Iterator[tuple[str, Complexes]]:
    """A column for each phase, or one for their sum."""
    for kind in ("load", "sgen", "storage"):
        yield kind, power(net[kind])[:, None]
    for kind in ASYMMETRIC:
        yield kind, phase_powers(net[kind])
    for kind in ("ward", "xward"):
        yield kind, power(net[kind], "s")[:, None]
    motor = net["motor"]
    drawn = motor.numbers("pn_mech_mw", 0) * motor.numbers("loading_percent", 100)
    drawn /= motor.positive("efficiency_percent", 100)
    yield "motor", (drawn * (1 + 1j * np.tan(np.arccos(motor.positive("cos_phi", 1)))))[:, None]


def _loads(net: Net, balanced: bool) -> Iterator[el.Injection]:
    law_of, star = cache(el.VoltageLaw), star_legs(balanced)  # many loads share a few laws
    follows_voltage = balanced and net.flag("voltage_depend_loads", True)
    for kind, mva in _rated_powers(net):
        table = net[kind]
        if mva.shape[1] != len(star):
            mva = np.repeat(mva.sum(axis=1, keepdims=True) / len(star), len(star), axis=1)
        kva = 0j + mva * table.numbers("scaling", 1)[:, None] * (-1e3 if kind in PRODUCERS else 1e3)
        delta = np.zeros(len(table), dtype=bool)
        if not balanced and kind in CONNECTED:
            delta[:] = [text == "delta" for text in table.texts("type")]
        shares = [
            follows_voltage
            * table.numbers(f"const_{law}_{part}_percent", table.numbers(f"const_{law}_percent", 0))
            for part in "pq"
            for law in "zi"
        ]
        for name, bus, on, rated, d, pz, pi, qz, qi in by_row(
            *sites(net, kind), kva, delta, *shares
        ):
            law = law_of(pz / 100, pi / 100, q_impedance=qz / 100, q_current=qi / 100)
            legs = DELTA_COILS if d else star
            yield el.Injection(name, bus, legs, tuple(rated), law=law, in_service=on)


def _shunts(net: Net, balanced: bool) -> Iterator[el.Shunt]:
    nodes = nodes_of(balanced)
    drawn = {"shunt": list(shunt_steps(net, power(net["shunt"])))}
    for kind in ("ward", "xward"):
        drawn[kind] = [(mva, 1) for mva in power(net[kind], "z")[:, None]]
    for kind, steps in drawn.items():
        rated = net[kind].positive("vn_kv", net.bus_kv[net.buses(kind)])
        for (name, bus, on, kv), (mva, count) in zip(
            by_row(*sites(net, kind), rated), steps, strict=True
        ):
            if kind == "shunt" or mva.any():
                label = name if kind == "shunt" else name.replace(".", "_shunt.")
                siemens = tuple(map(tuple, _uncoupled(mva.conj() / kv**2, nodes).tolist()))
                closed = tuple(step < count for step in range(len(siemens)))
                yield el.Shunt(label, bus, nodes, siemens, closed, in_service=on)


def _uncoupled(values: Floats | Complexes, nodes: el.Nodes) -> Complexes:
    return np.where(np.eye(len(nodes)).ravel() == 1, values[:, None], 0j)


def _extended_wards(net: Net, balanced: bool) -> Iterator[el.Element]:
    """Each xward's voltage source: a generator at an internal bus, behind an impedance."""
    xward, (names, bus, on), nodes = net["xward"], sites(net, "xward"), nodes_of(balanced)
    z = _uncoupled(xward.numbers("r_ohm") + 1j * xward.numbers("x_ohm"), nodes)
    for name, start, end, ohms, used in by_row("xward_branch." + xward.labels, bus, names, z, on):
        yield el.Line(name, start, end, nodes, nodes, tuple(ohms), in_service=used)
    where, none = ("xward_gen." + xward.labels, names, on), np.full(len(xward), np.nan)
    vm = xward.positive("vm_pu", 1)
    yield from _regulating(where, balanced, np.zeros(len(xward)), vm, [none, none])
