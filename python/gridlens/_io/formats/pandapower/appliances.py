"""What a pandapower network has at single buses: loads, generators, grids and shunts."""

from collections.abc import Iterator
from functools import cache
from itertools import chain, compress

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Names, by_row
from gridlens._io.formats.components import Components, optional
from gridlens._io.formats.equivalents import TO_GROUND
from gridlens._io.formats.pandapower.net import Net
from gridlens._network import elements as el

# These count the power that they produce, and all others the power that they draw.
PRODUCERS = ("sgen", "asymmetric_sgen", "gen", "ext_grid")


def appliances(net: Net) -> Iterator[el.Element]:
    return chain(_sources(net), _generators(net), _loads(net), _shunts(net), _extended_wards(net))


def _sites(net: Net, kind: str, column: str = "bus") -> tuple[Names, Names, Flags]:
    return net[kind].names, net["bus"].labels[net.buses(kind, column)], net.in_service(kind, column)


def _power(table: Components, suffix: str = "") -> Complexes:
    return np.asarray(table.numbers(f"p{suffix}_mw", 0) + 1j * table.numbers(f"q{suffix}_mvar", 0))


def _sources(net: Net) -> Iterator[el.Source]:
    for kind in ("ext_grid", "gen"):
        table = net[kind]
        voltage = table.positive("vm_pu", 1), table.numbers("va_degree", 0)
        slack = table.flags("slack", False) | (kind == "ext_grid")
        for name, bus, on, vm, va in by_row(*(x[slack] for x in (*_sites(net, kind), *voltage))):
            yield el.Source(name, bus, (1,), (vm,), (va,), in_service=on)


def _regulating(
    sites: tuple[Names, Names, Flags], drawn_mw: Floats, table: Components, side: str = ""
) -> Iterator[el.Injection]:
    """Generators that hold their voltage in a power flow."""
    limits = (optional(1e3 * table.given(f"{bound}_q{side}_mvar")) for bound in ("min", "max"))
    columns = *sites, 1e3 * drawn_mw + 0j, table.positive(f"vm{side}_pu", 1), *limits
    for name, bus, on, kva, vm, low, high in by_row(*columns):
        yield el.Injection(
            name,
            bus,
            TO_GROUND,
            (kva,),
            vm_set_pu=vm,
            q_min_kvar=low,
            q_max_kvar=high,
            in_service=on,
        )


def _generators(net: Net) -> Iterator[el.Injection]:
    gen, dc = net["gen"], net["dcline"]
    every = _regulating(
        _sites(net, "gen"), -gen.numbers("p_mw", 0) * gen.numbers("scaling", 1), gen
    )
    yield from compress(every, ~gen.flags("slack", False))
    flow = dc.numbers("p_mw", 0)
    arriving = abs(flow) * (1 - dc.numbers("loss_percent", 0) / 100) - dc.numbers("loss_mw", 0)
    for side, sending in (("from", flow > 0), ("to", flow <= 0)):
        _, bus, on = _sites(net, "dcline", f"{side}_bus")
        drawn = np.where(sending, abs(flow), -arriving)
        yield from _regulating((f"dcline_{side}." + dc.labels, bus, on), drawn, dc, f"_{side}")


def _rated_powers(net: Net) -> Iterator[tuple[str, Complexes]]:
    for kind in ("load", "sgen", "storage"):
        yield kind, _power(net[kind])
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        yield kind, np.sum([_power(net[kind], f"_{phase}") for phase in "abc"], axis=0)
    for kind in ("ward", "xward"):
        yield kind, _power(net[kind], "s")
    motor = net["motor"]
    drawn = motor.numbers("pn_mech_mw", 0) * motor.numbers("loading_percent", 100)
    drawn /= motor.positive("efficiency_percent", 100)
    yield "motor", drawn * (1 + 1j * np.tan(np.arccos(motor.positive("cos_phi", 1))))


def _loads(net: Net) -> Iterator[el.Injection]:
    law_of = cache(el.VoltageLaw)  # many loads share a few laws
    for kind, mva in _rated_powers(net):
        table = net[kind]
        kva = 0j + mva * table.numbers("scaling", 1) * (-1e3 if kind in PRODUCERS else 1e3)
        shares = [
            table.numbers(f"const_{law}_{power}_percent", table.numbers(f"const_{law}_percent", 0))
            for power in "pq"
            for law in "zi"
        ]
        for name, bus, on, rated, pz, pi, qz, qi in by_row(*_sites(net, kind), kva, *shares):
            law = law_of(pz / 100, pi / 100, q_impedance=qz / 100, q_current=qi / 100)
            yield el.Injection(name, bus, TO_GROUND, (rated,), law=law, in_service=on)


def _shunts(net: Net) -> Iterator[el.Shunt]:
    shunt = net["shunt"]
    tabled = shunt.flags("step_dependency_table", False)
    p, q = (net.characteristic("shunt", tabled, "step", name) for name in ("p_mw", "q_mvar"))
    drawn = {"shunt": np.where(tabled, p + 1j * q, _power(shunt) * shunt.numbers("step", 1))}
    drawn |= {kind: _power(net[kind], "z") for kind in ("ward", "xward")}
    for kind, mva in drawn.items():
        siemens = mva.conj() / net[kind].positive("vn_kv", net.bus_kv[net.buses(kind)]) ** 2
        for name, bus, on, y in by_row(*_sites(net, kind), siemens):
            if y or kind == "shunt":
                label = name if kind == "shunt" else name.replace(".", "_shunt.")
                yield el.Shunt(label, bus, (1,), ((y,),), in_service=on)


def _extended_wards(net: Net) -> Iterator[el.Element]:
    """Each xward's voltage source: a generator at an internal bus, behind an impedance."""
    xward, (names, bus, on) = net["xward"], _sites(net, "xward")
    z = xward.numbers("r_ohm") + 1j * xward.numbers("x_ohm")
    for name, start, end, ohms, used in by_row("xward_branch." + xward.labels, bus, names, z, on):
        yield el.Line(name, start, end, (1,), (1,), (ohms,), in_service=used)
    yield from _regulating(("xward_gen." + xward.labels, names, on), np.zeros(len(xward)), xward)
