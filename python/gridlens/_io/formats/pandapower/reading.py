"""Whether a pandapower network is read by phase, and what its user is told about the reading."""

from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Flags
from gridlens._errors import InputError, shortlist
from gridlens._io.formats.pandapower.appliances import CONNECTED, phase_powers, power
from gridlens._io.formats.pandapower.net import ASYMMETRIC, CONVERTERS, Net
from gridlens._io.formats.pandapower.network import model_of
from gridlens._io.formats.pandapower.tables import OTHER_OPTIONS, unknown_tables
from gridlens._network.model import Model

_ZERO_SEQUENCE = {"line": "r0_ohm_per_km", "ext_grid": "x0x_max", "trafo": "mag0_percent"}
_NOT_IN_RUNPP_3PH = ("storage", "motor", "dcline", "svc", "ssc", "tcsc", *CONVERTERS)


def read_model(net: Net, balanced: bool | None) -> tuple[Model, list[str]]:
    """The model, and the warnings that go with it."""
    remarks = unknown_tables(net)
    if balanced is None:
        asymmetric = any(net.in_service(kind).any() for kind in ASYMMETRIC)
        reason = _why_balanced(net) if asymmetric else None
        balanced = not asymmetric or reason is not None
        if reason:
            choice = "Give balanced=True to accept that, or balanced=False for phases."
            remarks += summed_phases(net, f"since {reason}. {choice}")
    try:
        model = model_of(net, balanced)
    except InputError as error:
        if balanced:
            raise
        model_of(net, True)  # a fault that both readings have is reported with no remedy
        remedy = "mend that to read the network by phase, or give read_network balanced=True"
        raise InputError(f"{error.problem}; {remedy}") from None
    differences = [*_power_flow_differences(net), *([] if balanced else _by_phase_differences(net))]
    if differences:
        listed = "; ".join(differences)
        remarks.append(
            f"a power flow may differ from pandapower's, but no estimate does: {listed}."
        )
    return model, remarks + fixed_series_capacitors(net)


def _why_balanced(net: Net) -> str | None:
    if len(net["measurement"]):
        return "the network's measurements have no phases"
    if not any(np.isfinite(net[kind].given(name)).any() for kind, name in _ZERO_SEQUENCE.items()):
        return "the network has no zero-sequence data"
    return None


def _named(net: Net, kind: str, among: Flags | bool = True) -> list[str]:
    """Those in service."""
    two_ended = kind in ("tcsc", "dcline")
    return list(net[kind].names[net.in_service(kind, "from_bus" if two_ended else "bus") & among])


def summed_phases(net: Net, reason: str) -> list[str]:
    """The warning for a balanced reading that nobody asked for, if any phases are unequal."""
    names = []
    for kind in ASYMMETRIC:
        mva = phase_powers(net[kind])
        names += _named(net, kind, (mva != mva[:, :1]).any(axis=1))
    text = (
        f"the phases of {shortlist(names, 3)} are summed, and the voltages are balanced, {reason}"
    )
    return [text] if names else []


def fixed_series_capacitors(net: Net) -> list[str]:
    names = _named(net, "tcsc", net["tcsc"].flags("controllable", True))
    text = (
        f"{shortlist(names)}: the reactance is fixed, at the firing angle in res_tcsc or else in "
        "tcsc, and does not follow set_p_to_mw."
    )
    return [text] if names else []


def _power_flow_differences(net: Net) -> Iterator[str]:
    if names := [name for kind in CONVERTERS for name in _named(net, kind)]:
        source = "pandapower's last result, or else from the set point with no losses"
        yield f"the DC grid is not solved, so the power of {shortlist(names)} is from {source}"
    if names := _named(net, "ssc", net["ssc"].numbers("r_ohm", 0) != 0):
        yield f"the loss of {shortlist(names)} is from pandapower's last result, or else 0"
    unused = [
        name for name, usual in OTHER_OPTIONS.items() if net.option(name) not in (None, *usual)
    ]
    if unused:
        yield f"user_pf_options has {shortlist(unused)}, which gridlens does not follow"


def _by_phase_differences(net: Net) -> Iterator[str]:
    names = [name for kind in _NOT_IN_RUNPP_3PH for name in _named(net, kind)]
    names += _named(net, "ward", power(net["ward"], "s") != 0)
    for kind in CONNECTED:
        names += _named(net, kind, ~np.isin(net[kind].texts("type"), ("wye", "delta")))
    if names:
        yield f"runpp_3ph leaves out the power of {shortlist(names)}, and gridlens does not"
    if names := _named(net, "gen") + _named(net, "xward"):
        yield f"each phase of {shortlist(names)} holds its voltage, not the positive sequence alone"
    at_grid = np.isin(net.buses("shunt"), net.buses("ext_grid")[net.in_service("ext_grid")])
    if names := list(net["shunt"].names[at_grid]):
        yield f"runpp_3ph lets {shortlist(names)} replace its ext_grid's zero-sequence admittance"
