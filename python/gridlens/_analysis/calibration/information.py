"""What a series can tell of the impedance factors: the one dense matrix of a calibration."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._analysis.calibration.axes import Axes, information_among
from gridlens._analysis.calibration.effects import Agreement, Effects, Parts, Sizes, Weighting, dots
from gridlens._analysis.calibration.impedances import Impedances
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Floats, Ints
from gridlens._engine.disturbances import Covariance
from gridlens._estimation.model_errors import OWN_LENGTH_SIGMA
from gridlens._estimation.unmetered.groups import total

MOST_OWN_FACTORS = 2000  # other lines follow their type, which bounds the matrix
# Information, as a share of that in a line's prior.
_OWN_FACTOR, _MAIN_AXIS, _MINOR_AXIS = 2e-2, 1e-5, 2e-2
_MINOR = 0.1  # of a disturbance's information, in one of its two axes
_SAME_WEIGHTS = 1.5  # the factor by which a variance may change, and the matrix still serve
_SAME_LENGTHS = 1.2  # and the same in the logarithm of a line's factor


@dataclass(frozen=True)
class Information:
    """It is made from one sweep, and serves later ones of the same snapshots."""

    factors: Ints  # which they are, among the types and then the lines
    matrix: Floats  # of the fast part and the slow
    axes: Axes
    block: int  # of its weighting
    covariance: Covariance  # these three are of the sweep that it was made from
    sigmas: Floats
    logarithms: Floats  # of each line
    amounts: Floats  # of each type and line, at which the matrix now is

    @classmethod
    def of(
        cls,
        sweep: Sweep,
        impedances: Impedances,
        effects: Effects,
        agreement: Agreement,
        weighting: Weighting,
    ) -> "Information":
        """Disturbances that say next to nothing are left out, by the scatter of their scores."""
        axes = Axes.of(effects, agreement.sizes)
        types, amounts = impedances.type_count, impedances.amounts()
        some = agreement.scores.fast[:: 1 + len(agreement.scores.fast) // 100]
        scatter = _along(axes, effects, some).var(axis=0)
        told = weighting.sum(axes.sizes.dots(axes.sizes)) * scatter * OWN_LENGTH_SIGMA**2
        of_each = told @ axes.shares
        of_each[amounts != 0] = np.inf  # a factor that is in use stays
        lines = types + np.argsort(-of_each[types:])[:MOST_OWN_FACTORS]
        factors = np.union1d(np.arange(types), lines[of_each[lines] > _OWN_FACTOR])
        minor = told < _MINOR * total(told, axes.places)
        kept = np.flatnonzero(told > np.where(minor, _MINOR_AXIS, _MAIN_AXIS))
        axes = axes.taken(kept, axes.shares[:, factors])
        matrix, sigmas = information_among(sweep.covariance, axes), sweep.reading_sigmas
        state = sweep.covariance, sigmas, impedances.logarithms(), amounts
        return cls(factors, matrix, axes, weighting.block, *state)

    def scores(self, effects: Effects, agreement: Agreement) -> Floats:
        """Of the factors, along the matrix's own axes: any other would seem to cost nothing."""
        scores = Parts(*(_along(self.axes, effects, part) for part in agreement.scores))
        return np.asarray(self.axes.sizes.dots(scores) @ self.axes.shares)

    def serves(self, sweep: Sweep, impedances: Impedances) -> bool:
        with np.errstate(invalid="ignore"):
            reweighted = np.abs(2 * np.log(sweep.reading_sigmas / self.sigmas))
        lengthened = np.abs(impedances.logarithms() - self.logarithms)
        return not (
            (reweighted > np.log(_SAME_WEIGHTS)).any() or (lengthened > _SAME_LENGTHS).any()
        )

    def updated(self, impedances: Impedances) -> "Information":
        """At the present factors. A line's disturbances grow with it, but not their covariance."""
        amounts = impedances.amounts()
        if np.array_equal(amounts, self.amounts):
            return self
        growth = impedances.growth(amounts - self.amounts)[self.factors][:, self.factors]
        types, own = impedances.type_count, growth.diagonal()
        from_lines = growth[types:, :types].toarray()
        matrix = self.matrix * own
        matrix[:, :, :types] += self.matrix[:, :, types:] @ from_lines
        of_lines = from_lines.T @ matrix[:, types:]
        matrix *= own[:, None]
        matrix[:, :types] += of_lines
        axes = replace(self.axes, shares=self.axes.shares @ growth)
        return replace(self, matrix=matrix, axes=axes, amounts=amounts)


def _along(axes: Axes, effects: Effects, scores: Sizes) -> Sizes:
    """From scores at the places of `effects`."""
    column = pd.Index(effects.places).get_indexer(pd.Index(axes.places))
    return dots(axes.directions.astype(np.complex64), scores.take(column, axis=1))
