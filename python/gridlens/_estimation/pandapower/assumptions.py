"""What pandapower's estimator takes for granted, as rows of a measurement table.

It fuses buses that closed switches join into one *group*, whose injection is the sum of the
readings at its buses. A group with no reading is unknown even if nothing is connected to it.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, components
from gridlens._errors import InputError, shortlist
from gridlens._io.formats.pandapower.measurements import xward_rows
from gridlens._io.formats.pandapower.net import Net
from gridlens._measurements.kinds import Kind, each_named
from gridlens._network.circuit import Circuit

Buses = str | Iterable[int] | None

_ZERO_INJECTION = (None, "aux_bus", "no_inj_bus", "zero_pwr_bus")


def assumed_rows(
    net: Net, circuit: Circuit, readings: pd.DataFrame, zero_injection: Buses, fused: Buses
) -> Iterator[pd.DataFrame]:
    """Each row's id is the name of the assumption."""
    count, loads = len(circuit.bus_names), circuit.load_phases
    group = _groups(net, count, fused)
    loaded = np.bincount(loads.bus[circuit.load_live], minlength=count) > 0
    first = np.zeros(count, dtype=bool)
    first[np.unique(group, return_index=True)[1]] = True

    def anywhere(flags: Flags) -> Flags:
        return np.asarray(np.bincount(group, flags)[group] > 0)

    def rows(name: str, kind: str, buses: Flags | Ints, value: Floats | float) -> pd.DataFrame:
        element = "bus." + circuit.bus_names[buses]
        return pd.DataFrame(
            {"id": name, "kind": kind, "element": element, "value": value, "sigma": 0.0}
        )

    at_bus, at_element = _metered(circuit, readings)
    seen = {kind: at_bus[kind] | at_element[kind] for kind in at_bus}
    silent = ~anywhere(seen["p_mw"] | seen["q_mvar"])
    zero = _listed(net, count, zero_injection, "zero_injection", _ZERO_INJECTION)
    if isinstance(zero_injection, str) and zero_injection != "aux_bus":
        busy = loaded if zero_injection == "no_inj_bus" else _powered(circuit)
        zero = silent & ~anywhere(busy)
    zero = anywhere(zero)
    found = [rows("unknown", "p_mw", first & silent & ~zero & ~anywhere(loaded), np.nan)]
    for kind in seen:
        found.append(rows("zero_injection", kind, zero & (loaded | ~silent), 0.0))
        others = loaded & ~seen[kind] & anywhere(at_bus[kind]) & ~zero
        found.append(rows("fused", kind, others, 0.0))

    if len(net["xward"]):
        found.append(xward_rows(net, readings, group))

    slacks = np.flatnonzero(circuit.live_sources)
    reads_angles = each_named(readings["kind"], Kind.is_angle).any()
    # Angles from CGMES have the reference of their own solution, which need be no slack's.
    imported = "angle" in net["measurement"].texts("measurement_type")
    if not imported and (len(slacks) > len(circuit.reference_loads) or reads_angles):
        slacks = slacks[np.unique(group[loads.bus[slacks]], return_index=True)[1]]
        angles = np.angle(loads.source_voltage[slacks], deg=True)
        found.append(rows("slack", "va_deg", loads.bus[slacks], angles))
    return (each for each in found if len(each))


def _listed(net: Net, count: int, buses: Buses, option: str, words: tuple[object, ...]) -> Flags:
    """The buses that an option lists; none if it is one of its `words`."""
    listed, expected = np.zeros(count, dtype=bool), ", ".join(map(repr, words))
    wrong = InputError(f"{option} must be {expected} or a list of buses, not {buses!r}")
    if buses is None or isinstance(buses, str):
        if buses not in words:
            raise wrong
        return listed
    try:
        indices = np.array(list(buses), dtype=float).ravel()
    except (TypeError, ValueError):
        raise wrong from None
    rows = net["bus"].find(indices)
    if (rows < 0).any():
        absent = shortlist(f"{index:g}" for index in indices[rows < 0])
        raise InputError(f"{option}: the network has no bus {absent}")
    listed[rows] = True
    return listed


def _groups(net: Net, count: int, fused: Buses) -> Ints:
    switches, pairs, closed = net.couplers()
    pairs = pairs[closed & (net["switch"].numbers("z_ohm", 0)[switches] <= 0)]
    group = components(count, *pairs.T)
    listed = _listed(net, count, fused, "fuse_buses_with_bb_switch", ("all", None))
    joined = np.isin(group, group[listed]) | isinstance(fused, str)
    return np.where(joined, group, count + np.arange(count))


def _metered(circuit: Circuit, readings: pd.DataFrame) -> tuple[dict[str, Flags], dict[str, Flags]]:
    """By kind of power: the buses that have a reading, and those with a metered element."""
    elements, count = len(circuit.element_names), len(circuit.bus_names)
    loads, target = circuit.load_phases, circuit.targets(readings["element"])
    at_bus, at_element = {}, {}
    for kind in ("p_mw", "q_mvar"):
        read = np.zeros(elements + count, dtype=bool)
        read[target[(readings["kind"] == kind) & readings["value"].notna()]] = True
        at_bus[kind] = read[elements:]
        at_element[kind] = np.bincount(loads.bus, read[loads.element], count) > 0
    return at_bus, at_element


def _powered(circuit: Circuit) -> Flags:
    """The buses whose rated power is not zero, or whose voltage is held."""
    loads, on = circuit.load_phases, circuit.load_live
    holding = circuit.model.voltage_holders()
    held = loads.is_source | np.isin(loads.element, circuit.bases.elements(holding))
    busy = on & (held | (loads.power != 0))
    return np.bincount(loads.bus[busy], minlength=len(circuit.bus_names)) > 0
