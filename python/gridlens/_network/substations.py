"""Buses expanded into the sections and switches of a substation."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Literal

from gridlens._errors import InputError
from gridlens._network import arguments as arg
from gridlens._network import elements as el
from gridlens._network.connections import find_bus
from gridlens._network.model import Model
from gridlens._network.network import Network, circuit_of, network_of

Layout = Literal["ring", "double_bus", "breaker_and_a_half"]
_Switches = Iterator[tuple[str, str, bool]]  # from, to, and whether closed


def _ring(bays: list[str], _a: str, _b: str) -> _Switches:
    if len(bays) > 1:
        yield from ((bay, bays[(k + 1) % len(bays)], True) for k, bay in enumerate(bays))


def _double_bus(bays: list[str], a: str, b: str) -> _Switches:
    for k, bay in enumerate(bays):
        yield a, bay, k % 2 == 0
        yield b, bay, k % 2 == 1
    yield a, b, True


def _breaker_and_a_half(bays: list[str], a: str, b: str) -> _Switches:
    for k in range(0, len(bays), 2):
        diameter = [a, *bays[k : k + 2], b]
        yield from ((start, end, True) for start, end in pairwise(diameter))


_LAYOUTS: dict[str, Callable[[list[str], str, str], _Switches]] = {
    "ring": _ring,
    "double_bus": _double_bus,
    "breaker_and_a_half": _breaker_and_a_half,
}


def expand_buses(
    network: Network, buses: arg.Name | Iterable[arg.Name], layout: Layout = "breaker_and_a_half"
) -> Network:
    """A copy of `network` in which each of `buses` is a substation, with switches of no impedance.

    Each branch and shunt gets a bay. The loads, generators and sources share the first, which keeps
    the bus's name, so a measurement table of `network` fits the copy too. At bus 12 the other bays
    are `12_2`, `12_3` and so on, the busbars `12_a` and `12_b`, and the switches `line.12_d1` on.
    """
    circuit = circuit_of(network)
    wire = _LAYOUTS[arg.choice(layout, "layout", _LAYOUTS)]
    model = circuit.model.copy()
    listed = buses if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    occupants = _occupants(model, [find_bus(model, name).name.lower() for name in listed])
    conductors: dict[str, list[int]] = {key: [] for key in occupants}
    for name, node in zip(circuit.bus_names[circuit.node_bus], circuit.node_conductor, strict=True):
        conductors.get(name.lower(), []).append(int(node))
    for key, groups in occupants.items():
        bus, nodes = model.buses[key], tuple(conductors[key])
        if not groups:
            raise InputError(f"nothing is connected to bus {bus.name}, so it has no bays")
        bays = [bus.name, *(f"{bus.name}_{k + 1}" for k in range(1, len(groups)))]
        busbars = [f"{bus.name}_a", f"{bus.name}_b"]
        with arg.naming(f"cannot expand bus {bus.name}"):
            for name in bays[1:] + ([] if wire is _ring else busbars):
                model.add_bus(replace(bus, name=name))
            for bay, (occupant,) in zip(bays[1:], groups[1:], strict=True):
                model.put(_moved(model.elements[occupant], key, bay))
            for k, (start, end, closed) in enumerate(wire(bays, *busbars), 1):
                name, ideal = f"line.{bus.name}_d{k}", (0j,) * len(nodes) ** 2
                model.add(
                    el.Line(name, start, end, nodes, nodes, ideal, switch=True, in_service=closed)
                )
    return network_of(model)


def _occupants(model: Model, keys: list[str]) -> dict[str, list[list[str]]]:
    """For each of these buses, the elements of each bay."""
    injections: dict[str, list[str]] = {key: [] for key in keys}
    bays: dict[str, list[list[str]]] = {key: [] for key in keys}
    for name, element in model.elements.items():
        for key in bays.keys() & {bus.lower() for bus in el.buses_of(element)}:
            if isinstance(element, el.Injection | el.Source):
                injections[key].append(name)
            elif not isinstance(element, el.Regulator):
                bays[key].append([name])
    return {
        key: [shared, *bays[key]] if shared else bays[key] for key, shared in injections.items()
    }


def _moved(element: el.Element, key: str, bay: str) -> el.Element:
    def at(bus: str) -> str:
        return bay if bus.lower() == key else bus

    if isinstance(element, el.Line | el.PiBranch):
        return replace(element, from_bus=at(element.from_bus), to_bus=at(element.to_bus))
    if isinstance(element, el.Transformer):
        windings = tuple(replace(winding, bus=at(winding.bus)) for winding in element.windings)
        return replace(element, windings=windings)
    if isinstance(element, el.Admittance):
        terminals = tuple(replace(each, bus=at(each.bus)) for each in element.terminals)
        return replace(element, terminals=terminals)
    assert isinstance(element, el.Shunt)
    return replace(element, bus=bay)
