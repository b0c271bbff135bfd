"""A base voltage for every bus, where the script sets none or only some."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable

from gridlens._io.formats.opendss.engine import Properties
from gridlens._network import elements as el
from gridlens._network.phases import GROUND, NEUTRAL

_SAME_LEVEL = 0.02  # 2.4 kV to ground is the 4.16 kV level


def base_voltages(circuit: Properties, records: Iterable[el.Element]) -> dict[str, float]:
    """The script's bases, spread along lines and taken from the ratings of sources and windings.

    A bus that nothing gives a level is left out.
    """
    stated = {bus["name"]: round(bus["kv"], 12) for bus in circuit["buses"] if bus["kv"] > 0}
    levels = list(circuit["voltage_bases"]) if stated else []
    # The engine gives the first listed level to any bus that was dead when it set the bases.
    unreliable = {
        b["name"] for b in circuit["buses"] if not b["live"] and stated.get(b["name"]) in levels[:1]
    }
    bases = {name: kv for name, kv in stated.items() if name not in unreliable}
    neighbours = defaultdict(list)
    ratings = [
        (props["buses"][0], props["basekv"] * (3**0.5 if props["phases"] == 1 else 1))
        for props in circuit["elements"]["vsource"]
    ]
    windings: list[el.CoilSet] = []
    for record in records:
        if isinstance(record, el.Line):
            neighbours[record.from_bus].append(record.to_bus)
            neighbours[record.to_bus].append(record.from_bus)
        elif isinstance(record, el.Transformer):
            windings += record.windings
    windings.sort(key=lambda winding: -len(winding.coils))  # three-phase ratings are unambiguous
    ratings += [(winding.bus, _line_kv(winding)) for winding in windings]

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


def _line_kv(winding: el.CoilSet) -> float:
    between_phases = all(GROUND < node < NEUTRAL for node in winding.coils[0])
    return winding.kv if between_phases else winding.kv * 3**0.5
