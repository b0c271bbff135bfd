"""Current sources, converters and induction machines, as the injections that the snapshot finds."""

from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.injections import as_solved, solved_phasors
from gridlens._io.formats.opendss.terminals import terminal_nodes, wholly_open
from gridlens._network import elements as el
from gridlens._network.phases import GROUND

_CURRENT = el.VoltageLaw(p_current=1.0, q_current=1.0)


def isource(props: Properties) -> Iterator[el.Injection]:
    """One between two buses is an injection at each. The engine ignores its switches."""
    (near, far), (kv, amps) = terminal_nodes(props), solved_phasors(props)
    name, buses, size = props["name"], props["buses"], len(near)
    if buses[0] == buses[1] or not any(far):
        ends = [(name, buses[0], near, far, kv[:size] - kv[size:], amps[:size])]
    else:
        ground = (GROUND,) * size
        ends = [
            (name, buses[0], near, ground, kv[:size], amps[:size]),
            (f"{name}_bus2", buses[1], far, ground, kv[size:], amps[size:]),
        ]
    for label, bus, enters, leaves, across, through in ends:
        if used := [k for k in range(size) if enters[k] != leaves[k]]:
            legs = tuple((enters[k], leaves[k]) for k in used)
            rated = _rated_current(across[used], through[used])
            yield el.Injection(label, bus, legs, *rated, _CURRENT, in_service=props["driving"])


def vccs(props: Properties) -> Iterator[el.Injection]:
    legs = tuple((node, GROUND) for node in props["nodes"])
    if wholly_open(props):
        kv = props["vrated"] / 1e3 / (3**0.5 if len(legs) > 1 else 1)
        rated = (complex(-props["prated"] * props["ppct"] / 1e5 / len(legs)),) * len(legs), kv
    else:
        rated = _rated_current(*solved_phasors(props))
    at = props["name"], props["buses"][0], legs
    yield el.Injection(*at, *rated, _CURRENT, in_service=not props["open"])


def _rated_current(kv: Complexes, amps: Complexes) -> tuple[tuple[complex, ...], float | None]:
    """Each phase's power at the mean voltage, for a current that keeps its size, and that mean."""
    mean = float(np.abs(kv).mean().round(9))
    kva = mean * np.exp(1j * np.angle(kv)) * amps.conj()
    return tuple(kva.round(9).tolist()), mean or None


def induction_machine(props: Properties) -> Iterator[el.Injection]:
    """The engine's wye has no neutral conductor, and draws no current that would need one."""
    if props["conn"] == "wye":
        props = props | {"nodes": (*props["nodes"], GROUND)}
        props |= {key: props[key] + bytes(16) for key in ("volts", "amps")}
    yield as_solved(props, el.VoltageLaw(), complex(props["kw"]))


def upfc_input(props: Properties) -> Iterator[el.Injection]:
    """The power that it draws. Its output is a source."""
    nodes, (kv, amps) = terminal_nodes(props)[0], solved_phasors(props)
    kva = tuple((kv * amps.conj())[: len(nodes)].round(7).tolist())
    legs = tuple((node, GROUND) for node in nodes)
    yield el.Injection(props["name"], props["buses"][0], legs, kva, in_service=not props["open"])
