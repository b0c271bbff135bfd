"""From continuous levels to positions, and how likely each is.

Devices are fixed one at a time, the surest first. Fixing one moves the others' means and narrows
them, which matters in a cascade. Every position that is not far worse than the best is followed.
"""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._estimation.taps.posterior import Posterior

_WIDTH = 512  # about how many combinations are followed
_ALWAYS_KEPT = 8
_NEGLIGIBLE = 28.0  # a misfit above the best that leaves a millionth of its probability


@dataclass(frozen=True)
class Combinations:
    """A row for each, the best first."""

    levels: Floats
    misfit: Floats
    probability: Floats


def combinations(posterior: Posterior, choices: list[Floats | None]) -> Combinations:
    """`choices` are each device's levels. One with None takes whatever level suits the rest."""
    levels, covariance = posterior.mean[None].copy(), posterior.covariance.copy()
    misfit, probability = np.zeros(1), np.ones(1)
    left = [k for k, offered in enumerate(choices) if offered is not None]
    while left:
        k = left.pop(int(covariance.diagonal()[left].argmin()))
        offered, variance = choices[k], covariance[k, k]
        assert offered is not None
        miss = offered - levels[:, k, None]
        added = miss**2 / variance
        misfit = (misfit[:, None] + added).ravel()
        logarithm = (np.log(probability)[:, None] - added / 2).ravel()
        kept, probability = _thin(misfit, np.exp(logarithm - logarithm.max()))
        parent, choice = np.divmod(kept, len(offered))
        gain = covariance[k] / variance
        levels = levels[parent] + miss[parent, choice, None] * gain
        levels[:, k], misfit = offered[choice], misfit[kept]
        covariance -= variance * gain[:, None] * gain
    order = np.argsort(misfit, kind="stable")
    return Combinations(levels[order], misfit[order], probability[order] / probability.sum())


def _thin(misfit: Floats, weight: Floats) -> tuple[Ints, Floats]:
    """The combinations to follow, and their weights.

    If they are too many, evenly spaced ones stand for the light ones between, so that each
    position's total is kept.
    """
    kept = np.flatnonzero(misfit < misfit.min() + _NEGLIGIBLE)
    weight = np.maximum(weight[kept], 1e-300)
    if len(kept) <= _WIDTH:
        return kept, weight
    weight *= _WIDTH / weight.sum()
    drawn = np.diff(np.floor(np.cumsum(weight) + 0.5), prepend=0) > 0
    weight = np.where(drawn, np.maximum(weight, 1), 1e-300)
    drawn[np.argpartition(misfit[kept], _ALWAYS_KEPT)[:_ALWAYS_KEPT]] = True
    return kept[drawn], weight[drawn]
