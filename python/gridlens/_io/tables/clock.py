"""Dates that are written as numbers, as a spreadsheet's serial dates are."""

from datetime import datetime

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats
from gridlens._io.problems import Problem

# Times that are read get the type that pandas gives to datetimes, so that a file and a DataFrame
# give equal tables. It counts nanoseconds in pandas 2, and microseconds in pandas 3.
TIME_DTYPE = pd.Series([datetime(2000, 1, 1)]).to_numpy().dtype

_DAY_ZERO = np.datetime64("1899-12-30").astype(TIME_DTYPE)
_SERIAL_RANGE = (61, 100_000)  # from March 1900, before which Excel has a day too many
LIKELY_SERIALS = (36_526, 54_789)  # the years 2000 to 2049
_DAY = 86_400


def from_serials(
    time: pd.Series, name: str, serial: bool | None
) -> tuple[pd.Series, list[Problem]]:
    """Convert a spreadsheet's serial dates, if `serial` says so or they can be nothing else."""
    days: Floats = time.to_numpy(dtype=float)
    if serial is None:
        known = np.unique(days[~np.isnan(days)])
        if not _within(known, LIKELY_SERIALS).all() or _on_grid(known, 1, 0):
            return time, []
        # Seconds since midnight are as large, and come in thousandths or a PMU's sixtieths.
        if _on_grid(known, 1000, 1e-6) or _on_grid(known, 60, 1e-4):
            problem = (
                "this may be a spreadsheet's date: give serial_dates=True if it is, "
                "or serial_dates=False to keep the numbers"
            )
            return time, [(~np.isnan(days), name, problem)]
    elif not serial:
        return time, []
    fine = _within(days, _SERIAL_RANGE)
    seconds = np.where(fine, days, 0) * _DAY
    # Saved with five decimals, a date is up to 0.43 s out.
    coarse = _on_grid(days[fine], 1e5, 1e-4) or _on_grid(seconds, 1, 0.05)
    ticks = np.rint(seconds) * 1000 if coarse else np.rint(seconds * 1000)
    dates = pd.Series(_DAY_ZERO + ticks.astype("timedelta64[ms]")).where(fine)
    return dates, [(~fine & ~np.isnan(days), name, "this is not a spreadsheet's date")]


def from_digits(time: pd.Series) -> pd.Series:
    """Numbers such as 202403311430 as dates, if all of them are. Others are left as they are."""
    for digits, form in ((12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if (time // 10 ** (digits - 4)).between(1990, 2099).all():
            dates = pd.to_datetime(time.astype(np.int64).astype(str), format=form, errors="coerce")
            return time if dates.isna().any() else dates.astype(TIME_DTYPE)
    return time


def from_unix(time: pd.Series) -> pd.Series:
    """Seconds since 1970, or the thousandths, millionths or billionths that their size shows."""
    for per_second in (1, 1e3, 1e6, 1e9):
        if (time.dropna() / per_second).between(1e8, 5e9).all():
            ticks = np.rint(time.to_numpy(dtype=float) * (1e6 / per_second))
            dates = ticks.astype("datetime64[us]").astype(TIME_DTYPE)
            return pd.Series(dates).dt.tz_localize("UTC")
    return time


def _within(numbers: Floats, limits: tuple[int, int]) -> Flags:
    return (numbers >= limits[0]) & (numbers < limits[1])


def _on_grid(numbers: Floats, steps: float, tolerance: float) -> bool:
    return bool((abs(numbers * steps - np.rint(numbers * steps)) <= tolerance).all())
