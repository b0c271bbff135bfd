"""Work spread over the cores, for code that releases the interpreter's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")

_STRIDE = 2**16
_MOST_THREADS = 8  # NumPy and pandas hold the lock too often for more to help


def usable_cores() -> int:
    cores = getattr(os, "sched_getaffinity", None)
    return len(cores(0)) if cores else os.cpu_count() or 1


def gathered(columns: Sequence[NDArray[Any]], places: NDArray[np.integer]) -> list[NDArray[Any]]:
    """`column[places]` for each, several times quicker where there are millions of places."""
    found = [np.empty(len(places), column.dtype) for column in columns]

    def fill(start: int) -> None:
        at = places[start : start + _STRIDE].astype(np.intp)
        for column, whole in zip(columns, found, strict=True):
            column.take(at, out=whole[start : start + _STRIDE], mode="clip")

    list(mapped(fill, range(0, len(places), _STRIDE)))
    return found


def mapped(function: Callable[[_Item], _Answer], items: Sequence[_Item]) -> Iterator[_Answer]:
    """As `map`, in order. What has not begun is dropped if the caller stops early."""
    if len(items) < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS)) as pool:
        yield from pool.map(function, items)
