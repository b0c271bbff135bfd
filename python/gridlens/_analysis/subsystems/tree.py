"""A radial network as a tree of buses and the spans that join them."""

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from gridlens._arrays import Ints, components
from gridlens._errors import InputError
from gridlens._network.circuit import NO_NODE, Circuit


class Tree:
    """Vertices are the buses, then the spans, and last a root above every source.

    A span is all that conducts between the same buses, such as the units of a regulator bank.
    """

    def __init__(self, circuit: Circuit) -> None:
        stamps, loads = circuit.stamps, circuit.load_phases
        self._circuit, self._buses = circuit, len(circuit.bus_names)
        node = circuit.terminal_bus_node
        self.live_terminals: Ints = np.flatnonzero(
            stamps.terminal_closed & (node != NO_NODE) & circuit.live[node]
        )
        element = stamps.terminal_element[self.live_terminals]
        bus = stamps.terminal_bus[self.live_terminals]
        touches = pd.DataFrame({"element": element, "bus": bus}).drop_duplicates()
        joins = touches[touches["element"].duplicated(keep=False)].sort_values(["element", "bus"])
        joins = joins.assign(place=joins.groupby("element").cumcount())
        joined = joins.pivot(index="element", columns="place", values="bus").fillna(-1)
        spans, span = np.unique(joined.to_numpy(np.int64), axis=0, return_inverse=True)

        self.root = self._buses + len(spans)
        self.vertex: Ints = np.full(len(circuit.model.elements), self.root)
        """Each element's span, or else the bus that it hangs on; the root if it is dead."""
        self.vertex[element] = bus
        self.vertex[loads.element] = loads.bus
        self.vertex[joined.index] = self._buses + span.ravel()
        self.sources: Ints = np.unique(loads.bus[circuit.live_sources])
        of, place = np.nonzero(spans >= 0)
        first = np.append(spans[of, place], self.sources)
        second = np.append(self._buses + of, np.full(len(self.sources), self.root))
        self.parent: Ints = self._grow(first, second)
        """Negative for the root and for a dead bus."""

    def _grow(self, first: Ints, second: Ints) -> Ints:
        graph = coo_array((np.ones(len(first)), (first, second)), shape=(self.root + 1,) * 2)
        parent = breadth_first_order(graph, self.root, directed=False)[1].astype(np.int64)
        spare = (parent[first] >= 0) & (parent[first] != second) & (parent[second] != first)
        if spare.any():
            edge = np.argmax(spare)
            closing = self._circuit.element_names[self.vertex == second[edge]][0]
            raise InputError(
                f"the network is not radial: {closing} closes a loop, or joins two sources, at bus "
                f"{self._circuit.bus_names[first[edge]]}"
            )
        return np.asarray(parent)

    def _spans_leaving(self) -> Ints:
        above = self.parent[self._buses : self.root]
        return np.bincount(above[above >= 0], minlength=self._buses)

    @property
    def junctions(self) -> Ints:
        return np.flatnonzero(self._spans_leaving() > 1)

    @property
    def leaves(self) -> Ints:
        return np.flatnonzero((self._spans_leaving() == 0) & (self.parent[: self._buses] >= 0))

    def split(self, cuts: Ints) -> tuple[Ints, Ints]:
        """Each vertex's subsystem, and the spans that leave `cuts`, each of which starts one.

        Subsystem 0 has the sources and all that is dead.
        """
        child = np.flatnonzero(np.arange(self.root + 1) != self.root)
        above = np.where(self.parent[child] < 0, self.root, self.parent[child])
        is_cut = np.isin(above, cuts)
        label = components(self.root + 1, child[~is_cut], above[~is_cut])
        heads = child[is_cut]
        number = np.zeros(len(heads) + 1, dtype=np.int64)
        number[label[heads]] = 1 + np.arange(len(heads))
        return number[label], heads
