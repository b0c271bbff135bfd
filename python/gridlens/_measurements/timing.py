"""A measurement table's times, from its columns of times and dates."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._errors import InputError
from gridlens._io.problems import Problem, any_of
from gridlens._io.tables import clock
from gridlens._io.tables.cells import distinct_text
from gridlens._io.tables.sheet import Sheet, heading_key
from gridlens._io.tables.times import read_times
from gridlens._measurements.columns import Columns
from gridlens._measurements.sources import TableOptions

_CLOCK = re.compile(r"\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?|", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[T ]00:00:00$")


def table_times(
    sheet: Sheet, columns: Columns, options: TableOptions, meters: Callable[[], Ints]
) -> tuple[pd.Series | None, list[Problem]]:
    """`meters` gives a number for each row's meter, which only a clock change needs."""
    if "time" not in columns.ours:
        return None, []
    time, problems = read_times(
        _with_dates(columns),
        "time",
        options.get("decimal"),
        options.get("day_first"),
        point_is_usual=sheet.point_is_usual,
    )
    time = time.reset_index(drop=True)
    empty = time.isna().to_numpy() & ~any_of(problems)
    if empty.all():
        return None, []
    problems.append((empty, "time", "it is empty, and other rows have a time"))
    zone, serial = options.get("time_zone"), options.get("serial_dates")
    if time.dtype.kind != "M" and (serial or not sheet.typed):
        time, found = clock.from_serials(time, serial)
        problems += found
    if time.dtype.kind != "M":
        if zone is not None and not any_of(problems).any():
            raise InputError("a time zone needs dates, and these times are plain numbers")
    elif time.dt.tz is None and zone is not None:
        time, found = clock.localize(time, zone, meters())
        problems += found
    elif time.dt.tz is None and clock.may_change(time).any():
        problems.append(clock.repeated_hour(time, meters()))
    return time, problems


def _with_dates(columns: Columns) -> pd.Series:
    """The times, joined to a column of dates if they are clock times alone."""
    times = columns.ours["time"]
    dates = [cells for name, cells in columns.others.items() if heading_key(name) == "date"]
    if len(dates) != 1 or times.dtype.kind in "fiumM":
        return times
    codes, clocks = distinct_text(times)
    if not all(map(_CLOCK.fullmatch, clocks)):
        return times
    day, days = distinct_text(dates[0])
    days = [_MIDNIGHT.sub("", text) + " " for text in days]
    return pd.Series(np.array(days, dtype=object)[day] + np.array(clocks, dtype=object)[codes])
