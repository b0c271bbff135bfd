"""Two-winding transformers by phase, with the zero-sequence circuits of `runpp_3ph`."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes, Floats, Names
from gridlens._io.formats.equivalents import Windings, balanced_transformers, from_abs
from gridlens._io.formats.pandapower.net import Net
from gridlens._io.formats.pandapower.sequences import in_siemens, pi_matrices, two_ports
from gridlens._io.formats.pandapower.transformers import two_winding
from gridlens._io.formats.wiring import DELTA, WYE_N, three_phase
from gridlens._network import elements as el

_EARTHED = ("dyn", "ynyn", "yzn")
_UNEARTHED = ("yy", "yd", "dy", "dd")
_ZIGZAG = 1.1547  # pandapower's factor on the admittance of a zigzag winding
_LEAK = -1e-8j  # of the short-circuit admittance, on a side that has no path to earth


def transformers_by_phase(net: Net) -> Iterator[el.Element]:
    """Coils where some wiring gives the three sequences their shifts, and otherwise a matrix."""
    names, (windings, star) = net["trafo"].names, two_winding(net)
    groups, pi = _vector_groups(net), star.without_inner()
    z = pi.arms.sum(axis=1, keepdims=True)
    zero = _zero_admittance(net, groups, windings, abs(z))

    coupled, (first, lag) = groups == "ynyn", windings.shift_deg.T
    wired = (first == 0) & (lag % np.where(coupled, 180, 30) == 0)
    # Apart from the earthed side, it makes no difference at the terminals which is the delta.
    types = np.where(np.stack([coupled, coupled | (lag % 60 != 0)], axis=1), WYE_N, DELTA)
    turned = zero * np.where(np.eye(2), 1, np.where(lag % 360 == 180, -1, 1)[:, None, None])

    kv = windings.kv * windings.tap * np.exp(-1j * np.deg2rad(windings.shift_deg))
    positive, mva = pi_matrices(z * np.ones(2), pi.outer), windings.mva[:, 0]
    sequences = (positive, kv), (positive, kv.conj()), (zero, kv)
    siemens = [in_siemens(y, mva, rated)[~wired] for y, rated in sequences]
    ends = windings.bus[~wired], windings.closed[~wired], windings.amperes[~wired]
    matrices = two_ports(names[~wired], *ends, siemens)

    star_points: Counter[str] = Counter()
    for k, record in enumerate(balanced_transformers(names, windings, star)):
        if wired[k]:
            yield three_phase(record, types[k], pi.arms[k], turned[k], star_points)
        else:
            yield next(matrices)


def _vector_groups(net: Net) -> Names:
    trafo = net["trafo"]
    groups = np.array([text.lower() for text in trafo.texts("vector_group")], dtype=object)
    idle = ~net.closed_ends("trafo").any(axis=1)
    known = np.isin(groups, _EARTHED + _UNEARTHED)
    trafo.require((groups != "") | idle, "vector_group is missing")
    trafo.require(known | idle, "vector_group must be one of Dyn, YNyn, Yzn, Yy, Yd, Dy, Dd")
    return np.where(idle & ~(known & np.isfinite(trafo.given("si0_hv_partial"))), "dd", groups)


def _zero_admittance(net: Net, groups: Names, windings: Windings, z: Floats) -> Complexes:
    """In per unit of the windings, and without their shifts."""
    trafo, earthed = net["trafo"], np.isin(groups, _EARTHED)
    unused = np.where(earthed, np.nan, 0.5)
    vk, vkr = (_or_positive(net, groups, name, unused) for name in ("vk", "vkr"))
    trafo.require((abs(vkr) <= abs(vk)) | ~earthed, "vkr0_percent is above vk0_percent")
    per_unit, rx = trafo.positive("df", 1) / 100, trafo.numbers("mag0_rx", unused)
    series = from_abs(vk, vkr) * per_unit + _earthing(net, groups, windings)
    core = vk * per_unit * trafo.numbers("mag0_percent", unused) / 100 * (rx + 1j) / np.hypot(rx, 1)
    high = series * trafo.numbers("si0_hv_partial", unused)
    low = series - high

    # The T circuit as a pi.
    across, at_high, at_low = np.array([core, low, high]) / (high * low + series * core)
    zigzag = (at_low + across * at_high / (across + at_high)) * _ZIGZAG * net.setting("sn_mva", 1)
    coupled, leak = groups == "ynyn", _LEAK / z[:, 0]
    own = [
        np.where(coupled, across + at_high, leak),
        np.select([groups == "yzn", earthed], [zigzag, across + at_low], leak),
    ]
    transfer = np.where(coupled, -across, 0)
    matrix = np.array([[own[0], transfer], [transfer, own[1]]]).transpose(2, 0, 1)
    trafo.require(np.isfinite(matrix), "its zero-sequence impedance is zero")
    return matrix


def _or_positive(net: Net, groups: Names, name: str, default: Floats) -> Floats:
    """Where a value is 0 throughout a vector group, the positive sequence's stands in."""
    given = net["trafo"].numbers(f"{name}0_percent", default)
    stated = np.isin(groups, groups[abs(given) > 1e-8])
    return np.where(stated, given, net["trafo"].numbers(f"{name}_percent"))


def _earthing(net: Net, groups: Names, windings: Windings) -> Complexes:
    """`runpp_3ph` counts the neutral's impedance once, on the base of the earthed side's bus."""
    trafo, bus_kv = net["trafo"], net.bus_kv[net.ends("trafo")]
    ohms = trafo.numbers("rn_ohm", 0) + 1j * trafo.numbers("xn_ohm", 0)
    ohms = np.where(trafo.flags("power_station_unit", False), 0, ohms)
    earthed_kv = np.where(groups == "ynyn", *bus_kv.T)
    rebased = bus_kv[:, 1] / (windings.kv * windings.tap)[:, 1]
    return np.asarray(ohms * windings.mva[:, 0] * (rebased / earthed_kv) ** 2)
