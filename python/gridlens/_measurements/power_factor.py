"""The power factor: |P| / |S| with the sign of P times Q, so that +1 and -1 are one reading."""

import numpy as np
from numpy.typing import ArrayLike

from gridlens._arrays import Flags, Floats
from gridlens._io.problems import Problem

_ROUNDS_TO_UNITY = 1.005


def to_angle(pf: ArrayLike) -> Floats:
    """How far the current lags, in radians from -pi/2 to pi/2. A rounding excess is unity."""
    return np.asarray(np.copysign(np.arccos(np.minimum(np.abs(pf), 1)), pf))


def from_angle(angle: ArrayLike) -> Floats:
    """The power factor of a power at any angle, in radians."""
    cosine = np.cos(angle)
    return np.where(cosine * np.sin(angle) < 0, -1.0, 1.0) * np.abs(cosine)


def beyond_unity(values: Floats, is_power_factor: Flags) -> list[Problem]:
    """The problems of values that no power factor can have."""
    size = np.where(is_power_factor, np.abs(values), 0)
    rule = "a power factor is from -1 to 1"
    percentage = (size > 2) & (size < 100 * _ROUNDS_TO_UNITY)
    return [
        (percentage, "value", f"{rule}, and this looks like a percentage: divide it by 100"),
        ((size >= _ROUNDS_TO_UNITY) & np.isfinite(size) & ~percentage, "value", rule),
    ]
