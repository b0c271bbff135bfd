"""The small sets of closed switches that would split a substation if they were open."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from math import comb
from operator import xor

_LARGEST = 4
_MOST_COMBINATIONS = 20_000


class NodeGroup:
    """A connected graph of sections, with a switch for each edge.

    Each edge is labelled with the independent loops through it, a bit for each. A cut crosses every
    loop an even number of times, so cuts are the sets of edges whose labels cancel.
    """

    def __init__(self, edges: Sequence[Sequence[int]]) -> None:
        self._edges = edges
        adjacent = defaultdict(list)
        for edge, (first, second) in enumerate(edges):
            adjacent[first].append((edge, second))
            adjacent[second].append((edge, first))
        queue = [edges[0][0]]
        self._path = {queue[0]: 0}  # by section, a bit for each edge between it and the root
        tree = []
        for section in queue:
            for edge, other in adjacent[section]:
                if other not in self._path:
                    self._path[other] = self._path[section] | 1 << edge
                    queue.append(other)
                    tree.append((edge, section, other))
        self._labels = [1 << edge for edge in range(len(edges))]
        leaving: dict[int, int] = defaultdict(int)
        for edge in set(range(len(edges))).difference(edge for edge, _, _ in tree):
            for section in edges[edge]:
                leaving[section] ^= 1 << edge
        for edge, parent, child in reversed(tree):
            self._labels[edge] = leaving[child]
            leaving[parent] ^= leaving[child]

    def in_loops(self) -> list[int]:
        return [edge for edge, label in enumerate(self._labels) if label]

    def cuts(self) -> Iterator[tuple[int, ...]]:
        """The minimal cuts of two to four edges; in a large group, only the smaller ones."""
        edges, labels = self.in_loops(), self._labels
        labelled = defaultdict(list)
        for edge in edges:
            labelled[labels[edge]].append(edge)
        for size in range(1, _LARGEST):
            if comb(len(edges), size) > _MOST_COMBINATIONS:
                return
            for some in combinations(edges, size):
                own = [labels[edge] for edge in some]
                wanted = reduce(xor, own)
                if size == 1 or len({*own, wanted}) > size:
                    yield from ((*some, last) for last in labelled[wanted] if last > some[-1])

    def directions(self, cut: Sequence[int]) -> list[int]:
        """1 for each edge that runs out of the root's side of the cut, and -1 for the others."""
        mask = sum(1 << edge for edge in cut)
        return [-1 if (self._path[self._edges[e][0]] & mask).bit_count() % 2 else 1 for e in cut]
