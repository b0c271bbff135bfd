"""Lines, reactors, capacitors, faults and sources, from the engine's primitive admittances.

Those are exact whichever way an element was given: by sequence values, matrices or geometry.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes
from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.terminals import open_nodes, terminal_nodes, wholly_open
from gridlens._network import elements as el
from gridlens._network.phases import GROUND


def passive_elements(group: list[Properties]) -> Iterator[el.Line | el.Shunt]:
    """An element that joins two buses is a line, and any other a shunt."""
    by_size = defaultdict(list)
    for props in group:
        if len(_ungrounded_buses(props)) == 2:
            by_size[len(props["nodes"])].append(props)
    lines = {line.name: line for same_size in by_size.values() for line in _lines(same_size)}
    for props in group:
        yield lines.get(props["name"]) or _shunt(props)


def source(props: Properties, base_kv: float, frequency_hz: float) -> el.Source:
    nodes, returns = terminal_nodes(props)
    phases = len(nodes)
    if any(returns):
        raise InputError(f"{props['name']}: a source must return to ground, not to its bus2")
    if not math.isclose(props["frequency"], frequency_hz):
        raise InputError(
            f"{props['name']}: it runs at {props['frequency']:g} Hz"
            f" in a circuit solved at {frequency_hz:g} Hz"
        )
    # basekv lies between adjacent phases, or across the only one.
    kv = props["basekv"] / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    spacing = {"positive": -360, "negative": 360, "zero": 0}[props["sequence"].lower()] / phases
    admittance = _symmetric(_matrices([props["yprim"]]), [props])[:, :phases, :phases]
    return el.Source(
        props["name"],
        props["buses"][0],
        nodes,
        vm_pu=(round(props["pu"] * kv * 3**0.5 / base_kv, 14),) * phases,
        va_deg=tuple(math.remainder(props["angle"] + spacing * k, 360) for k in range(phases)),
        z_ohm=_flat(_inverse(admittance, [props]))[0],
        in_service=props["enabled"] and not wholly_open(props),
    )


def _ungrounded_buses(props: Properties) -> set[str]:
    """The buses at which the element meets anything but ground."""
    return {
        bus for bus, nodes in zip(props["buses"], terminal_nodes(props), strict=True) if any(nodes)
    }


def _matrices(buffers: list[bytes]) -> Complexes:
    values = np.frombuffer(b"".join(buffers), dtype=complex).reshape(len(buffers), -1)
    size = math.isqrt(values.shape[1])
    return values.reshape(-1, size, size).mT  # the engine stores columns


def _symmetric(matrices: Complexes, owners: list[Properties]) -> Complexes:
    skew, scale = (np.abs(m).max(axis=(1, 2)) for m in (matrices - matrices.mT, matrices))
    for k in np.flatnonzero(~np.isfinite(scale)):
        raise InputError(f"{owners[k]['name']}: its impedance is zero or not a number")
    for k in np.flatnonzero(skew > 1e-8 * scale):
        raise InputError(
            f"{owners[k]['name']}: its positive and negative sequence impedances differ"
        )
    return matrices


def _inverse(matrices: Complexes, owners: list[Properties]) -> Complexes:
    for k in np.flatnonzero(np.linalg.slogdet(matrices).sign == 0):
        raise InputError(f"{owners[k]['name']}: its impedance is infinite")
    return np.linalg.inv(matrices).astype(complex)


def _flat(matrices: Complexes) -> list[el.Matrix]:
    """Flatten each matrix for its record, and remove the asymmetry that rounding left."""
    return list(map(tuple, ((matrices + matrices.mT) / 2).reshape(len(matrices), -1).tolist()))


def _series_admittance(props: Properties) -> bytes:
    """The element's Yprim. A capacitor's is that of its closed steps, or of all if none is."""
    if "steps" not in props:
        return bytes(props["yprim"])
    closed = np.array(props["states"], dtype=bool)
    return bytes(_matrices(props["steps"])[closed | ~closed.any()].sum(axis=0).T.tobytes())


def _lines(group: list[Properties]) -> Iterator[el.Line]:
    """Yprim is [[Ys + Y/2, -Ys], [-Ys, Ys + Y/2]], with Ys the inverse of Z."""
    yprim = _symmetric(_matrices([_series_admittance(props) for props in group]), group)
    size = yprim.shape[1] // 2
    series = -yprim[:, :size, size:]
    shunt = 2 * (yprim[:, :size, :size] - series)
    for props, z, y in zip(group, _flat(_inverse(series, group)), _flat(shunt), strict=True):
        near, far = terminal_nodes(props)
        switched_out = not any(props.get("states", [True]))
        yield el.Line(
            props["name"],
            props["buses"][0],
            props["buses"][1],
            near,
            far,
            z_ohm=z,
            y_siemens=y if any(y) else (),
            rating_a=props["normamps"] if props["normamps"] > 0 else None,
            switch=bool(props.get("switch")),
            from_open=near if switched_out else open_nodes(props, 0),
            to_open=open_nodes(props, 1),
            in_service=props["enabled"],
            cable_type="" if props.get("switch") else sys.intern(props.get("cable_type", "")),
            opendss_length=props.get("length"),
        )


def _shunt(props: Properties) -> el.Shunt:
    buffers = props.get("steps") or [props["yprim"]]
    steps = _symmetric(_matrices(buffers), [props] * len(buffers))
    closed = tuple(map(bool, props.get("states", [True])))
    conductors = np.array(props["nodes"])
    size = len(conductors) // len(props["buses"])
    opened = [terminal * size + k for terminal, k in props["open"]]
    if any(set(range(k, k + size)) <= set(opened) for k in range(0, len(conductors), size)):
        closed = (False,) * len(closed)
    elif opened:  # no current enters these conductors, so they are eliminated
        inverse = np.linalg.pinv(steps[:, opened][:, :, opened])
        steps = steps - steps[:, :, opened] @ inverse @ steps[:, opened]
    nodes = tuple(node for node in dict.fromkeys(props["nodes"]) if node != GROUND)
    incidence = conductors[:, None] == np.array(nodes, dtype=int)
    siemens = tuple(_flat(incidence.T @ steps @ incidence)) if nodes else ((),) * len(closed)
    return el.Shunt(
        props["name"],
        min(_ungrounded_buses(props), default=props["buses"][0]),
        nodes,
        steps_siemens=siemens,
        closed=closed,
        in_service=props["enabled"],
    )
