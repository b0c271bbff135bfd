"""Lines, reactors, capacitors, faults and sources, from the engine's primitive admittances.

Those are exact whichever way an element was given: by sequence values, matrices or geometry.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes
from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Facts
from gridlens._io.formats.opendss.terminals import terminal_nodes, undetermined_nodes, wholly_open
from gridlens._network import elements as el
from gridlens._network.phases import GROUND


def passive_elements(group: list[Facts]) -> Iterator[el.Line | el.Shunt]:
    """An element that joins two buses is a line, and any other a shunt."""
    by_size = defaultdict(list)
    for facts in group:
        if len(_live_buses(facts)) == 2:
            by_size[len(facts["nodes"])].append(facts)
    lines = {line.name: line for same_size in by_size.values() for line in _lines(same_size)}
    for facts in group:
        yield lines.get(facts["name"]) or _shunt(facts)


def source(facts: Facts, base_kv: float, frequency_hz: float) -> el.Source:
    nodes, returns = terminal_nodes(facts)
    phases = len(nodes)
    if any(returns):
        raise InputError(f"{facts['name']}: a source must return to ground, not to its bus2")
    if not math.isclose(facts["frequency"], frequency_hz):
        raise InputError(
            f"{facts['name']}: it runs at {facts['frequency']:g} Hz"
            f" in a circuit solved at {frequency_hz:g} Hz"
        )
    # basekv lies between adjacent phases, or across the only one.
    kv = facts["basekv"] / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    turn = {"positive": -360, "negative": 360, "zero": 0}[facts["sequence"].lower()] / phases
    admittance = _symmetric(_matrices([facts["yprim"]]), [facts])[:, :phases, :phases]
    return el.Source(
        facts["name"],
        facts["buses"][0],
        nodes,
        vm_pu=(round(facts["pu"] * kv * 3**0.5 / base_kv, 14),) * phases,
        va_deg=tuple(math.remainder(facts["angle"] + turn * k, 360) for k in range(phases)),
        z_ohm=_flat(_inverse(admittance, [facts]))[0],
        in_service=facts["enabled"] and not wholly_open(facts),
    )


def _live_buses(facts: Facts) -> set[str]:
    """The buses at which the element meets anything but ground."""
    return {
        bus for bus, nodes in zip(facts["buses"], terminal_nodes(facts), strict=True) if any(nodes)
    }


def _matrices(buffers: list[bytes]) -> Complexes:
    values = np.frombuffer(b"".join(buffers), dtype=complex).reshape(len(buffers), -1)
    size = math.isqrt(values.shape[1])
    return values.reshape(-1, size, size).mT  # the engine stores columns


def _symmetric(matrices: Complexes, owners: list[Facts]) -> Complexes:
    skew, scale = (np.abs(m).max(axis=(1, 2)) for m in (matrices - matrices.mT, matrices))
    for k in np.flatnonzero(~np.isfinite(scale)):
        raise InputError(f"{owners[k]['name']}: its impedance is zero or not a number")
    for k in np.flatnonzero(skew > 1e-8 * scale):
        raise InputError(
            f"{owners[k]['name']}: its positive and negative sequence impedances differ"
        )
    return matrices


def _inverse(matrices: Complexes, owners: list[Facts]) -> Complexes:
    for k in np.flatnonzero(np.linalg.slogdet(matrices).sign == 0):
        raise InputError(f"{owners[k]['name']}: its impedance is infinite")
    return np.linalg.inv(matrices).astype(complex)


def _flat(matrices: Complexes) -> list[el.Matrix]:
    """As records hold them, with the asymmetry of rounding removed."""
    return list(map(tuple, ((matrices + matrices.mT) / 2).reshape(len(matrices), -1).tolist()))


def _series_admittance(facts: Facts) -> bytes:
    """Of a capacitor's closed steps, or of them all where it is switched out."""
    if "steps" not in facts:
        return bytes(facts["yprim"])
    closed = np.array(facts["states"], dtype=bool)
    return bytes(_matrices(facts["steps"])[closed | ~closed.any()].sum(axis=0).T.tobytes())


def _lines(group: list[Facts]) -> Iterator[el.Line]:
    """Yprim is [[Ys + Y/2, -Ys], [-Ys, Ys + Y/2]], with Ys the inverse of Z."""
    yprim = _symmetric(_matrices([_series_admittance(facts) for facts in group]), group)
    size = yprim.shape[1] // 2
    series = -yprim[:, :size, size:]
    shunt = 2 * (yprim[:, :size, :size] - series)
    for facts, z, y in zip(group, _flat(_inverse(series, group)), _flat(shunt), strict=True):
        near, far = terminal_nodes(facts)
        switched_out = not any(facts.get("states", [True]))
        yield el.Line(
            facts["name"],
            facts["buses"][0],
            facts["buses"][1],
            near,
            far,
            z_ohm=z,
            y_siemens=y if any(y) else (),
            rating_a=facts["normamps"] if facts["normamps"] > 0 else None,
            switch=bool(facts.get("switch")),
            from_open=near if switched_out else undetermined_nodes(facts, 0),
            to_open=undetermined_nodes(facts, 1),
            in_service=facts["enabled"],
        )


def _shunt(facts: Facts) -> el.Shunt:
    buffers = facts.get("steps") or [facts["yprim"]]
    steps = _symmetric(_matrices(buffers), [facts] * len(buffers))
    closed = tuple(map(bool, facts.get("states", [True])))
    conductors = np.array(facts["nodes"])
    size = len(conductors) // len(facts["buses"])
    opened = [terminal * size + k for terminal, k in facts["open"]]
    if any(set(range(k, k + size)) <= set(opened) for k in range(0, len(conductors), size)):
        closed = (False,) * len(closed)
    elif opened:  # no current enters these conductors, so they are eliminated
        inverse = np.linalg.pinv(steps[:, opened][:, :, opened])
        steps = steps - steps[:, :, opened] @ inverse @ steps[:, opened]
    nodes = tuple(node for node in dict.fromkeys(facts["nodes"]) if node != GROUND)
    meets = conductors[:, None] == np.array(nodes, dtype=int)
    return el.Shunt(
        facts["name"],
        min(_live_buses(facts), default=facts["buses"][0]),
        nodes,
        steps_siemens=tuple(_flat(meets.T @ steps @ meets)) if nodes else ((),) * len(closed),
        closed=closed,
        in_service=facts["enabled"],
    )
