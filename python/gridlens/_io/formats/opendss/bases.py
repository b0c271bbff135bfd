"""A base voltage for every bus, where the script sets none or only some."""

import math
import struct
from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import starmap

from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.sources import forms_a_grid
from gridlens._network import elements as el
from gridlens._network.phases import GROUND, NEUTRAL

_SAME_LEVEL = 0.02  # 2.4 kV to ground is the 4.16 kV level


def base_voltages(circuit: Properties, records: Iterable[el.Element]) -> dict[str, float]:
    """The script's bases, spread along lines and taken from the ratings of sources and windings.

    A bus that nothing gives a level is left out.
    """
    elements = circuit["elements"]
    stated = {bus["name"]: round(bus["kv"], 12) for bus in circuit["buses"] if bus["kv"] > 0}
    levels = list(circuit["voltage_bases"]) if stated else []
    # The engine gives the first listed level to any bus that was dead when it set the bases.
    at_first = [bus for bus in circuit["buses"] if stated.get(bus["name"]) in levels[:1]]
    dead = {bus["name"] for bus in at_first if not _highest_kv(bus)}
    inverters = list(filter(forms_a_grid, elements["pvsystem"] + elements["storage"]))
    # It sets them with inverters off, and without GICTransformers, which can leave it singular.
    unsure = circuit["buses"] if elements["gictransformer"] else at_first if inverters else []
    for bus in unsure:
        if levels and stated.get(bus["name"], 0) in (0, *levels) and _highest_kv(bus):
            stated[bus["name"]] = min(levels, key=lambda kv: abs(1 - _highest_kv(bus) / kv))
    bases = {name: kv for name, kv in stated.items() if name not in dead}
    neighbours = defaultdict(list)
    ratings = [_rating(props, 0, props["basekv"]) for props in elements["vsource"]]
    ratings += [_rating(p, *each) for p in elements["autotrans"] for each in enumerate(p["kv"])]
    joined = [props["buses"] for props in elements["upfc"]]
    windings: list[el.CoilSet] = []
    for record in records:
        if isinstance(record, el.Line):
            joined.append((record.from_bus, record.to_bus))
        elif isinstance(record, el.Admittance) and record.name.startswith("reactor."):
            joined.append((record.terminals[0].bus, record.terminals[-1].bus))
        elif isinstance(record, el.Transformer):
            windings += record.windings
    for near, far in joined:
        neighbours[near].append(far)
        neighbours[far].append(near)
    windings.sort(key=lambda winding: -len(winding.coils))  # three-phase ratings are unambiguous
    ratings += [(winding.bus, _line_kv(winding)) for winding in windings]
    ratings += [_rating(props, 0, props["kv"]) for props in inverters]

    def spread(start: Iterable[str]) -> None:
        queue = deque(start)
        while queue:
            bus = queue.popleft()
            for other in neighbours[bus]:
                if other not in bases:
                    bases[other] = bases[bus]
                    queue.append(other)

    spread(bases)
    for bus, kv in ratings:
        if bus not in bases and 0 < kv < math.inf:
            near = [level for level in levels if abs(level - kv) <= _SAME_LEVEL * kv]
            if not near:
                levels.append(round(kv, 12))
            bases[bus] = min(near or levels[-1:], key=lambda level: abs(level - kv))
            spread([bus])
    return stated | bases


def _highest_kv(bus: Properties) -> float:
    """In the snapshot, as a line-to-line voltage."""
    volts = struct.iter_unpack("dd", bus["volts"])
    return max(starmap(math.hypot, volts), default=0.0) * math.sqrt(3) / 1e3


def _rating(props: Properties, terminal: int, kv: float) -> tuple[str, float]:
    """A terminal's bus and line-to-line kV. A single phase is rated across its two ends."""
    # The last conductor of its first two terminals is the return of a source or a common winding.
    to_ground = props["phases"] == 1 and not GROUND < props["nodes"][:4][-1] < NEUTRAL
    return props["buses"][terminal], kv * 3**0.5 if to_ground else kv


def _line_kv(winding: el.CoilSet) -> float:
    between_phases = all(GROUND < node < NEUTRAL for node in winding.coils[0])
    return winding.kv if between_phases else winding.kv * 3**0.5
