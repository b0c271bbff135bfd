"""The store of a network's buses and elements."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from gridlens._errors import InputError
from gridlens._network import elements as el
from gridlens._network.records import Records
from gridlens._network.rules import defect

_Kind = TypeVar("_Kind", bound=el.Element)


def _key(name: str) -> str:
    """In lower case, and the same object if it was so already."""
    lower = name.lower()
    return name if lower == name else lower


@dataclass
class Model:
    """Records in the order they were added, keyed by their names in lower case."""

    name: str
    balanced: bool
    base_mva: float  # of one conductor, so three-phase in a balanced network
    frequency_hz: float
    buses: Records[el.Bus] = field(default_factory=Records)
    elements: Records[el.Element] = field(default_factory=Records)
    # What people call each element or `bus.name`, where its name is an id. Copies share it.
    labels: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (0 < self.base_mva < math.inf and 0 < self.frequency_hz < math.inf):
            raise InputError("a network's base power and frequency must be positive")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.labels = {}  # which an earlier release's pickle lacks
        vars(self).update(state, buses=Records(state["buses"]), elements=Records(state["elements"]))

    def copy(self) -> "Model":
        return replace(self, buses=self.buses.copy(), elements=self.elements.copy())

    def add_bus(self, bus: el.Bus) -> None:
        key = _key(bus.name)
        if not key or key != key.strip():
            raise InputError(f"bus '{bus.name}': a name cannot be empty or have spaces around it")
        if key in self.buses:
            raise InputError(f"bus {bus.name} is defined twice")
        if not 0 <= bus.base_kv < math.inf:
            raise InputError(f"bus {bus.name}: its base voltage must be positive")
        self.buses[key] = bus

    def add(self, element: el.Element) -> None:
        if element.name.lower() in self.elements:
            raise InputError(f"{element.name} is defined twice")
        self.put(element)

    def extend(self, elements: Iterable[el.Element]) -> None:
        """Adds many, faster than `add`. Their names must be new, and what they name must exist."""
        listed = {}
        for element in elements:
            if problem := defect(element, balanced=self.balanced):
                raise InputError(f"{element.name}: {problem}")
            listed[_key(element.name)] = element
        self.elements.add_listed(listed)

    def put(self, element: el.Element) -> None:
        """Add `element`, or replace the one of its name."""
        problem = defect(element, balanced=self.balanced) or self._missing_reference(element)
        if problem:
            raise InputError(f"{element.name}: {problem}")
        self.elements[_key(element.name)] = element

    def set_label(self, name: str, label: str) -> None:
        """Only for a model that is being read. A label is one line of printable text."""
        if not label.isprintable():
            label = "".join(letter if letter.isprintable() else " " for letter in label)
        if text := label.strip():
            self.labels[name.lower()] = text

    def label_of(self, name: str) -> str:
        return self.labels.get(name.lower(), "")

    def label_field(self, name: str) -> dict[str, str]:
        """The label as a file holds it: not at all if there is none."""
        return {"label": label} if (label := self.label_of(name)) else {}

    def find(self, name: str) -> el.Element:
        try:
            return self.elements[name.strip().lower()]
        except KeyError:
            raise InputError(f"the network has no element {name}") from None

    def all_of(self, kind: type[_Kind]) -> list[_Kind]:
        return self.elements.all_of(kind)

    def switches(self) -> list[el.Line]:
        return [line for line in self.elements.all_of(el.Line, in_blocks=False) if line.switch]

    def voltage_holders(self) -> list[el.Injection]:
        """The generators that hold a voltage in a power flow."""
        injections = self.elements.all_of(el.Injection, in_blocks=False)
        return [injection for injection in injections if injection.vm_set_pu is not None]

    def _missing_reference(self, element: el.Element) -> str | None:
        for bus in el.buses_of(element):
            if bus.lower() not in self.buses:
                return f"the network has no bus {bus}"
        if isinstance(element, el.Regulator):
            target = self.elements.get(element.transformer.lower())
            if not isinstance(target, el.Transformer):
                return f"the network has no transformer {element.transformer}"
            windings = range(1, len(target.windings) + 1)
            if element.winding not in windings or element.tap_winding not in windings:
                return f"{target.name} has no such winding"
            if not 1 <= element.coil <= len(target.windings[0].coils):
                return f"{target.name} has no phase {element.coil}"
        return None
