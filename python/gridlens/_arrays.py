"""Array types, index arithmetic for ragged arrays stored flat, and small numerical helpers."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
Names = NDArray[np.object_]


def offsets(sizes: ArrayLike) -> Ints:
    """Where each run starts, and last where the final one ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def spread(sizes: ArrayLike) -> tuple[Ints, Ints]:
    """For runs of these sizes laid end to end: each item's run, and its place in the run."""
    counts = np.asarray(sizes, dtype=np.int64)
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - offsets(counts)[run]


def grouped(group: Ints, count: int) -> list[Ints]:
    """The places in `group` of each number from 0 to below `count`."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.searchsorted(group[order], np.arange(count + 1)))[1:-1]


def group_starts(group: NDArray[np.number]) -> Flags:
    """Where each run of equal numbers starts. Each NaN is a run."""
    starts = np.ones(len(group), dtype=bool)
    starts[1:] = group[1:] != group[:-1]
    return starts


def components(count: int, first: Ints, second: Ints) -> Ints:
    """The connected component of each of `count` vertices, given the two ends of each edge."""
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def matches(keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, j) with wanted[i] == keys[j], ordered by i. Keys must be dense."""
    order = np.argsort(keys, kind="stable")
    low = min(keys.min(initial=0), wanted.min(initial=0))
    start = offsets(np.bincount(keys - low, minlength=wanted.max(initial=0) - low + 1))
    first = start[wanted - low]
    asker, place = spread(start[wanted - low + 1] - first)
    return asker, order[first[asker] + place]
