"""Chooses among hypotheses in the linearized problem, by stepwise regression."""

from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from gridlens._arrays import Flags, Floats, Ints

_LEAST_GAIN = 0.5
_STAYS = 0.8  # of its least size: a factor that is chosen stays down to here


@dataclass(frozen=True)
class Hypotheses:
    """As in an `Offer`, with an item for each that is weighed."""

    cost: Floats
    target: Ints
    spread: Floats
    least: Floats
    doubt: Floats  # how many times its score's variance is above what independent errors give
    rare: Flags
    chance: Floats  # the variance of a move's fall that comes from noise in its effects

    @property
    def is_move(self) -> Flags:
        return np.asarray(self.spread == 0)


class Selection:
    """Amounts a of the hypotheses lower the objective by 2 a'g - a'Ga, for scores g.

    A hypothesis's *gain* is twice the logarithm of its posterior odds, given the others chosen.
    """

    def __init__(
        self, hypotheses: Hypotheses, information: Floats, scores: Floats, most_moves: int
    ) -> None:
        self._most_moves = most_moves
        self.hypotheses, self.information, self._scores = hypotheses, information, scores
        self.factors: list[int] = []
        self.moves: list[int] = []
        self.total_gain = 0.0
        self._update()

    def search(self, allowed: Flags) -> None:
        """Adds the best, or drops a factor that others have made needless, until neither gains."""
        open_ = allowed & ~np.isin(self.hypotheses.target, self.hypotheses.target[self.moves])
        for _ in range(2 * len(open_)):
            if len(self.moves) >= self._most_moves:
                open_ &= ~self.hypotheses.is_move
            change = np.where(open_, self.gains, -np.inf)
            change[self.factors] = -self.gains[self.factors]
            best = int(np.argmax(change))
            if change[best] < _LEAST_GAIN:
                return
            if self.hypotheses.is_move[best]:
                open_ &= self.hypotheses.target != self.hypotheses.target[best]
            elif not np.isfinite(change[best]):
                open_[best] = False
            self._toggle(best)

    def searched(self, *stages: Flags) -> "Selection":
        """A copy, after a search among the hypotheses that each stage allows."""
        other = self.toggled()
        for allowed in stages:
            other.search(allowed)
        return other

    def toggled(self, *hypotheses: int) -> "Selection":
        other = copy(self)
        other.factors, other.moves = list(self.factors), list(self.moves)
        for hypothesis in hypotheses:
            Selection._toggle(other, hypothesis)
        return other

    def amounts(self) -> Floats:
        amounts = np.zeros(len(self._scores))
        amounts[self.factors], amounts[self.moves] = self.means[self.factors], 1
        return amounts

    def covariance(self, first: int, others: Ints) -> Floats:
        """Of one hypothesis's score with others', given the factors that are chosen."""
        explained = self._explained[:, first] @ self._explained[:, others]
        return np.asarray(self.information[first, others] - explained)

    def _toggle(self, hypothesis: int) -> None:
        self.total_gain += self._unbounded[hypothesis] * (-1 if hypothesis in self.factors else 1)
        if self.hypotheses.is_move[hypothesis]:
            self.moves.append(hypothesis)
            self._scores = self._scores - self.information[hypothesis]
        elif hypothesis in self.factors:
            self.factors.remove(hypothesis)
        else:
            self.factors.append(hypothesis)
        self._update()

    def _update(self) -> None:
        known, chosen = self.hypotheses, self.factors
        precision = 1 / np.where(known.is_move, 1, known.spread) ** 2
        lower = cholesky(
            self.information[np.ix_(chosen, chosen)] + np.diag(precision[chosen]), True
        )
        self.whitening = solve_triangular(lower, np.eye(len(chosen)), lower=True)
        """Its transpose times itself is the covariance of the chosen factors."""
        self._explained = self.whitening @ self.information[chosen]
        whitened = self.whitening @ self._scores[chosen]
        scores = self._scores - whitened @ self._explained
        self.unexplained = np.maximum(self.information.diagonal() - (self._explained**2).sum(0), 0)
        self.variances = 1 / (self.unexplained + precision)
        self.means = scores * self.variances
        self.variances[chosen] = (self.whitening**2).sum(axis=0)
        self.means[chosen] = whitened @ self.whitening
        fall = np.where(
            known.is_move, 2 * scores - self.unexplained, self.means**2 / self.variances
        )
        # Swapping one noise for another moves the objective by chance, and further the longer the
        # series. So such a fall counts for no more than its square in sigmas.
        sure = np.divide(
            np.abs(fall), known.chance, np.full(len(fall), np.inf), where=known.chance > 0
        )
        self.falls = fall * np.minimum(1 / known.doubt, sure)
        """Of the objective, which the readings alone decide."""
        occam = np.where(known.is_move, 0, np.log(self.variances * precision))
        self._unbounded = self.falls + occam - known.cost
        least = known.least.copy()
        least[chosen] *= _STAYS
        self.gains = np.where(np.abs(self.means) < least, -np.inf, self._unbounded)
