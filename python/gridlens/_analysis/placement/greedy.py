"""Choosing meters one at a time, each the best for what is already chosen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridlens._analysis.placement.gains import Gains
from gridlens._analysis.placement.study import Study
from gridlens._arrays import Flags, Floats, Ints
from gridlens._progress import progress_bar

# A candidate gets its exact gain if its sketched one is this share of the best so far,
_SHORTLIST_SHARE = 0.6
# until a step's solves have run over this many nodes, or for a large network this many are done.
_NODES_A_STEP = 200_000
_SHORTEST_LIST = 6
ROUNDING = 1e-6  # of money


@dataclass(frozen=True)
class Offer:
    """Candidate k has the study's rows from `starts[k]` up to `starts[k + 1]`.

    The rows before the first are the meters already there.
    """

    study: Study
    starts: Ints
    prices: Floats

    def active(self, chosen: list[int]) -> Flags:
        taken = np.isin(np.arange(len(self.prices)), chosen)
        return np.append(np.ones(self.starts[0], bool), np.repeat(taken, np.diff(self.starts)))


def choose(offer: Offer, first: list[int], count: float, money: float) -> list[int]:
    """Up to `count` candidates for up to `money`, in order, starting with `first`.

    Going by gain for the price can fill a budget with small meters where one large one would do
    more, and going by gain alone has the opposite fault. So where prices differ, both are tried.
    """
    divisors = [np.ones(len(offer.prices))]
    if money < np.inf and len(np.unique(offer.prices)) > 1:
        divisors.insert(0, np.maximum(offer.prices, ROUNDING))
    total = len(divisors) * (count - len(first)) if money == np.inf else None
    with progress_bar("placing", "meters", total) as bar:
        tried = [_extend(offer, list(first), count, money, by, bar.update) for by in divisors]
    return min(tried, key=lambda chosen: offer.study.variances(offer.active(chosen))[2].sum())


def _extend(
    offer: Offer,
    chosen: list[int],
    count: float,
    money: float,
    divisor: Floats,
    tick: Callable[[], object],
) -> list[int]:
    study, sizes = offer.study, np.diff(offer.starts)
    gains = Gains(study, offer.starts, offer.active(chosen))
    while len(chosen) < count:
        available = offer.prices <= money - offer.prices[chosen].sum() + ROUNDING
        available[chosen] = False
        if not available.any():
            break
        rough = gains.sketched() / divisor
        ranked = np.flatnonzero(available)[np.argsort(-rough[available], kind="stable")]
        affordable = np.count_nonzero(np.cumsum(sizes[ranked]) * study.node_count <= _NODES_A_STEP)
        first, *others = ranked[: max(int(affordable), _SHORTEST_LIST)].tolist()
        with study.linearized(offer.active(chosen)) as model:
            best = gains.trial(model, first)
            for candidate in others:
                best_ratio = best.gain / divisor[best.candidate]
                if rough[candidate] < _SHORTLIST_SHARE * best_ratio:
                    break
                if (trial := gains.trial(model, candidate)).gain / divisor[candidate] > best_ratio:
                    best = trial
        gains.accept(best)
        chosen.append(best.candidate)
        tick()
    return chosen
