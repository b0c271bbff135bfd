"""The engine's primitive admittance matrices, and the records that hold one as it is."""

import math

import numpy as np

from gridlens._arrays import Complexes, Flags
from gridlens._errors import InputError
from gridlens._io.formats.opendss.engine import Properties
from gridlens._io.formats.opendss.ratings import normal_amps
from gridlens._io.formats.opendss.terminals import open_nodes, terminal_conductors
from gridlens._network import elements as el
from gridlens._network.phases import GROUND


def unpacked(buffers: list[bytes], owners: list[Properties]) -> Complexes:
    """A stack of matrices of one size."""
    values = np.frombuffer(b"".join(buffers), dtype=complex).reshape(len(buffers), -1)
    for k in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        raise InputError(f"{owners[k]['name']}: its impedance is zero or not a number")
    size = math.isqrt(values.shape[1])
    return values.reshape(-1, size, size).mT  # the engine stores columns


def yprim(props: Properties) -> Complexes:
    return np.asarray(unpacked([props["yprim"]], [props])[0])


def are_symmetric(matrices: Complexes) -> Flags:
    skew, scale = (np.abs(m).max(axis=(-2, -1)) for m in (matrices - matrices.mT, matrices))
    return np.asarray(skew <= 1e-8 * scale)


def inverses(matrices: Complexes, owners: list[Properties]) -> Complexes:
    for k in np.flatnonzero(np.linalg.slogdet(matrices).sign == 0):
        raise InputError(f"{owners[k]['name']}: its impedance is infinite")
    return np.linalg.inv(matrices).astype(complex)


def flat(matrices: Complexes, *, symmetric: bool = True) -> list[el.Matrix]:
    """Flatten each matrix for its record. Of `symmetric` ones, remove what rounding left."""
    tidy = (matrices + matrices.mT) / 2 if symmetric else matrices
    return list(map(tuple, tidy.reshape(-1, matrices.shape[-1] ** 2).tolist()))


def flat_one(matrix: Complexes) -> el.Matrix:
    """The same for one that may or may not be symmetric."""
    return flat(matrix, symmetric=bool(are_symmetric(matrix)))[0]


def admittance(
    props: Properties,
    y: Complexes | None = None,
    conductors: list[tuple[int, int]] | None = None,
    ratings_a: list[float] | None = None,
) -> el.Admittance:
    """The element by its Yprim, or by `y`. Ground has no row, and a terminal has one for a node.

    `conductors` is the terminal and node of each row of the matrix, by default the engine's own.
    """
    buses, conductors = props["buses"], conductors or terminal_conductors(props)
    count = max((at + 1 for at, node in conductors if node != GROUND), default=1)
    ratings_a = ratings_a or [normal_amps(props) or 0.0] * count
    terminals = []
    for k in range(count):
        own = tuple(dict.fromkeys(node for at, node in conductors if at == k and node != GROUND))
        rating = ratings_a[k] if ratings_a[k] > 0 else None
        bus = buses[k if own else 0]  # the engine's own may be only a name for ground
        terminals.append(el.Terminal(bus, own or (GROUND,), open_nodes(props, k), rating))
    rows = [(k, node) for k, terminal in enumerate(terminals) for node in terminal.nodes]
    meets = np.array([[row == each and row[1] != GROUND for each in conductors] for row in rows])
    merged = meets @ (yprim(props) if y is None else y) @ meets.T
    return el.Admittance(props["name"], tuple(terminals), flat_one(merged), props["enabled"])
