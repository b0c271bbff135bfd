"""The largest eigenvalues of an operator and their participation factors, by ARPACK."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvals, orth, schur
from scipy.sparse.linalg import LinearOperator, eigs

from gridlens._arrays import Complexes, Floats

Operator = Callable[[Floats], Floats]  # of a vector, or of a matrix's columns

_SAME = 1e-6  # eigenvalues this close, in proportion, are one repeated
_NEGLIGIBLE = 1e-9  # the mode of buses that are really one, across an ideal switch
_FINE, _ROUGH = 1e-11, 1e-2  # ARPACK's tolerances
_BASIS = 20  # ARPACK's least number of vectors, so it has no use below this size


def dominant(
    apply: Operator, transposed: Operator, size: int, count: int
) -> tuple[Complexes, Floats]:
    """At most `count` eigenvalues, and a column of factors for each, which sums to one.

    The vectors of a repeated eigenvalue are arbitrary, and those of a conjugate pair complex, so
    each mode of such a group gets the group's mean factors, which are neither.
    """
    right, least = _invariant_subspace(apply, size, count)
    if not right.shape[1]:
        return np.empty(0, complex), right
    known = least if right.shape[1] >= count else np.inf
    left, _ = _invariant_subspace(transposed, size, right.shape[1], known)
    dual = np.linalg.pinv(left.T @ right) @ left.T
    values, vectors = np.linalg.eig(right.T @ apply(right))
    factors = ((right @ vectors) * np.linalg.solve(vectors, dual).T).real
    folded = values.real + 1j * np.abs(values.imag)
    same = np.abs(folded[:, None] - folded) <= _SAME * np.abs(values)
    values = np.where(np.abs(values.imag) <= _SAME * np.abs(values), values.real, values + 0j)
    order = np.lexsort((values.imag, -np.abs(values)))[:count]
    return values[order], (factors @ (same / same.sum(axis=0)))[:, order]


def _invariant_subspace(
    apply: Operator, size: int, count: int, complete_above: float = np.inf
) -> tuple[Floats, float]:
    """An orthonormal basis for the `count` largest modes and their ties, and a size they exceed.

    The caller may know that there are just `count` modes above some size, which saves a search.
    """
    if size <= max(_BASIS, 2 * count + 1):
        return _leading(apply, np.eye(size), count)
    random = np.random.default_rng(0)
    basis, least = _leading(apply, _arnoldi(apply, random.normal(size=size), count)[1], count)

    def rest(vector: Floats) -> Floats:
        image = apply(vector - basis @ (vector @ basis))
        return image - basis @ (image @ basis)

    # One start vector sees one copy of a repeated eigenvalue, as on three equal phases.
    while basis.shape[1] and least < (1 - _SAME) * complete_above:
        value, vectors = _arnoldi(rest, random.normal(size=size), 1, _ROUGH)
        if value > 0.9 * least:
            value, vectors = _arnoldi(rest, vectors[:, 0], 1)
        if value <= least:
            break
        basis, least = _leading(apply, orth(np.hstack([basis, vectors])), count)
    return basis, least


def _arnoldi(
    apply: Operator, start: Floats, count: int, tolerance: float = _FINE
) -> tuple[float, Floats]:
    """The largest eigenvalue's size, and a real basis of the vectors."""
    operator = LinearOperator((len(start), len(start)), apply, dtype=float)
    values, vectors = eigs(operator, count, v0=start, tol=tolerance)
    return float(np.abs(values).max()), orth(np.hstack([vectors.real, vectors.imag]), 1e-7)


def _leading(apply: Operator, basis: Floats, count: int) -> tuple[Floats, float]:
    """The part of an invariant subspace that is wanted, and the size that its modes exceed."""
    projected = basis.T @ apply(basis)
    sizes = np.sort(np.abs(eigvals(projected)))[::-1]
    last = sizes[count - 1] if count <= len(sizes) else 0.0
    least = max((1 - _SAME) * last, _NEGLIGIBLE * max(sizes[0], 1))
    _, vectors, kept = schur(projected, sort=lambda re, im: np.hypot(re, im) > least)
    return basis @ vectors[:, :kept], least
