"""Bonds: low impedances between the conductors of one bus.

A record gives one as a shunt's nodal admittances, in which a near-ideal bond would swamp all else
at its nodes. As a series branch its current can be an unknown, and it carries the supply.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._network import elements as el

LEAST_SIEMENS = 1.0  # of a bond
_ROUNDING = 1e-14  # of a matrix's largest entry


@dataclass(frozen=True)
class Bonds:
    """A shunt's matrix as `incidence' inv(ohm) incidence + siemens`."""

    incidence: Floats  # a row for each bond, and a column for each node
    ohm: Complexes
    siemens: Complexes


@lru_cache(maxsize=256)  # the bonds at a feeder's poles are all alike
def find_bonds(steps: tuple[el.Matrix, ...], closed: tuple[bool, ...], nodes: int) -> Bonds:
    """Of a shunt's closed steps. An admittance to ground loses no digits, and stays a shunt."""
    matrix = np.array(steps, dtype=complex)[list(closed)].sum(axis=0).reshape(nodes, nodes)
    pivots = _large_pivots(matrix)
    block = matrix[np.ix_(pivots, pivots)]
    incidence = np.rint(np.linalg.solve(block, matrix[pivots]).real)
    joins = (np.count_nonzero(incidence, axis=1) == 2) & (incidence.sum(axis=1) == 0)
    incidence, block = incidence[joins], block[joins][:, joins]
    rest = matrix - incidence.T @ block @ incidence
    rest[np.abs(rest) < _ROUNDING * np.abs(matrix).max()] = 0
    return Bonds(incidence, np.linalg.inv(block), rest)


def _large_pivots(matrix: Complexes) -> list[int]:
    """Eliminates nodes, the largest admittance first, until none is a bond's. A capacitor's never
    is, however large, so that its steps can be estimated.
    """
    pivots: list[int] = []
    least = max(LEAST_SIEMENS, _ROUNDING * np.abs(matrix).max())
    for _ in range(len(matrix)):
        own = matrix.diagonal()
        sizes = np.where(own.imag > np.abs(own.real), 0, np.abs(own))
        if sizes[k := int(sizes.argmax())] <= least:
            break
        pivots.append(k)
        matrix = matrix - np.outer(matrix[k], matrix[k] / own[k])
    return pivots
