"""How sure each believed fault is, and which other causes fit about as well."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from gridlens._analysis.calibration.hypotheses import Kind
from gridlens._analysis.calibration.rounds import Round
from gridlens._arrays import Ints

_CLOSE = 2 * np.log(100)  # a cause that gains this much less is a hundred times less likely
_BY_PRIORS = 2 * np.log(10)  # the most that priors decide, between causes that fit alike
_MOST_KEPT = 8
_SETTLING = 25.0  # the information that tells two causes apart


@dataclass(frozen=True)
class Standing:
    gain: float  # over the record
    confidence: float
    rivals: Ints  # the likeliest first
    shortfall: float  # how many times more information would tell it from the first


def standing(own: Round, k: int | None, target: int | None = None) -> Standing:
    """Of weighed hypothesis `k`, which is a chosen factor or the move that undoes a fault.

    With none, it is that of leaving `target` where it is.
    """
    selection, known = own.joint.selection, own.hypotheses
    target = target if k is None else int(known.target[k])
    same = known.is_move & (known.target == target)
    relative, gain, apart = np.where(same, selection.gains, -np.inf), np.inf, selection.unexplained
    fits_alike = np.zeros(len(same), dtype=bool)
    if k is not None:
        without = selection.toggled(k)
        gain = float(-selection.gains[k] if known.is_move[k] else without.gains[k])
        each = np.arange(len(same))
        sizes = without.unexplained
        both = np.fmax(sizes * sizes[k], 1e-300)
        alike = np.minimum(without.covariance(k, each) ** 2, both) / both
        rival = ~same & (without.gains > 0) & (without.gains > selection.gains + 1)
        rival[selection.factors + selection.moves] = False
        relative[rival], relative[k] = without.gains[rival] - gain, -np.inf
        fall = -selection.falls[k] if known.is_move[k] else without.falls[k]
        fits_alike = rival & (without.falls > fall - _CLOSE) & (np.arange(len(same)) != k)
        by_readings = np.minimum(without.falls - fall, 0) - _BY_PRIORS
        relative[fits_alike] = np.maximum(relative, by_readings)[fits_alike]
        apart = np.where(same, apart, max(gain, 0) * (1 - alike))
    order = np.argsort(-relative)
    rivals = order[((relative > -_CLOSE) | fits_alike)[order]]
    confidence = float(np.exp(-logsumexp(np.append(relative, [0, -gain]) / 2)))
    shortfall = _SETTLING / max(apart[rivals[0]], 1e-9) if len(rivals) else 0.0
    return Standing(gain, confidence, rivals, float(shortfall))


def rivals_by_kind(own: Round) -> dict[Kind, list[int]]:
    """What should be weighed again, since its score vanishes once its rival is believed."""
    found: dict[Kind, list[int]] = {}
    for k in own.joint.selection.factors:
        for rival in standing(own, k).rivals[:_MOST_KEPT].tolist():
            found.setdefault(own.kinds[rival], []).append(int(own.numbers[rival]))
    return found
