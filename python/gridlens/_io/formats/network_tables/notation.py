"""How phases, lists and matrices are written in a cell."""

import math
import re
from collections.abc import Sequence
from functools import cache, lru_cache
from itertools import product

from gridlens._errors import InputError
from gridlens._io.problems import quoted
from gridlens._network import connections
from gridlens._network import elements as el
from gridlens._network.model import Model

Grid = list[list[float]]  # a cell's numbers: rows apart by |, and those of a row by spaces
Cell = str | float

_LETTERS = "gabcn"
_NODE = re.compile(r"[gabcn]|\[[0-9]{1,3}\]")
_RUN_TOGETHER = re.compile(r"[-+]?([1-9]\d{0,2})([ ,.])[1-9]\d*(\2[1-9]\d*)*([.,]\d*)?")


def split(cell: Cell) -> list[list[Cell]]:
    """Split a cell into rows of numbers. With no |, it is one number and may contain spaces."""
    if isinstance(cell, str) and "|" in cell:
        return [list(row.split()) for row in cell.split("|")]
    return [[cell]]


def may_be_list(cell: Cell, number: float, conductors: int) -> bool:
    """Whether a cell that reads as one number with thousands marks may as well be several."""
    found = _RUN_TOGETHER.fullmatch(str(cell)) if isinstance(cell, str) else None
    if found is None or abs(number) < 1000 * int(found[1]):  # its only mark is the decimal one
        return False
    # Nothing in these columns is as large as ten million.
    return str(cell).count(found[2]) + 1 == conductors or abs(number) >= 1e7


@lru_cache(maxsize=1024)
def read_nodes(text: str) -> el.Nodes:
    if _NODE.sub("", text.lower()).strip(" ,-"):
        raise InputError(f"{quoted(text)} is not a list of phases: expected letters of a, b, c, n")
    found = _NODE.findall(text.lower())
    return tuple(_LETTERS.index(node) if node in _LETTERS else int(node[1:-1]) for node in found)


def nodes_text(nodes: el.Nodes) -> str:
    return "".join(_LETTERS[node] if 0 <= node < len(_LETTERS) else f"[{node}]" for node in nodes)


@lru_cache(maxsize=1024)
def read_pairs(nodes: el.Nodes | None, connection: str, balanced: bool) -> el.Pairs:
    if connection == "pairs":
        if not nodes or len(nodes) % 2:
            raise InputError("pairs need two ends each, as in 'ab cg'", column="phases")
        return tuple(zip(nodes[::2], nodes[1::2], strict=True))
    phases = None if nodes is None else ".".join(map(str, nodes))
    return connections.node_pairs(Model("", balanced, 1, 1), phases, connection)


@cache
def pairs_text(pairs: el.Pairs, balanced: bool) -> tuple[str, str]:
    """The phases and the connection that give these load phases or coils."""
    starts = tuple(start for start, _ in pairs)
    choices = [None] if balanced else [starts, (*starts, pairs[0][1])]
    for nodes, connection in product(choices, ("wye", "delta")):
        try:
            if read_pairs(nodes, connection, balanced) == pairs:
                return nodes_text(nodes or ()), connection
        except InputError:
            continue
    return " ".join(map(nodes_text, pairs)), "pairs"


def read_list(grid: Grid, count: int, column: str, part: str) -> list[float]:
    if len(grid) != count or any(len(row) != 1 for row in grid):
        problem = f"expected a number for each {part}, {count} in all, with | between them"
        raise InputError(problem, column=column)
    return [row[0] for row in grid]


def list_cell(numbers: Sequence[float]) -> Cell:
    return float(numbers[0]) if len(numbers) == 1 else " | ".join(map(_number, numbers))


def read_matrix(grid: Grid | None, size: int, column: str) -> list[float]:
    """Read a matrix given as one diagonal value, its diagonal, its lower triangle or in full."""
    grid = grid or [[0.0]]
    lengths, places = list(map(len, grid)), list(product(range(size), repeat=2))
    if lengths in ([1], [1] * size):
        return [grid[i % len(grid)][0] if i == j else 0.0 for i, j in places]
    if lengths == list(range(1, size + 1)):
        return [grid[max(i, j)][min(i, j)] for i, j in places]
    if lengths == [size] * size:
        return [grid[i][j] for i, j in places]
    problem = f"expected one number, or {size} rows with | between them, as in '0.3 | 0.1 0.3'"
    raise InputError(problem, column=column)


def matrix_cell(flat: Sequence[float]) -> Cell:
    """The shortest form that reads back the same."""
    size = math.isqrt(len(flat))
    rows = [list(flat[k * size : (k + 1) * size]) for k in range(size)]
    diagonal = [[row[k]] for k, row in enumerate(rows)]
    for grid in (diagonal[:1], diagonal, [row[: k + 1] for k, row in enumerate(rows)], rows):
        if read_matrix(grid, size, "") == list(flat):
            break
    if len(grid) == 1:
        return float(grid[0][0])
    return grid_cell(grid)


def grid_cell(grid: Sequence[Sequence[float]]) -> str:
    return " | ".join(" ".join(map(_number, row)) for row in grid)


def _number(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")
