"""The kinds of record that a large network has many of, as columns. The fields are the records'."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, Names, by_row
from gridlens._network import elements as el
from gridlens._network.records import Block


@dataclass(frozen=True, eq=False)
class BusBlock(Block[el.Bus]):
    kind = el.Bus
    base_kv: Floats

    def _records(self) -> Iterator[el.Bus]:
        return map(el.Bus, self.names, self.base_kv.tolist())


@dataclass(frozen=True, eq=False)
class LineBlock(Block[el.Element]):
    """Lines with the same conductors at both ends, none of them a switch."""

    kind = el.Line
    buses: BusBlock  # the model's first
    ends: Ints  # these two have a column for each end
    closed: Flags
    nodes: el.Nodes
    z_ohm: Complexes  # these two have a flat, symmetric matrix in each row
    y_siemens: Complexes
    rating_a: Floats  # NaN where there is none

    def _records(self) -> Iterator[el.Line]:
        bus = _objects(self.buses.names)[self.ends]
        numbers = self.z_ohm, self.y_siemens, self.rating_a
        return line_records(_objects(self.names), bus, self.closed, *numbers, self.nodes)


@dataclass(frozen=True, eq=False)
class InjectionBlock(Block[el.Element]):
    """Loads or generators with the same phases, at their buses' base voltage. None holds one."""

    kind = el.Injection
    buses: BusBlock  # the model's first
    bus: Ints
    legs: el.Pairs
    kva: Complexes  # a column for each leg
    laws: tuple[el.VoltageLaw, ...]
    law: Ints  # a place in `laws`
    in_service: Flags

    def _records(self) -> Iterator[el.Injection]:
        bus = _objects(self.buses.names)[self.bus]
        columns = _objects(self.names), bus, self.kva, self.law, self.in_service
        for name, at, rated, law, used in by_row(*columns):
            yield el.Injection(
                name, at, self.legs, tuple(rated), law=self.laws[law], in_service=used
            )


def _objects(names: list[str]) -> Names:
    return np.array(names, dtype=object)


def _interned(cells: list[complex]) -> el.Matrix:
    """Equal cells become one object, which halves the size of a three-phase line's record."""
    distinct: dict[complex, complex] = {}
    return tuple(map(distinct.setdefault, cells, cells))


def line_records(
    names: Names,
    bus: Names,
    closed: Flags,
    z: Complexes,
    y: Complexes,
    amperes: Floats,
    nodes: el.Nodes,
    *,
    switch: bool = False,
    cable_types: Names | str = "",
) -> Iterator[el.Line]:
    """`bus` and `closed` have a column for each end, and `z` and `y` a flat matrix in each row."""
    matrix = _interned if len(nodes) > 1 else tuple
    types = np.broadcast_to(cable_types, len(names))
    columns = names, *bus.T, *closed.T, z, y, amperes, types
    for name, start, end, near, far, ohms, siemens, rating, cable_type in by_row(*columns):
        yield el.Line(
            name,
            start,
            end,
            nodes,
            nodes,
            matrix(ohms),
            matrix(siemens) if any(siemens) else (),
            rating if 0 < rating < np.inf else None,
            switch,
            from_open=nodes if far and not near else (),
            to_open=nodes if near and not far else (),
            in_service=near or far,
            cable_type=cable_type,
        )
