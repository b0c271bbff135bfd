"""Places for the vertices of a graph: filled in around known ones, or laid out from nothing."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spsolve

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._network.circuit import Circuit

_PIVOTS = 60
_SWEEPS = 60
_GAP = 3.0  # between separate pieces, in edges
_MOST_NEIGHBOURS = 12  # pairs through a vertex with more would be too many


def graph_of(count: int, first: Ints, second: Ints) -> csr_array:
    """The symmetric adjacency matrix, with a 1 for each edge."""
    edges = np.append(first, second), np.append(second, first)
    return (csr_array((np.ones(2 * len(first)), edges), shape=(count, count)) > 0).astype(float)


def bus_places(circuit: Circuit, graph: csr_array) -> tuple[Complexes, bool]:
    """The buses' own coordinates if at least half have them, or else a layout; and which it is."""
    pairs = np.array([(bus.x, bus.y) for bus in circuit.model.buses.values()], dtype=float)
    given = pairs.ravel().view(complex)
    given = np.where(np.isfinite(given), given, np.nan)
    known = given[~np.isnan(given)]
    if 2 * len(known) < len(given) or len(np.unique(known)) < 2:
        return laid_out(graph), False
    # In a unit that is a power of two, no sum overflows and no given place is rounded.
    unit = np.ldexp(1.0, np.frexp(np.abs(known.view(float)).max())[1] - 1)
    return filled_in(graph, given / unit) * unit, True


def filled_in(graph: csr_array, points: Complexes) -> Complexes:
    """Put each vertex that is NaN at the mean of its neighbours, if it is joined to a known one."""
    known, piece = ~np.isnan(points), connected_components(graph, directed=False)[1]
    free = np.flatnonzero(~known & np.isin(piece, piece[known]))
    filled = points.copy()
    if len(free):
        laplacian = (diags_array(graph.sum(axis=1)) - graph).tocsr()[free][:, free]
        filled[free] = spsolve(laplacian.astype(complex), graph[free] @ np.where(known, points, 0))
    return filled


def laid_out(graph: csr_array) -> Complexes:
    """Points whose distances follow those in the graph, wider than they are high.

    This is stress majorization on a sparse set of pairs: each vertex with those up to two edges
    away, and with a few pivots that stand for the rest. It starts from the pivots' principal axes.
    """
    count = graph.shape[0]
    if count < 3:
        return np.arange(count, dtype=complex)
    roots = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    pivots, distances = _pivots(graph + _GAP * graph_of(count, roots[1:], 0 * roots[1:]))
    squares = distances**2 - (distances**2).mean(axis=0)
    points = _flattened(squares - squares.mean(axis=1, keepdims=True))
    points *= distances.sum() / np.abs(points[:, None] - points[pivots]).sum()
    points += np.random.default_rng(0).normal(0, 0.1, 2 * count).view(complex)  # splits ties

    through = graph @ diags_array(1.0 * (graph.sum(axis=1) <= _MOST_NEIGHBOURS)) @ graph
    near = (graph + ((through > 0) > (graph + eye_array(count) > 0)) * 2.0).tocoo()
    share = np.bincount(distances.argmin(axis=1), minlength=len(pivots)) / 2
    far_weight = np.where(distances > 2, share / np.maximum(distances, 1) ** 2, 0)
    gather = csr_array((near.data**-2, (near.row, np.arange(near.nnz))), shape=(count, near.nnz))
    weight = far_weight.sum(axis=1) + gather.sum(axis=1)
    for _ in range(_SWEEPS):
        pull = gather @ _correction(points[near.row] - points[near.col], near.data)
        pull += (far_weight * _correction(points[:, None] - points[pivots], distances)).sum(axis=1)
        points += 0.8 * pull / weight  # a whole step can swing two neighbours past each other
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))
    return -points if points[0].real > 0 else points


def _pivots(graph: csr_array) -> tuple[Ints, Floats]:
    """Pivots, each the farthest from those before it, and every vertex's distance from each."""
    pivots = np.zeros(min(_PIVOTS, graph.shape[0]), dtype=np.int64)
    distances = np.empty((graph.shape[0], len(pivots)))
    nearest = np.full(graph.shape[0], np.inf)
    for k in range(len(pivots)):
        pivots[k] = nearest.argmax()
        distances[:, k] = dijkstra(graph, indices=pivots[k])
        nearest = np.minimum(nearest, distances[:, k])
    return pivots, distances


def _flattened(rows: Floats) -> Complexes:
    axes = np.linalg.eigh(rows.T @ rows)[1]
    return np.asarray(rows @ axes[:, -1] + 1j * (rows @ axes[:, -2]))


def _correction(apart: Complexes, wanted: Floats) -> Complexes:
    """The move that would put a point at the wanted distance from another."""
    return np.asarray(apart * (wanted / np.maximum(np.abs(apart), 1e-9) - 1))
