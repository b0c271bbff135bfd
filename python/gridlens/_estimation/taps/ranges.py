"""Devices that the readings would put past the end of their range.

Rounding weighs only the positions that there are. The last one wins however far past it the
readings point, so it would be the surest just where the recorded range or rating is wrong.
"""

import numpy as np
from scipy.special import ndtr

from gridlens._estimation.positions import Positions
from gridlens._estimation.taps.posterior import Posterior
from gridlens._estimation.taps.trial import Trial

_CLEAR_SIGMAS = 3.5
_CLEAR_STEPS = 0.25  # less is a rating's own tolerance
_AT_END = 1e-6  # in steps
_MOST_CONFIDENCE = 0.5


def review_ranges(trial: Trial, posterior: Posterior, positions: Positions, misfit: bool) -> None:
    """Doubts each device that is clearly past its end, and under a `misfit` each tap at one.

    Most banks have one step and so are always at an end, which makes that no evidence for them.
    """
    parameters, free = trial.parameters, np.flatnonzero(trial.free)
    levels, sigma = positions.levels[free], posterior.sigma
    outward = np.select(
        [levels > parameters.highest[free] - _AT_END, levels < parameters.lowest[free] + _AT_END],
        [1, -1],
    )
    excess = outward * (posterior.mean - levels)
    clear = (excess > _CLEAR_SIGMAS * sigma) & (misfit | (excess > _CLEAR_STEPS))
    is_tap = np.array([parameters.devices[k].terminal > 0 for k in free])
    within = np.minimum(ndtr((_CLEAR_STEPS - excess) / sigma), _MOST_CONFIDENCE)
    for k in np.flatnonzero(clear | (misfit & is_tap & (outward != 0))):
        positions.doubt_range(int(free[k]), posterior.mean[k], within[k])
