"""Load and solar profiles for `power_flow_series`: factors on rated power, indexed by time."""

import numpy as np
import pandas as pd

from gridlens._arguments import generator, require_count, require_share
from gridlens._arrays import Floats
from gridlens._errors import InputError
from gridlens._network.network import Network, circuit_of
from gridlens._network.sites import Sites
from gridlens._simulation.factors import read_factors

__all__ = ["daily", "loads", "solar"]

# The daily curve on each hour from midnight.
_HOURLY = (
    *(0.52, 0.47, 0.44, 0.42, 0.42, 0.45, 0.53, 0.63, 0.72, 0.78, 0.82, 0.84),
    *(0.83, 0.82, 0.82, 0.82, 0.84, 0.89, 0.96, 1.00, 0.96, 0.87, 0.74, 0.61),
)
_START = "2025-01-01"
_SUNRISE, _DAYLIGHT = 6, 12  # hours
_CLOUD_HOURS = 0.5
_DEEPEST_SHADE = 0.2
_SPREAD_STREAM, _CLOUD_STREAM = 1, 2


def daily(steps: int = 96, days: int = 1) -> "pd.Series[float]":
    """A mixed feeder's load at `steps` times a day: 0.42 before dawn, and 1 at 19:00."""
    times, hours = _clock(steps, days)
    return pd.Series(np.interp(hours, np.arange(24), _HOURLY, period=24), times)


def solar(
    steps: int = 96, days: int = 1, *, cloudiness: float = 0.3, seed: int = 0
) -> "pd.Series[float]":
    """A half sine from 06:00 to 18:00, shaded by clouds for the share `cloudiness` of the time.

    Each half hour is clear or clouded at random, and a cloud lets through 20% to 80%.
    """
    times, hours = _clock(steps, days)
    clear = np.maximum(np.sin(np.pi * (hours % 24 - _SUNRISE) / _DAYLIGHT), 0).round(12)
    spell = (hours / _CLOUD_HOURS).astype(np.int64)
    chance, depth = generator(seed, _CLOUD_STREAM).random((spell[-1] + 1, 2)).T
    shade = _DEEPEST_SHADE + (1 - 2 * _DEEPEST_SHADE) * depth
    passed = np.where(chance < require_share("cloudiness", cloudiness), shade, 1.0)
    return pd.Series(clear * passed[spell], times)


def loads(
    network: Network, curve: "pd.Series[float] | None" = None, *, spread: float = 0.1, seed: int = 0
) -> pd.DataFrame:
    """A column for each load's (element, phase): `curve`, by default `daily()`, with a spread.

    Each factor is the curve's times a number drawn evenly from 1 ± `spread`, anew at each step.
    """
    if not isinstance(curve, pd.Series | None):
        raise InputError(f"curve must be a Series indexed by time, not {type(curve).__name__}")
    times, level = read_factors(daily() if curve is None else curve)
    loads = Sites(circuit_of(network)).load_phases
    columns = pd.MultiIndex.from_frame(loads.loc[loads["load"], ["element", "phase"]]).unique()
    draws = generator(seed, _SPREAD_STREAM).uniform(-1, 1, (len(times), len(columns)))
    return pd.DataFrame(level * (1 + require_share("spread", spread) * draws), times, columns)


def _clock(steps: int, days: int) -> tuple[pd.DatetimeIndex, Floats]:
    """The times of the steps, and their hours from the first midnight."""
    require_count("steps", steps, 1)
    require_count("days", days, 1)
    hours = np.arange(steps * days) * 24 / steps
    elapsed = pd.to_timedelta(np.round(hours * 3.6e6), unit="ms")
    return pd.DatetimeIndex(pd.Timestamp(_START) + elapsed, name="time"), hours
