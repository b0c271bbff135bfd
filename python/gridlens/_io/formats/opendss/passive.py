"""Lines, reactors, capacitors, faults and the like, from the engine's primitive admittances.

Those are exact whichever way an element was given: by sequence values, matrices or geometry.
"""

import sys
from collections import defaultdict
from collections.abc import Iterator
from itertools import compress

import numpy as np

from gridlens._arrays import Complexes
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.matrices import (
    admittance,
    are_symmetric,
    flat,
    inverses,
    unpacked,
    yprim,
)
from gridlens._io.formats.opendss.ratings import normal_amps
from gridlens._io.formats.opendss.terminals import open_nodes, terminal_nodes, ungrounded_buses
from gridlens._network import elements as el
from gridlens._network.phases import GROUND


def passive_elements(group: list[Properties]) -> Iterator[el.Element]:
    """An element that joins two buses is a line, and any other a shunt, if such a record fits."""
    by_size = defaultdict(list)
    for props in group:
        if len(props["buses"]) == len(ungrounded_buses(props)) == 2:
            by_size[len(props["nodes"])].append(props)
    lines = {line.name: line for same_size in by_size.values() for line in _lines(same_size)}
    for props in group:
        if props["name"] in lines:
            yield lines[props["name"]]
        elif len(ungrounded_buses(props)) < 2 and are_symmetric(yprim(props)):
            yield _shunt(props)
        else:
            yield admittance(props)


def _steps(props: Properties) -> Complexes:
    buffers = props.get("steps") or [props["yprim"]]
    return unpacked(buffers, [props] * len(buffers))


def _series_admittance(props: Properties) -> bytes:
    """The element's Yprim. A capacitor's is that of its closed steps, or of all if none is."""
    if "steps" not in props:
        return bytes(props["yprim"])
    closed = np.array(props["states"], dtype=bool)
    return bytes(_steps(props)[closed | ~closed.any()].sum(axis=0).T.tobytes())


def _lines(group: list[Properties]) -> Iterator[el.Line]:
    """Those whose Yprim is symmetric. It is [[Ys + Y/2, -Ys], [-Ys, Ys + Y/2]], and Z is 1 / Ys."""
    whole = unpacked([_series_admittance(props) for props in group], group)
    fits, size = are_symmetric(whole), whole.shape[1] // 2
    whole, group = whole[fits], list(compress(group, fits))
    series = -whole[:, :size, size:]
    shunt = 2 * (whole[:, :size, :size] - series)
    for props, z, y in zip(group, flat(inverses(series, group)), flat(shunt), strict=True):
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
            rating_a=normal_amps(props),
            switch=bool(props.get("switch")),
            from_open=near if switched_out else open_nodes(props, 0),
            to_open=open_nodes(props, 1),
            in_service=props["enabled"],
            cable_type="" if props.get("switch") else sys.intern(props.get("cable_type", "")),
            opendss_length=props.get("length"),
        )


def _shunt(props: Properties) -> el.Shunt:
    steps = _steps(props)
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
    siemens = tuple(flat(incidence.T @ steps @ incidence)) if nodes else ((),) * len(closed)
    return el.Shunt(
        props["name"],
        min(ungrounded_buses(props), default=props["buses"][0]),
        nodes,
        steps_siemens=siemens,
        closed=closed,
        in_service=props["enabled"],
    )
