"""The element or bus that a meter's name points to."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gridlens._network.circuit import Circuit

# Which class a name is taken for if several have it.
_FOR_FLOWS = ("load", "generator", "pvsystem", "storage", "line", "transformer", "vsource", "bus")
_FOR_VOLTAGES = ("bus", *_FOR_FLOWS)
_FOR_SETTINGS = {"tap": ("transformer", "capacitor", "shunt", "reactor"), "closed": ("line",)}
_LONGEST = 4  # parts of a name that may together be an element's


class Place(NamedTuple):
    element: str
    bus: str
    is_branch: bool
    phases: int
    kv: float  # line to neutral, or NaN
    rated_kva: float  # or a usual size there
    generates: bool
    is_bare: bool  # a bus with no load, generator or source


def _parts(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


class Places:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._named: dict[str, list[str]] = defaultdict(list)
        for name in [*circuit.element_names, *("bus." + circuit.bus_names)]:
            parts = _parts(name)
            for key in {"".join(parts), "".join(parts[1:])}:
                self._named[key].append(name)
        loads, stamps, count = circuit.load_phases, circuit.stamps, circuit.target_count
        first_bus = len(circuit.model.elements)
        self._bus = np.append(np.full(first_bus, -1), np.arange(count - first_bus))
        near = stamps.terminal_number == 1
        self._bus[stamps.terminal_element[near]] = stamps.terminal_bus[near]
        self._bus[loads.element] = loads.bus
        self._is_branch = np.bincount(stamps.terminal_element[~near], minlength=count) > 0
        phase = np.isin(stamps.terminal_conductor, (1, 2, 3)) & near
        of_bus = first_bus + circuit.node_bus[circuit.node_conductor <= 3]
        owners = np.concatenate([stamps.terminal_element[phase], loads.element, of_bus])
        self._phases = np.bincount(owners, minlength=count)
        kva = loads.power * circuit.bases.kva
        rated = np.bincount(loads.element, np.abs(kva), count)
        self._generates = np.bincount(loads.element, kva.real, count) < 0
        self._generates[loads.element[loads.is_source]] = True
        self._is_bare = np.arange(count) >= first_bus
        self._is_bare[first_bus + loads.bus] = False
        self._sources = _sources_by_bus(circuit)
        sizes = rated[rated > 0] if rated.any() else np.ones(1)
        # A branch or a source carries anything from one load to all of them.
        self._rated = np.where(rated > 0, rated, np.sqrt(np.median(sizes) * sizes.sum()))

    def find(self, name: str, quantity: str) -> list[Place]:
        """What the longest and last run of the name's parts names, the likeliest class first."""
        parts = _parts(name)
        order = _FOR_SETTINGS.get(
            quantity, _FOR_VOLTAGES if quantity in ("v", "va") else _FOR_FLOWS
        )
        for length in range(min(len(parts), _LONGEST), 0, -1):
            for start in range(len(parts) - length, -1, -1):
                key = "".join(parts[start : start + length])
                if len(key) < 2 and len(parts) > 2:  # likelier a phase
                    continue
                found = {name.partition(".")[0].lower(): name for name in self._named.get(key, ())}
                if order is _FOR_FLOWS and found.get("bus") in self._sources:
                    found.setdefault("vsource", self._sources[found["bus"]])
                if places := [self._describe(found[kind]) for kind in order if kind in found]:
                    return places
        return []

    def _describe(self, element: str) -> Place:
        circuit = self._circuit
        (at,) = circuit.targets([element.lower()])
        bus, bases = self._bus[at], circuit.bases
        return Place(
            element,
            "bus." + circuit.bus_names[bus],
            bool(self._is_branch[at]),
            1 if circuit.model.balanced else int(self._phases[at]),
            float(bases.kv[bus]) if bases.known[bus] else np.nan,
            float(self._rated[at]),
            bool(self._generates[at]),
            bool(self._is_bare[at]),
        )


def _sources_by_bus(circuit: Circuit) -> dict[str, str]:
    """The source whose whole supply reaches a bus with no load: its own, or over its one line."""
    loads, stamps, found = circuit.load_phases, circuit.stamps, {}
    pairs = np.unique(np.column_stack([loads.bus, loads.element])[loads.is_source], axis=0)
    for bus, source in pairs.tolist():
        others = loads.bus[loads.element != source]
        branches = np.unique(stamps.terminal_element[stamps.terminal_bus == bus])
        reached = stamps.terminal_bus[np.isin(stamps.terminal_element, branches)]
        if len(branches) > 1 or (circuit.bases.kv[reached] != circuit.bases.kv[bus]).any():
            reached = np.array([bus])
        for each in [] if bus in others else np.setdiff1d(reached, others).tolist():
            found[f"bus.{circuit.bus_names[each]}"] = str(circuit.element_names[source])
    return found
