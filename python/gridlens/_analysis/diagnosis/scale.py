"""Whether sigmas that are all too small would explain the misfit, and by what factor.

Sigmas s times wider divide the objective by s², and cost ln s² for each degree of freedom. That is
twice the negative log likelihood, like the objective, so it compares with any other explanation.
"""

from dataclasses import dataclass

import numpy as np

from gridlens._analysis.diagnosis.geometry import Projection
from gridlens._analysis.diagnosis.linearization import linearize
from gridlens._analysis.diagnosis.model_faults import factor_surcharge
from gridlens._estimation.fit import EstimateFit

SIGMAS = "sigmas"  # their name among the suspects
_PENALTY = 10.0  # about as rare by chance as a failed chi-square test
_LARGEST = 20.0  # a misfit beyond this is no matter of accuracy


@dataclass(frozen=True)
class Scale:
    factor: float = 1.0
    cost: float = 0.0

    @classmethod
    def fitting(cls, objective: float, freedom: int, left_out: int) -> "Scale | None":
        """The likeliest for an objective on `freedom`, which `left_out` readings have lowered."""
        if not freedom < objective < _LARGEST**2 * freedom:
            return None
        factor = (objective / freedom) ** 0.5
        cost = (freedom + left_out) * np.log(factor**2) + _PENALTY + factor_surcharge(factor)
        return cls(factor, float(cost))


@dataclass(frozen=True)
class Forecast:
    """What a search with wider sigmas is expected to find."""

    scale: Scale
    left_out: int  # readings
    cost: float  # the objective, the scale's cost, and the threshold squared for each of those


def forecasts(
    fit: EstimateFit, left_out: int, threshold: float, most: int, ceiling: float
) -> list[Forecast]:
    """One for `fit`, and one more as each of its worst readings is left out in turn.

    They end where none could cost less than `ceiling`.
    """
    found = []
    with linearize(fit, np.zeros(len(fit.values), dtype=bool)) as (geometry, _):
        suspects = Projection(geometry)
        for count in range(left_out, most + 1):
            freedom = fit.degrees_of_freedom - len(suspects.rows)
            if freedom + _PENALTY + threshold**2 * count > ceiling:
                break
            if scale := Scale.fitting(suspects.left, freedom, count):
                found.append(Forecast(scale, count, freedom + scale.cost + threshold**2 * count))
            gains = suspects.gains()
            if gains.max() <= threshold**2:
                break
            suspects.add(int(gains.argmax()))
    return found
