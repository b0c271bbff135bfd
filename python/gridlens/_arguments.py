"""Checks on the arguments of public functions. Each `require_` raises InputError."""

from numbers import Real
from typing import cast

import numpy as np

from gridlens._errors import InputError


def is_count(number: object) -> bool:
    return isinstance(number, int | np.integer) and is_number(number) and int(number) >= 0


def is_number(number: object) -> bool:
    return isinstance(number, Real) and not isinstance(number, bool)


def require_count(name: str, number: object, least: int = 0) -> None:
    if not (is_count(number) and cast(int, number) >= least):
        raise InputError(f"{name} must be a whole number from {least}, not {number!r}")


def require_flag(name: str, flag: object) -> None:
    if not isinstance(flag, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {flag!r}")


def require_choice(name: str, choice: object, *choices: str) -> None:
    if not (isinstance(choice, str) and choice in choices):
        *others, last = map(repr, choices)
        raise InputError(f"{name} must be {', '.join(others)} or {last}, not {choice!r}")


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Draws of different `stream` are independent, though they share a seed."""
    require_count("seed", seed)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream))


def require_share(name: str, share: object) -> float:
    if not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise InputError(f"{name} is a share, from 0 to 1, not {share!r}")
    return float(share)
