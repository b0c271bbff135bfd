"""From sequence values to matrices over the conductors: one if balanced, and otherwise three."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Names, by_row
from gridlens._io.formats.components import ratings
from gridlens._network import elements as el
from gridlens._network.connections import PHASE_NODES

_COSINES = 1.5 * np.eye(3) - 0.5
_SINES = 0.75**0.5 * np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])


def nodes_of(balanced: bool) -> el.Nodes:
    return (1,) if balanced else PHASE_NODES


def matrices(sequences: Sequence[Complexes]) -> Complexes:
    """Two more axes, for the positive sequence alone, or for the positive, negative and zero."""
    positive, *others = (np.asarray(each, dtype=complex)[..., None, None] for each in sequences)
    if not others:
        return positive
    negative, zero = others
    even, odd = (positive + negative) * _COSINES, 1j * (positive - negative) * _SINES
    return np.asarray((zero + even + odd) / 3)


def flat_matrices(sequences: Sequence[Complexes]) -> Complexes:
    square = matrices(sequences)
    return square.reshape(-1, square.shape[-1] ** 2)


def pi_matrices(z: Complexes, y: Complexes) -> Complexes:
    """Two-port admittances, from the series impedance that each end sees and its shunt."""
    return np.asarray((2 * np.eye(2) - 1) / z[:, :, None] + np.eye(2) * y[:, :, None], complex)


def two_ports(
    names: Names, bus: Names, closed: Flags, amperes: Floats, sequences: Sequence[Complexes]
) -> Iterator[el.Admittance]:
    """Branches from a 2 by 2 matrix in siemens for each sequence."""
    nodes = nodes_of(len(sequences) == 1)
    y = matrices(sequences).transpose(0, 1, 3, 2, 4).reshape(-1, 4 * len(nodes) ** 2)
    for name, siemens, *ends in by_row(names, y, bus, closed, ratings(amperes)):
        on = any(ends[1])
        terminals = tuple(
            el.Terminal(at, nodes, nodes if on and not joined else (), rating)
            for at, joined, rating in zip(*ends, strict=True)
        )
        yield el.Admittance(name, terminals, tuple(siemens), on)


def in_siemens(per_unit: Complexes, mva: Floats, kv: Floats | Complexes) -> Complexes:
    """Two-port admittances on `mva` and each end's `kv`, whose angle is a phase shift."""
    return np.asarray(per_unit * mva[:, None, None] / (kv.conj()[:, :, None] * kv[:, None, :]))
