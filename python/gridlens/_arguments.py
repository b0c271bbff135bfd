"""Checks on the counts, shares and seeds that a simulation takes."""

from numbers import Real

import numpy as np

from gridlens._errors import InputError


def is_count(number: object) -> bool:
    return (
        isinstance(number, int | np.integer) and not isinstance(number, bool) and int(number) >= 0
    )


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Draws of different `stream` are independent, though they share a seed."""
    if not is_count(seed):
        raise InputError(f"seed must be a whole number from 0, not {seed!r}")
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def require_share(name: str, share: object) -> float:
    if not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise InputError(f"{name} is a share, from 0 to 1, not {share!r}")
    return float(share)
