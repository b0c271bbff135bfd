"""Static compensators and converters. To an estimate, each is an unknown injection."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridlens._arrays import Floats, by_row
from gridlens._io.formats.components import Components, optional
from gridlens._io.formats.pandapower.appliances import sites, star_legs, voltage_source
from gridlens._io.formats.pandapower.net import CONVERTERS, Net
from gridlens._network import elements as el

_IMPEDANCE = el.VoltageLaw(p_impedance=1.0, q_impedance=1.0)
# A voltage E behind a reactance draws (V² - E V) / x. That is this law, rated at 1.05 E.
_BEHIND_REACTANCE = el.VoltageLaw(q_impedance=21.0, q_current=-20.0)
_RATED_AT = 1.05


def converters(net: Net, balanced: bool) -> Iterator[el.Element]:
    yield from _static_var_compensators(net, balanced)
    yield from _synchronous_compensators(net, balanced)
    for kind in CONVERTERS:
        yield from _voltage_source_converters(net, kind, balanced)


def thyristor_siemens(table: Components, angle_deg: Floats) -> Floats:
    """The inductive susceptance of a thyristor-controlled reactor beside a capacitor."""
    angle = np.deg2rad(angle_deg)
    conducting = (2 * (np.pi - angle) + np.sin(2 * angle)) / np.pi
    return np.asarray(conducting / table.numbers("x_l_ohm") + 1 / table.numbers("x_cvar_ohm"))


def _injection(
    site: list[Any], balanced: bool, mva: complex, held_pu: float | None, **more: Any
) -> el.Injection:
    (name, bus, on), legs = site, star_legs(balanced)
    kva = (1e3 * mva / len(legs),) * len(legs)
    return el.Injection(name, bus, legs, kva, vm_set_pu=held_pu, in_service=on, **more)


def _static_var_compensators(net: Net, balanced: bool) -> Iterator[el.Injection]:
    svc, square_kv = net["svc"], net.bus_kv[net.buses("svc")] ** 2
    controlled = svc.flags("controllable", True)
    vm = svc.positive("set_vm_pu", np.where(controlled, np.nan, 1))
    angle = svc.numbers("thyristor_firing_angle_degree", np.where(controlled, 180, np.nan))
    mvar = square_kv * thyristor_siemens(svc, angle)
    limits = (
        optional(
            -1e3 * square_kv * vm**2 * thyristor_siemens(svc, svc.given(f"{end}_angle_degree"))
        )
        for end in ("min", "max")
    )
    for holds, held, q, low, high, *site in by_row(
        controlled, vm, mvar, *limits, *sites(net, "svc")
    ):
        if holds:
            yield _injection(site, balanced, 0j, held, q_min_kvar=low, q_max_kvar=high)
        else:
            yield _injection(site, balanced, 1j * q, None, law=_IMPEDANCE)


def _synchronous_compensators(net: Net, balanced: bool) -> Iterator[el.Injection]:
    """The loss in r_ohm is that of pandapower's last result."""
    ssc, bus_kv = net["ssc"], net.bus_kv[net.buses("ssc")]
    controlled = ssc.flags("controllable", True)
    vm = np.where(controlled, ssc.positive("set_vm_pu", 1), ssc.positive("vm_internal_pu", 1))
    square_ka = (net.last_result("ssc", "q_mvar") / net.last_result("ssc", "vm_pu") / bus_kv) ** 2
    loss = np.nan_to_num(ssc.numbers("r_ohm", 0) * square_ka, posinf=0, neginf=0)
    rated_kv = _RATED_AT * vm * bus_kv
    mvar = (
        rated_kv * (rated_kv - vm * bus_kv) / ssc.numbers("x_ohm", np.where(controlled, 1, np.nan))
    )
    across = rated_kv / (1 if balanced else 3**0.5)
    for holds, held, p, q, kv, *site in by_row(
        controlled, vm, loss, mvar, across, *sites(net, "ssc")
    ):
        if holds:
            yield _injection(site, balanced, p + 0j, held)
        else:
            yield _injection(site, balanced, p + 1j * q, None, kv=kv, law=_BEHIND_REACTANCE)


def _voltage_source_converters(net: Net, kind: str, balanced: bool) -> Iterator[el.Element]:
    """The DC grid is not solved: P is that of pandapower's last result, or else the set point."""
    table = net[kind]
    modes = np.array(table.texts("control_mode_ac"), dtype=object)
    modes[~table.flags("controllable", True) & (modes != "slack")] = ""
    setting = table.numbers("control_value_ac", np.where(modes == "", 0, np.nan))
    poles = 1 if kind == "vsc" else 2  # each has the set point
    sets_p = np.array([mode == "p_mw" for mode in table.texts("control_mode_dc")], dtype=bool)
    p, q = (net.last_result(kind, column) for column in ("p_mw", "q_mvar"))
    p = np.where(np.isnan(p), -poles * sets_p * table.numbers("control_value_dc", 0), p)
    q = np.where(modes == "q_mvar", poles * setting, np.nan_to_num(q))
    for mode, value, mva, *site in by_row(modes, setting, p + 1j * q, *sites(net, kind)):
        if mode == "slack":
            yield voltage_source(site, balanced, value, 0.0)
        else:
            yield _injection(site, balanced, mva, value if mode == "vm_pu" else None)
