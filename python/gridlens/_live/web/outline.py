"""What the page needs of a network: where its buses are, what joins them, and what draws power."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from gridlens._arrays import Flags, Floats, Ints
from gridlens._live.web.records import records
from gridlens._network.circuit import Circuit
from gridlens._report.graph_layout import bus_places, graph_of


def outline(circuit: Circuit) -> dict[str, Any]:
    """Switches are as the network's file has them. A bus is referred to by its place in `buses`."""
    load_phases, names = circuit.load_phases, circuit.bus_names
    element, first, second, closed = _branches(circuit)
    whole = graph_of(len(names), first, second)
    points, _ = bus_places(circuit, whole)
    supplies = load_phases.source_voltage != 0
    roots = np.unique(load_phases.bus[supplies])
    steps, upstream = _paths(graph_of(len(names), first[closed], second[closed]), roots)
    # A bus behind an open switch may be fed later, and needs a place in the profile then.
    steps, upstream = np.where(np.isinf(steps), _paths(whole, roots), (steps, upstream))
    upstream = np.where(upstream < 0, np.arange(len(names)), upstream).astype(int)
    buses = zip(
        *(c.tolist() for c in (names, points.real, points.imag, steps, upstream)), strict=True
    )
    spans = zip(
        *(c.tolist() for c in (first, second, closed, circuit.element_names[element])), strict=True
    )
    return {
        "buses": records("bus, x, y, steps, upstream", buses),
        "branches": records("first, second, closed, element", spans),
        "sources": circuit.element_names[np.unique(load_phases.element[supplies])].tolist(),
        "loads": circuit.element_names[np.unique(load_phases.element[~supplies])].tolist(),
    }


def _branches(circuit: Circuit) -> tuple[Ints, Ints, Ints, Flags]:
    """An element, its first bus with each of its others, and whether it is closed at both."""
    stamps = circuit.stamps
    terminals = np.array([stamps.terminal_element, stamps.terminal_bus])
    (element, bus), terminal = np.unique(terminals, axis=1, return_inverse=True)
    closed = np.bincount(terminal.ravel(), stamps.terminal_closed) > 0
    first = np.searchsorted(element, element)
    other = bus != bus[first]
    return element[other], bus[first][other], bus[other], (closed & closed[first])[other]


def _paths(graph: csr_array, roots: Ints) -> tuple[Floats, Ints]:
    steps, before, _ = dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)
    return steps, before
