"""What holds a voltage: Vsources, grid-forming inverters, and the outputs of UPFCs."""

import math
from collections.abc import Iterator

import numpy as np

from gridlens._arrays import Complexes
from gridlens._errors import InputError
from gridlens._io.formats.opendss import matrices
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.injections import solved_phasors
from gridlens._io.formats.opendss.terminals import phase_kv, terminal_nodes, wholly_open
from gridlens._network import elements as el

_IDLE = 1e-3  # in per unit: an inverter of less admittance, or less voltage, forms no grid


def vsource(props: Properties, base_kv: float) -> Iterator[el.Bus | el.Element]:
    nodes, returns = terminal_nodes(props)
    phases = len(nodes)
    # basekv lies between adjacent phases, or across the only one.
    line_kv = props["basekv"] * 3**0.5 / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    spacing = {"positive": -360, "negative": 360, "zero": 0}[props["sequence"].lower()] / phases
    angles = [math.remainder(props["angle"] + spacing * k, 360) for k in range(phases)]
    if any(returns):
        yield from _between_nodes(props, round(line_kv, 12), tuple(angles))
        return
    opened = {k for _, k in props["open"]}
    kept = [k for k in range(phases) if k not in opened] or list(range(phases))
    yield el.Source(
        props["name"],
        props["buses"][0],
        tuple(nodes[k] for k in kept),
        vm_pu=(round(props["pu"] * line_kv / base_kv, 14),) * len(kept),
        va_deg=tuple(angles[k] for k in kept),
        z_ohm=matrices.flat_one(_impedance(props)[np.ix_(kept, kept)]),
        in_service=props["enabled"] and len(opened) < phases,
    )


def _impedance(props: Properties) -> Complexes:
    phases = props["phases"]
    return np.asarray(matrices.inverses(matrices.yprim(props)[None, :phases, :phases], [props])[0])


def _between_nodes(
    props: Properties, line_kv: float, angles: tuple[float, ...]
) -> Iterator[el.Bus | el.Element]:
    """An ideal source on a bus of its own, and a third terminal there: I = Y (V1 - V2 - E)."""
    phases, bus = len(angles), props["name"].partition(".")[2] + "_emf"
    nodes, signs = tuple(range(1, phases + 1)), np.array([1, -1, -1])
    y = np.kron(np.outer(signs, signs), matrices.yprim(props)[:phases, :phases]).astype(complex)
    yield el.Bus(bus, line_kv)
    yield el.Source(
        f"vsource.{bus}", bus, nodes, (props["pu"],) * phases, angles, in_service=props["enabled"]
    )
    yield matrices.admittance(
        props | {"buses": [*props["buses"], bus], "nodes": props["nodes"] + nodes}, y
    )


def forms_a_grid(props: Properties) -> bool:
    """Whether an inverter does so in the snapshot. One that is idle or overloaded does not."""
    if props.get("controlmode", "").lower() != "gfm" or "volts" not in props or props["open"]:
        return False
    return bool(np.abs(matrices.yprim(props)).max() * props["kv"] ** 2 * 1e3 > _IDLE * props["kva"])


def grid_former(props: Properties, base_kv: float) -> Iterator[el.Element]:
    """Behind the engine's impedance, with the voltage that gives the snapshot's currents."""
    phases, nodes = props["phases"], props["nodes"]
    if any(nodes[phases:]):
        raise InputError(
            f"{props['name']}: a grid-forming inverter must be a wye on ground or a closed delta"
        )
    (kv, amps), z = solved_phasors(props), _impedance(props)
    emf = kv[:phases] - z @ amps[:phases] / 1e3
    if np.abs(emf).min() < _IDLE * phase_kv(props["kv"], phases, "wye"):
        raise InputError(f"{props['name']}: it is grid-forming, but has no voltage in the snapshot")
    at = props["name"], props["buses"][0], nodes[:phases]
    yield el.Source(*at, *_polar(emf, base_kv), z_ohm=matrices.flat_one(z))


def upfc_output(props: Properties, base_kv: float) -> Iterator[el.Element]:
    """The voltage that the snapshot leaves there. Its input is an injection."""
    nodes = terminal_nodes(props)[1]
    kv = solved_phasors(props)[0][len(nodes) :]
    live = not wholly_open(props) and bool((np.abs(kv) > _IDLE * base_kv).all())
    vm_pu, va_deg = _polar(kv if live else np.full_like(kv, base_kv / 3**0.5), base_kv)
    bus = props["buses"][1]
    yield el.Source(f"{props['name']}_bus2", bus, nodes, vm_pu, va_deg, in_service=live)


def _polar(kv: Complexes, base_kv: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    vm_pu, va_deg = np.abs(kv) * 3**0.5 / base_kv, np.angle(kv, deg=True)
    return tuple(vm_pu.round(12).tolist()), tuple(va_deg.round(10).tolist())
