"""Arithmetic on groups of powers."""

import numpy as np

from gridlens._arrays import Floats, Ints


def total(powers: Floats, group: Ints) -> Floats:
    """For each power, the sum over its group."""
    return np.asarray(np.bincount(group.ravel(), powers.ravel())[group], dtype=float)


def ratio(part: Floats, whole: Floats) -> Floats:
    """Zero where the whole is not positive."""
    return part / np.where(whole > 0, whole, np.inf)
