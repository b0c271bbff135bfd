"""The variances of what the last round found."""

import numpy as np
from scipy.sparse import csr_array

from gridlens._analysis.calibration.effects import Effects, dots
from gridlens._analysis.calibration.hypotheses import Kind
from gridlens._analysis.calibration.rounds import Round
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.disturbances import At


class RoundUncertainty:
    """For the claims of one kind."""

    def __init__(self, own: Round, kind: Kind) -> None:
        self._round = own
        self.weighed = {int(own.numbers[k]): k for k in np.flatnonzero(own.is_of(kind)).tolist()}
        """The place in the round of each of this kind's hypotheses."""

    def sigma(self, hypothesis: int) -> float:
        own, k = self._round, self.weighed[hypothesis]
        return float(np.sqrt(own.joint.selection.variances[k] * own.hypotheses.doubt[k]))

    def of_impedances(self, weights: csr_array) -> Floats:
        others = np.zeros((len(self._round.effects), weights.shape[1]))
        return self._variances(weights, others)

    def of_mean(self, reading: int) -> float:
        own, sweep = self._round, self._round.sweep

        def moved_by(places: Ints) -> Complexes:
            place, size = At.READING.of(np.array([reading])), sweep.variances[[reading]]
            return sweep.covariance.times(place, size, places)

        def slopes(effects: Effects) -> Floats:
            each = dots(moved_by(effects.places), effects.sizes.mean(axis=0))
            return np.asarray(each @ effects.shares)[:, None]

        lines = csr_array(slopes(own.offers[own.belief.impedances].effects))
        errors = own.belief.noise.mean_variances(sweep)
        of_readings = moved_by(At.READING.of(np.arange(len(errors)))).real ** 2 @ errors
        return float(of_readings + self._variances(lines, slopes(own.effects))[0])

    def _variances(self, of_impedances: csr_array, of_others: Floats) -> Floats:
        own = self._round
        first = of_impedances[own.numbers[own.is_of(own.belief.impedances)]].toarray()
        return own.joint.variances(
            of_impedances[own.factors].toarray(), np.vstack([first, of_others])
        )
