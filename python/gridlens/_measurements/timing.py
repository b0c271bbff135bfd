"""A measurement table's times, from its columns of times and dates."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints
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
TIME_HEADINGS = ("time", "timestamp", "datetime", "date_time", "date")


class RowTimes(NamedTuple):
    time: pd.Series | None  # None if every cell is empty
    problems: list[Problem]
    unsettled: Flags | None = None  # an export's rows that a clock change leaves with no time
    starts: bool = False  # each time begins the period that its row covers
    day_first: bool | None = None  # the order of day and month, if the dates showed it
    notes: tuple[str, ...] = ()  # what the user should be warned of


def time_columns(sheet: Sheet, taken: Collection[int] = ()) -> list[int]:
    """The places of the columns that hold the rows' times. `taken` ones hold something else."""
    spare = {heading_key(name): at for at, name in enumerate(sheet.cells) if at not in taken}
    if "date" in spare and "time" in spare:
        return [spare["date"], spare["time"]]
    # pandas leaves the heading of its index empty.
    return [spare[name] for name in (*TIME_HEADINGS, "column_1") if name in spare][:1]


def table_times(
    sheet: Sheet, columns: Columns, options: TableOptions, meters: Callable[[], Ints]
) -> tuple[pd.Series | None, list[Problem]]:
    """The times of a table whose rows say for themselves what they are."""
    if "time" not in columns.ours:
        return None, []
    dates = [cells for name, cells in columns.others.items() if heading_key(name) == "date"]
    return row_times(sheet, [*dates[:1], columns.ours["time"]], options, meters)[:2]


def row_times(
    sheet: Sheet,
    columns: Sequence[pd.Series],
    options: TableOptions,
    meters: Callable[[], Ints],
    *,
    export: bool = False,
) -> RowTimes:
    """`meters` gives a number for each row's meter, which only a clock change needs."""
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
        return RowTimes(None, [])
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
    return RowTimes(time, problems)


def _with_dates(columns: Sequence[pd.Series]) -> pd.Series:
    """The times, joined to a column of dates if they are clock times alone."""
    *dates, times = columns
    if len(dates) != 1 or times.dtype.kind in "fiumM":
        return times
    codes, clocks = distinct_text(times)
    if not all(map(_CLOCK.fullmatch, clocks)):
        return times
    day, days = distinct_text(dates[0])
    days = [_MIDNIGHT.sub("", text) + " " for text in days]
    return pd.Series(np.array(days, dtype=object)[day] + np.array(clocks, dtype=object)[codes])
