"""The largest objective that noise alone explains."""

from functools import lru_cache

from scipy.special import chdtri

from gridlens._engine.options import FALSE_ALARM_RATE

_GROSS_MISFIT = 3  # sigmas this many times wider would still fail the test


@lru_cache(maxsize=256)
def chi_square_limit(degrees_of_freedom: int, rate: float = FALSE_ALARM_RATE) -> float:
    return float(chdtri(max(degrees_of_freedom, 1), rate))


def fails_grossly(objective: float, degrees_of_freedom: int) -> bool:
    return objective > _GROSS_MISFIT**2 * chi_square_limit(degrees_of_freedom)
