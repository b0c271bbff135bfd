"""Array types, index arithmetic for ragged arrays stored flat, and small numerical helpers."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Flags = NDArray[np.bool_]
Names = NDArray[np.object_]

_Columns = TypeVar("_Columns")


def by_row(*columns: NDArray[Any]) -> Iterator[tuple[Any, ...]]:
    """Iterate over the columns' rows as plain Python values, which the records need."""
    return zip(*(column.tolist() for column in columns), strict=True)


def concatenated(parts: Sequence[_Columns]) -> _Columns:
    """Of one or more dataclasses whose fields are all arrays."""
    if len(parts) == 1:
        return parts[0]
    columns = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*map(np.concatenate, columns))


def flags_at(count: int, places: Ints | Flags) -> Flags:
    """So many flags, which are set at these places."""
    flags = np.zeros(count, dtype=bool)
    flags[places] = True
    return flags


def ranks(flags: Flags) -> Ints:
    """For each flag that is set, how many before it are."""
    return np.cumsum(flags) - 1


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
    ends = first.astype(np.int32), second.astype(np.int32)
    graph = coo_array((np.ones(len(first)), ends), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def matches(keys: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, j) with wanted[i] == keys[j], ordered by i. Keys must be dense."""
    order = np.argsort(keys, kind="stable")
    low = min(keys.min(initial=0), wanted.min(initial=0))
    start = offsets(np.bincount(keys - low, minlength=wanted.max(initial=0) - low + 1))
    first = start[wanted - low]
    asker, place = spread(start[wanted - low + 1] - first)
    return asker, order[first[asker] + place]
