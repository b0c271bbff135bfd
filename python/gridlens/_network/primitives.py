"""An element's primitive admittance matrix, split into series branches and what they leave.

Supply, observability and the flat start all follow series branches, so a matrix has to be given
its structure back: `Y = conj(N)' A N + rest`. The split is exact whichever N is found.
"""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, components

ROUNDING = 1e-13  # of a matrix's largest entry
_LEAST_PIVOT = 1e-5  # of the same: less is charging or leakage, and no path for a load's current
_LEAST_WEIGHT = 0.1  # of the largest in its row of N
_NEAR_ONE = 0.1  # a ratio of volts this near 1 or -1 is taken as that, and `rest` has the others


@dataclass(frozen=True)
class Series:
    """Coupled series branches. Each is driven by its own conductor, with weight 1, and others."""

    own: Ints
    weights: Complexes  # N: a row for each branch, and a column for each conductor
    admittance: Complexes  # A, which need not be symmetric


def split(y: Complexes, terminal: Ints, kv: Floats) -> tuple[list[Series], Complexes]:
    """`y` is in per unit. `terminal` and the base `kv` have an item for each conductor."""
    y = _without_rounding(y, y)
    group = components(len(y), *np.nonzero(y))
    found, rest = [], y
    for members in (group == k for k in range(group.max() + 1)):
        if len(hubs := np.unique(terminal[members])) < 2:
            continue
        own = y * np.outer(members, members)
        choices = [_series(own, terminal != hub, kv) for hub in hubs]
        best = min(choices, key=lambda each: (-len(each.own), np.count_nonzero(each.weights)))
        if len(best.own):
            found.append(best)
            rest = rest - best.weights.conj().T @ best.admittance @ best.weights
    return found, _without_rounding(rest, y)


def _without_rounding(values: Complexes, whole: Complexes) -> Complexes:
    return np.where(np.abs(values) > ROUNDING * np.abs(whole).max(), values, 0)


def _series(y: Complexes, allowed: Flags, kv: Floats) -> Series:
    """A branch for each allowed conductor whose voltage at no load follows from the others'."""
    own = _pivots(y, allowed)
    weights = np.linalg.solve(y[np.ix_(own, own)], y[own]).astype(complex)
    if is_symmetric(y):  # it shifts no phase but by its wiring
        weights = weights.real + 0j
    weights[:, own] = 0
    sizes = np.array([np.abs(weights), np.abs(weights) / kv])  # in per unit, and in volts
    least = np.maximum(_LEAST_WEIGHT * sizes.max(axis=2, keepdims=True), ROUNDING)
    weights[(sizes < least).all(axis=0)] = 0
    driven = weights.any(axis=1)
    own, weights = own[driven], weights[driven]
    plain = np.sign(weights.real) * kv / kv[own, None]
    weights = np.where(np.abs(weights - plain) < _NEAR_ONE * np.abs(plain), plain, weights)
    # The branches carry all they can of the coupling, and leave each terminal its own shunts.
    block = y[np.ix_(own, own)]
    admittance = block + (y[own] - block @ weights) @ np.linalg.pinv(weights, _LEAST_WEIGHT**2)
    if len(own) and np.linalg.cond(admittance) > _LEAST_PIVOT**-2:
        admittance = block
    weights[np.arange(len(own)), own] = 1
    return Series(own, weights, admittance)


def _pivots(y: Complexes, allowed: Flags) -> Ints:
    """Eliminates allowed conductors, the largest admittance first, until only leakage is left."""
    pivots: list[int] = []
    least = _LEAST_PIVOT * np.abs(y).max()
    while (sizes := np.abs(y.diagonal()) * allowed).max() > least:
        k = int(np.argmax(sizes > 0.99 * sizes.max()))  # of equals the first, despite rounding
        pivots.append(k)
        y = y - np.outer(y[:, k], y[k] / y[k, k])
    return np.array(sorted(pivots), dtype=np.int64)


def eliminated(y: Complexes, gone: Flags) -> Complexes:
    """The matrix, or each of a stack, once no current enters some conductors. Theirs are zeros."""
    inverse = np.linalg.pinv(y[..., gone, :][..., gone], ROUNDING)
    reduced: Complexes = y - y[..., gone] @ inverse @ y[..., gone, :]
    return _without_rounding(reduced, y) * np.outer(~gone, ~gone)


def is_symmetric(matrix: Complexes) -> bool:
    return bool(np.abs(matrix - matrix.T).max() <= 1e3 * ROUNDING * np.abs(matrix).max())


def symmetric_branches(z: Complexes) -> tuple[Complexes, Complexes]:
    """A symmetric impedance block that acts as `z`, and a factor for each copy of its rows of N.

    An unsymmetric `z` takes two copies in parallel, the second turned by 90 degrees. Each carries
    half of the current, and their mutual impedance is the unsymmetric part.
    """
    even, odd = z + z.T, z - z.T
    if is_symmetric(z):
        return even / 2, np.ones(1, complex)
    return np.block([[even, -1j * odd], [1j * odd, even]]), np.array([1, 1j])
