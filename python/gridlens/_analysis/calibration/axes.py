"""The covariance of hypotheses' scores over a series, from that of their disturbances.

The disturbances' covariance is the same in every snapshot. So the sum over snapshots is its
elementwise product with the sizes' own second moments. Neither is ever held whole.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from gridlens._analysis.calibration.effects import Effects, Parts, dots
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.disturbances import Covariance
from gridlens._threads import mapped

_ROUNDING = 1e-10  # of a disturbance's energy
_ROWS_AT_ONCE = 96


@dataclass(frozen=True)
class Axes:
    """Effects as real disturbances: along each one's usual direction, and across it."""

    places: Ints
    directions: Complexes
    sizes: Parts
    shares: csr_array

    @classmethod
    def of(cls, effects: Effects, sizes: Parts) -> "Axes":
        """From the two parts of their `sizes`."""
        sizes = Parts(*(part.astype(np.complex64, copy=False) for part in sizes))
        squares = sum(np.einsum("ij,ij->j", part, part) for part in sizes)
        along = np.exp(0.5j * np.angle(squares))
        turned = Parts(*(np.ascontiguousarray(x * along.conj()).view(np.float32) for x in sizes))
        energy = turned.dots(turned).sum(axis=0).reshape(-1, 2)
        kept = np.flatnonzero(energy > _ROUNDING * energy.sum(axis=1, keepdims=True))
        origin, across = np.divmod(kept, 2)
        directions = along[origin] * np.where(across, 1j, 1)
        return cls(effects.places[origin], directions, turned.taken(kept), effects.shares[origin])

    def taken(self, kept: Ints | slice, shares: csr_array | None = None) -> "Axes":
        """Some of the disturbances, in other hypotheses if their `shares` are given."""
        shares = (self.shares if shares is None else shares)[kept]
        return Axes(self.places[kept], self.directions[kept], self.sizes.taken(kept), shares)


def information(covariance: Covariance, rows: Axes, *columns: Axes) -> list[Floats]:
    """The covariance of the scores of `rows` with those of each of `columns`, for both parts."""
    found = [np.zeros((2, rows.shares.shape[1], each.shares.shape[1])) for each in columns]
    places, column = np.unique(np.concatenate([x.places for x in columns]), return_inverse=True)
    own_columns = np.split(column, np.cumsum([len(each.places) for each in columns])[:-1])

    def of_span(span: slice) -> list[tuple[Ints, Floats]]:
        block = covariance.rows(rows.places[span], rows.directions[span], places)
        return [
            _summed(rows.taken(span), each, dots(each.directions, block[:, own]))
            for each, own in zip(columns, own_columns, strict=True)
        ]

    for parts in mapped(of_span, _spans(rows)):
        for total, (touched, part) in zip(found, parts, strict=True):
            total[:, touched] += part
    return found


def information_among(covariance: Covariance, axes: Axes) -> Floats:
    """The same for `axes` with themselves, from one triangle."""

    def of_span(span: slice) -> tuple[Ints, Floats]:
        rows, later = axes.taken(span), axes.taken(slice(span.start, None))
        block = dots(later.directions, covariance.rows(rows.places, rows.directions, later.places))
        block[:, : len(rows.places)] /= 2
        return _summed(rows, later, block)

    half = np.zeros((2, axes.shares.shape[1], axes.shares.shape[1]))
    for touched, part in mapped(of_span, _spans(axes)):
        half[:, touched] += part
    return np.asarray(half + half.mT)


def _spans(axes: Axes) -> list[slice]:
    return [slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(axes.places), _ROWS_AT_ONCE)]


def _summed(rows: Axes, columns: Axes, covariance: Floats) -> tuple[Ints, Floats]:
    """The hypotheses that `rows` are in, and what they add to those rows of the information."""
    touched = np.unique(rows.shares.indices)
    gather = csr_array(rows.shares[:, touched].T)
    pairs = zip(rows.sizes, columns.sizes, strict=True)
    parts = [gather @ (left.T @ right * covariance) @ columns.shares for left, right in pairs]
    return touched, np.array(parts)
