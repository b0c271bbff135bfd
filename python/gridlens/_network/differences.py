"""What the corrections of `edits` changed between two models of one network."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from gridlens._network import elements as el
from gridlens._network.model import Model


@dataclass(frozen=True)
class Difference:
    old: el.Element
    new: el.Element

    @property
    def impedance_factor(self) -> float:
        """By which a line or per-unit branch was lengthened, and 1 if it was not."""
        old, new = _size(self.old), _size(self.new)
        return new / old if old else 1.0

    def taps(self) -> Iterator[tuple[int, el.CoilSet, el.CoilSet]]:
        """Each winding whose tap differs: its number from 1, and its old and new record."""
        if isinstance(self.old, el.Transformer) and isinstance(self.new, el.Transformer):
            pairs = enumerate(zip(self.old.windings, self.new.windings, strict=True), 1)
            yield from ((number, old, new) for number, (old, new) in pairs if old.tap != new.tap)

    def terminals(self) -> Iterator[tuple[int, el.Nodes, el.Nodes]]:
        """Each terminal on other nodes: its number from 1, and its old and new nodes."""
        pairs = enumerate(zip(_terminal_nodes(self.old), _terminal_nodes(self.new), strict=True), 1)
        return ((number, old, new) for number, (old, new) in pairs if old != new)


def differences(recorded: Model, corrected: Model) -> Iterator[Difference]:
    for key, old in recorded.elements.items():
        if old != corrected.elements[key]:
            yield Difference(old, corrected.elements[key])


def _size(element: el.Element) -> float:
    """A number in proportion to the element's length, even if it lacks impedance or admittance."""
    if isinstance(element, el.Line):
        return math.fsum(map(abs, element.z_ohm + element.y_siemens))
    return abs(element.z_pu) + abs(element.y_pu) if isinstance(element, el.PiBranch) else 0.0


def _terminal_nodes(element: el.Element) -> list[el.Nodes]:
    if isinstance(element, el.Line):
        return [element.from_nodes, element.to_nodes]
    if isinstance(element, el.Transformer):
        return [_conductors(winding.coils) for winding in element.windings]
    return [_conductors(element.legs)] if isinstance(element, el.Injection) else []


def _conductors(pairs: el.Pairs) -> el.Nodes:
    """Where each coil or load phase starts, then the node of their return, if it is another."""
    starts, ends = zip(*pairs, strict=True)
    return tuple(dict.fromkeys(starts + ends))
