"""What hypotheses add to the model's equations through a series, and how far the readings agree.

Every meter may have a constant error, and every guess of a load a wrong size. So a series is split
into a *slow* part, which such errors can imitate, and a *fast* part, which they cannot. The slow
part counts as about one snapshot, however long the series is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_diag, csr_array

from gridlens._arrays import Complexes, Floats, Ints

Sizes = NDArray[Any]  # real or complex, with a row for each snapshot

_BLOCKS = 12  # a series is cut into so many, to see how far its errors persist
_BY_CHANCE = 1.5  # the variance of so few blocks' sums is often this many times too high


class Parts(NamedTuple):
    fast: Sizes  # a row for each block of snapshots
    slow: Sizes  # a row for each slow shape

    def taken(self, columns: Ints | slice) -> "Parts":
        if isinstance(columns, slice):
            return Parts(self.fast[:, columns], self.slow[:, columns])
        return Parts(self.fast.take(columns, axis=1), self.slow.take(columns, axis=1))

    def dots(self, other: "Parts") -> Floats:
        """A row for each part."""
        return np.array([column_dots(*pair) for pair in zip(self, other, strict=True)])


@dataclass(frozen=True)
class Weighting:
    """The weights of a series' two parts, against snapshots whose errors are all independent."""

    slow_shapes: Floats  # orthonormal, with a row for each snapshot
    fast: float
    slow: float
    block: int = 1
    """So many snapshots are taken together. Real meters are not read at quite the same time, and
    what changes from one snapshot to the next shows mostly that."""

    def split(self, sizes: Sizes) -> Parts:
        real = np.ascontiguousarray(sizes).view(sizes.real.dtype)
        shapes = self.slow_shapes.astype(real.dtype)
        slow = shapes.T @ real
        fast = real - (shapes * slow if len(slow) == 1 else shapes @ slow)
        if self.block > 1:
            fast = np.add.reduceat(fast, np.arange(0, len(fast), self.block)) / self.block**0.5
        return Parts(fast.view(sizes.dtype), slow.view(sizes.dtype))

    def sum(self, parts: Floats) -> Floats:
        return np.asarray(self.fast * parts[0] + self.slow * parts[1])


@dataclass(frozen=True)
class Effects:
    """Some disturbances, and how much of each is in each hypothesis."""

    places: Ints
    sizes: Sizes  # a column for each place
    shares: csr_array  # a row for each place, and a column for each hypothesis

    @classmethod
    def owned(cls, places: Ints, sizes: Sizes, owner: Ints, count: int) -> "Effects":
        """With each disturbance in the one hypothesis that is its `owner`."""
        return cls(places, sizes, memberships(np.arange(len(places)), owner, (len(places), count)))

    def __len__(self) -> int:
        return int(self.shares.shape[1])

    def taken(self, hypotheses: Ints) -> "Effects":
        shares = self.shares[:, hypotheses]
        used = np.flatnonzero(np.diff(shares.indptr))
        return Effects(self.places[used], self.sizes[:, used], shares[used])

    def mean(self, amounts: Floats) -> Complexes:
        """The mean size of each disturbance, with these amounts of the hypotheses."""
        return np.asarray(self.sizes.mean(axis=0, dtype=complex) * (self.shares @ amounts))


def memberships(member: Ints, group: Ints, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(member), np.float32), (member, group)), shape=shape)


def side_by_side(parts: Sequence[Effects]) -> Effects:
    return Effects(
        np.concatenate([part.places for part in parts]),
        np.hstack([part.sizes for part in parts]),
        csr_array(block_diag([part.shares for part in parts])),
    )


def dots(first: Sizes, second: Sizes) -> Sizes:
    """Of complex numbers as vectors, item by item."""
    product: Sizes = first.real * second.real
    if np.iscomplexobj(first) and np.iscomplexobj(second):
        product += first.imag * second.imag
    return product


def column_dots(first: Sizes, second: Sizes) -> Floats:
    """The same, summed over each column."""
    if np.iscomplexobj(first) and np.iscomplexobj(second):
        pairs = (np.ascontiguousarray(x).view(x.real.dtype) for x in (first, second))
        return np.asarray(np.einsum("ij,ij->j", *pairs).reshape(-1, 2).sum(axis=1), dtype=float)
    total = np.einsum("ij,ij->j", first.real, second.real)
    return np.asarray(total, dtype=float)


def block_variances(series: Floats) -> Floats:
    """By column, the variance of one item, if the sums of long blocks were independent items'."""
    length = max(len(series) // _BLOCKS, 1)
    count = len(series) // length
    sums = series[: count * length].reshape(count, length, series.shape[1]).sum(axis=1)
    return np.asarray(sums.var(axis=0, ddof=1) / length)


class Agreement:
    """The scores of some hypotheses, from those of their disturbances. It takes no solve."""

    def __init__(self, effects: Effects, scores: Parts, weighting: Weighting) -> None:
        self._shares, self._weighting = effects.shares, weighting
        self.sizes, self.scores = weighting.split(effects.sizes), scores
        self._means = effects.sizes.mean(axis=0)
        self.by_snapshot: Floats = dots(self.sizes.fast, scores.fast) @ self._shares
        """What each snapshot adds to the scores of the fast part."""
        slow = column_dots(self.sizes.slow, scores.slow) @ self._shares
        self.parts: Floats = np.array([self.by_snapshot.sum(axis=0, dtype=float), slow])
        """The scores of the fast part and of the slow."""

    def variances(self) -> Floats:
        """Of the weighted scores, as their scatter through time shows."""
        fast = column_dots(self.by_snapshot, self.by_snapshot)
        series = dots(self._means[None], self.scores.fast) @ self._shares
        slow = column_dots(series, series) * self._weighting.block
        return self._weighting.fast * self._weighting.sum(np.array([fast, slow]))

    def scatter(self, hypotheses: Ints) -> Floats:
        """A sandwich estimate of the variance of their fast scores, which errors may persist in.

        Each snapshot's score is taken less its share of the whole, as the hypothesis may be true.
        """
        shares = abs(self._shares[:, hypotheses])
        used = np.flatnonzero(np.diff(shares.indptr))
        sizes, scores = self.sizes.fast[:, used], self.scores.fast[:, used]
        energy = (dots(sizes, sizes) * column_dots(scores, scores)) @ shares[used]
        expected = energy / np.fmax(energy.sum(axis=0), 1e-300) * self.parts[0, hypotheses]
        left = self.by_snapshot[:, hypotheses] - expected
        return np.maximum(column_dots(left, left), block_variances(left) * len(left) / _BY_CHANCE)
