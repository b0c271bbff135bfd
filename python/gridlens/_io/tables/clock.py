"""Times as a wall clock or a spreadsheet has them: zones, clock changes and serial dates."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._io.problems import Problem, quoted

# Times that are read get the type that pandas gives to datetimes, so that a file and a DataFrame
# give equal tables. It counts nanoseconds in pandas 2, and microseconds in pandas 3.
TIME_DTYPE = pd.Series([datetime(2000, 1, 1)]).to_numpy().dtype

_DAY_ZERO = np.datetime64("1899-12-30").astype(TIME_DTYPE)
_SERIAL_RANGE = (61, 100_000)  # from March 1900, before which Excel has a day too many
_LIKELY_SERIALS = (36_526, 54_789)  # the years 2000 to 2049
_DAY = 86_400
_HOUR = np.timedelta64(1, "h")


def from_serials(time: pd.Series, serial: bool | None) -> tuple[pd.Series, list[Problem]]:
    """Convert a spreadsheet's serial dates, if `serial` says so or they can be nothing else."""
    days: Floats = time.to_numpy(dtype=float)
    if serial is None:
        known = np.unique(days[~np.isnan(days)])
        if not _within(known, _LIKELY_SERIALS).all() or _on_grid(known, 1, 0):
            return time, []
        # Seconds since midnight are as large, and come in thousandths or a PMU's sixtieths.
        if _on_grid(known, 1000, 1e-6) or _on_grid(known, 60, 1e-4):
            problem = (
                "this may be a spreadsheet's date: give serial_dates=True if it is, "
                "or serial_dates=False to keep the numbers"
            )
            return time, [(np.arange(len(days)) == 0, "time", problem)]
    elif not serial:
        return time, []
    fine = _within(days, _SERIAL_RANGE)
    seconds = np.where(fine, days, 0) * _DAY
    # Saved with five decimals, a date is up to 0.43 s out.
    coarse = _on_grid(days[fine], 1e5, 1e-4) or _on_grid(seconds, 1, 0.05)
    ticks = np.rint(seconds) * 1000 if coarse else np.rint(seconds * 1000)
    dates = pd.Series(_DAY_ZERO + ticks.astype("timedelta64[ms]")).where(fine)
    return dates, [(~fine & ~np.isnan(days), "time", "this is not a spreadsheet's date")]


def _within(numbers: Floats, limits: tuple[int, int]) -> Flags:
    return (numbers >= limits[0]) & (numbers < limits[1])


def _on_grid(numbers: Floats, steps: float, tolerance: float) -> bool:
    return bool((abs(numbers * steps - np.rint(numbers * steps)) <= tolerance).all())


def localize(time: pd.Series, zone: str, meter: Ints) -> tuple[pd.Series, list[Problem]]:
    """Convert local times to UTC. Each meter's row order resolves an hour that is repeated."""
    try:
        rules = ZoneInfo(zone)
    except (KeyError, ValueError, OSError, TypeError):
        problem = f"{quoted(zone)} is not a time zone's name, such as 'Europe/Lisbon' or 'UTC'"
        raise InputError(problem) from None
    one, other = (
        time.dt.tz_localize(rules, ambiguous=np.full(len(time), summer), nonexistent="NaT")
        .dt.tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    early, late, wall = np.minimum(one, other), np.maximum(one, other), time.to_numpy()
    twice = np.flatnonzero(early < late)
    steps = np.diff(wall[np.argsort(meter, kind="stable")])
    if (steps < 0 * _HOUR).sum() > (steps > 0 * _HOUR).sum():  # the newest row is first
        twice = twice[::-1]
    second, unclear = np.zeros((2, len(time)), dtype=bool)
    for _, group in pd.Series(twice).groupby([meter[twice], wall[twice].astype("datetime64[D]")]):
        rows = group.to_numpy()
        back = np.flatnonzero(np.diff(wall[rows]) <= 0 * _HOUR)
        if len(back) == 1:
            second[rows[back[0] + 1 :]] = True
        elif (np.unique(wall[rows], return_counts=True)[1] == 2).all():
            second[rows] = pd.Series(wall[rows]).duplicated()
        else:
            unclear[rows] = True

    def skipped(row: int) -> str:
        return f"the clocks of {zone} skipped {time.iloc[row]}"

    def repeated(row: int) -> str:
        return (
            f"{time.iloc[row]} came twice in {zone}, and this meter's rows do not show which "
            "is meant; write offsets such as +01:00"
        )

    utc = pd.Series(np.where(second, late, early)).dt.tz_localize("UTC")
    gap = np.isnat(early) & ~np.isnat(wall)
    return utc, [(gap, "time", skipped), (unclear, "time", repeated)]


def may_change(time: pd.Series) -> Flags:
    """Which times are in the night to a Sunday of spring or autumn, when most clocks go back."""
    codes, distinct = pd.factorize(time)
    after = pd.DatetimeIndex(distinct) + pd.Timedelta(hours=1)
    night = (after.day_of_week == 6) & (after.hour < 5) & after.month.isin([2, 3, 4, 9, 10, 11])
    return np.append(night, False)[codes]


def repeated_hour(time: pd.Series, meter: Ints) -> Problem:
    """The first row of an hour that meters read twice, as they do when the clocks go back."""
    again = pd.DataFrame({"time": time, "meter": meter}).duplicated().to_numpy()
    night = may_change(time)
    suspect = again & night & ~np.isin(meter, meter[again & ~night])
    if suspect.any():
        within_hour = (time - time[suspect].min()).abs() < _HOUR
        others = time.nunique() > time[suspect].nunique()
        same_night = (time - time[suspect].min()).abs() < 6 * _HOUR
        suspect &= others and not (suspect & same_night & ~within_hour).any()
    return (
        suspect & (np.cumsum(suspect) == 1),
        "time",
        lambda row: (
            f"{time.iloc[row]} comes twice, as it does when the clocks go back; give "
            "time_zone='Europe/Lisbon' or whichever it is, or time_zone='UTC' if they did not"
        ),
    )
