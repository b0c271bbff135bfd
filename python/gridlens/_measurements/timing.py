"""A measurement table's times, from its columns of times and dates.

A table with no meter map may carry any column. So one that is not called `time` is used only if
most meters recur in it, and numbers under `time` are joined to a date only if they do not run on
from one day to the next. Clock times with no date become seconds, as durations do.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints, flags_at
from gridlens._errors import warn
from gridlens._io.problems import Problem, any_of, first_faults, quoted, refuse_faults
from gridlens._io.tables import clock, time_parts
from gridlens._io.tables.repeated_hours import first_repeat
from gridlens._io.tables.sheet import Sheet, heading_key
from gridlens._io.tables.time_parts import Texts, texts_of
from gridlens._io.tables.times import factorized, read_times
from gridlens._io.tables.zones import localize, zone_named
from gridlens._measurements.columns import Columns
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.time_cells import distinct_times
from gridlens._measurements.time_headings import (
    TIME_HEADINGS,
    date_column,
    form_of,
    read_heading,
    time_columns,
)

__all__ = ["TIME_HEADINGS", "RowTimes", "row_times", "table_times", "time_columns"]

_EITHER_PASS = (
    "{} came twice in {}, and this meter's rows do not show which is meant; "
    "write offsets such as +01:00"
)
_NO_ZONE = (
    "{} comes twice, as it does when the clocks go back; give time_zone='Europe/Lisbon' or "
    "whichever it is, or time_zone='UTC' if they did not"
)


class RowTimes(NamedTuple):
    time: pd.Series | None  # None if every cell is empty
    problems: list[Problem]
    unsettled: Flags | None = None  # an export's rows that a clock change leaves with no time
    starts: bool = False  # each time begins the period that its row covers
    day_first: bool | None = None  # the order of day and month, if the dates showed it
    notes: tuple[str, ...] = ()  # what the user should be warned of


def table_times(
    sheet: Sheet,
    columns: Columns,
    options: TableOptions,
    meters: Callable[[], Ints],
    *,
    of_energies: bool,
) -> tuple[pd.Series | None, list[Problem]]:
    """The times of a table whose rows say for themselves what they are.

    Such a table may carry any column, so one that is not headed `time` counts only where
    snapshots would merge without it.
    """
    meters = cache(meters)
    if "time" in columns.ours:
        found = [columns.ours["time"]]
        dates = date_column(columns.others)
        if dates is not None and _needs_dates(found[0], dates, meters):
            found.insert(0, dates)
    else:
        found = _other_times(sheet, columns, meters)
    if not found:
        return None, []
    times = row_times(sheet, found, options, meters)
    if times.starts and of_energies:
        problem = "an energy's time is the end of its period; give the ends, or a meter map"
        raise sheet.place.error(problem, column=str(found[-1].name))
    warn(*map(sheet.place.say, times.notes))
    return times.time, times.problems


def _other_times(sheet: Sheet, columns: Columns, meters: Callable[[], Ints]) -> list[pd.Series]:
    frame, index = columns.others, sheet.cells.index
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.dtype.kind == "M" or read_heading(str(level.name)).known:
            column = pd.DataFrame({level.name or "time": level})
            frame = pd.concat([column, frame], axis="columns")
    # Every estimate comes this way, so what plainly holds no times is not looked into.
    possible = [at for at, (name, cells) in enumerate(frame.items()) if _may_be_times(name, cells)]
    if not possible:
        return []
    frame = frame.iloc[:, possible]
    found = [frame.iloc[:, at] for at in time_columns(replace(sheet, cells=frame))]
    if found and form_of(found[0]) == "other":
        found = found[1:]
    if not found:
        return []
    heading = read_heading(str(found[0].name))
    if heading.aside or (heading.is_index and form_of(found[0]) == "number"):
        return []
    share = _repeating(time_parts.joined(list(map(texts_of, found)), " "), meters)
    named_apart = "id" in columns.ours and columns.ours["id"].is_unique
    if 0 < share < 0.5 and not named_apart:
        warn(
            f"a few meters have rows at several times in the column {quoted(found[-1].name)}, and "
            "the table is read as one snapshot; head the column 'time' if it holds several"
        )
    return found if share >= 0.5 else []


def _may_be_times(heading: object, cells: pd.Series) -> bool:
    if read_heading(str(heading)).known or cells.dtype.kind in "Mm":
        return True
    first = cells.array[:20] if cells.dtype.kind == "O" else []
    return any(map(str.isdigit, "".join(map(str, first))))


def _repeating(times: Texts, meters: Callable[[], Ints]) -> float:
    """The share of the rows with a time whose meter has other times too."""
    codes, texts = times
    if len(set(texts) - {""}) < 2:
        return 0.0
    filled = np.array(list(map(bool, texts)))[codes]
    same = pd.factorize(np.array(texts, dtype=object))[0]
    by_meter = pd.Series(same[codes[filled]]).groupby(meters()[filled])
    return float((by_meter.transform("min") != by_meter.transform("max")).mean())


def _needs_dates(times: pd.Series, dates: pd.Series, meters: Callable[[], Ints]) -> bool:
    form = form_of(times)
    if times.dtype.kind == "M" or form in ("stamp", "date"):
        return False
    if form != "number" and heading_key(dates.name) == "date" and form_of(dates) != "other":
        return True
    days = texts_of(dates)
    if _repeating(days, meters) < 0.5:
        return False
    # Times that run on from day to day, as a count or a Unix time does, stand by themselves.
    spans = _ranks(times).groupby(days[0]).agg(["min", "max"])
    spans = spans.assign(day=_ranks(dates).groupby(days[0]).min()).sort_values(["day", "min"])
    return bool((spans["min"] <= spans["max"].shift()).any())


def _ranks(column: pd.Series) -> pd.Series:
    """Each row's place in the order of time, or NaN."""
    codes, cells = factorized(column)
    times = read_times(cells, "", None, None, point_is_usual=True).values
    return pd.Series(times.rank().to_numpy()[codes])


def row_times(
    sheet: Sheet,
    columns: Sequence[pd.Series],
    options: TableOptions,
    meters: Callable[[], Ints],
    *,
    export: bool = False,
) -> RowTimes:
    """The times in `columns`, which are as `time_columns` gives them.

    `meters` gives a number for each row's meter, which only a clock change needs. The work is
    done on the distinct cells, and spread over the rows last.
    """
    meters = cache(meters)
    codes, name, times = distinct_times(sheet, columns, options, export=export)
    values, problems = times.values.reset_index(drop=True), list(times.problems)
    empty = values.isna().to_numpy() & ~any_of(problems)
    if empty.all():
        return RowTimes(None, [])
    problems.append((empty, name, "it is empty, and other rows have a time"))
    headings = [read_heading(str(column.name)) for column in columns]
    serial, zone_name = options.get("serial_dates"), options.get("time_zone")
    whole: list[Problem] = []  # of the column as a whole, each placed at one row
    if values.dtype.kind != "M" and export and not serial:
        values = clock.from_digits(values)
        if values.dtype.kind != "M" and (headings[-1].unix or zone_name is not None):
            values = clock.from_unix(values)
    if values.dtype.kind != "M" and (serial or not sheet.typed):
        values, found = clock.from_serials(values, name, serial)
        if serial is None:
            whole += [_first_row(_by_row(problem, codes)) for problem in found if problem[0].any()]
        else:
            problems += found
    problems = [_by_row(problem, codes) for problem in problems if problem[0].any()]
    if values.dtype.kind != "M" and zone_name is not None and not problems + whole:
        raise sheet.place.error("a time zone needs dates, and these times are plain numbers")

    naive, unsettled = values.dtype.kind == "M" and values.dt.tz is None, None
    zone = next((heading.zone for heading in reversed(headings) if heading.zone), None)
    if naive and zone is None and zone_name is not None:
        zone = zone_named(zone_name)

    def written(row: int) -> object:
        return values.iloc[codes[row]]

    def flags(*rows: Ints) -> Flags:
        return flags_at(len(codes), np.concatenate(rows))

    if naive and zone is not None:
        time, skipped, unclear = localize(values, codes, zone, meters, export=export)
        if export:
            unsettled = flags(skipped, unclear) if len(skipped) or len(unclear) else None
        else:
            problems += [
                (flags(skipped), name, lambda row: f"the clocks of {zone} skipped {written(row)}"),
                (flags(unclear), name, lambda row: _EITHER_PASS.format(written(row), zone)),
            ]
    else:
        time = pd.Series(values.array.take(codes), copy=False)
        if naive and (first := first_repeat(values, codes, meters)) is not None:
            whole.append((flags(np.array([first])), name, _NO_ZONE.format(written(first))))
    if export:  # whose reader may pass over that row
        refuse_faults(*first_faults(whole, sheet.place, sheet.rows))
    starts = not times.ends and next((h.edge for h in reversed(headings) if h.edge), 0) < 0
    day_first = None if times.order is None else times.order == "dmy"
    return RowTimes(time, problems + whole, unsettled, starts, day_first, times.notes)


def _first_row(problem: Problem) -> Problem:
    mask, name, text = problem
    return mask & (np.cumsum(mask) == 1), name, text


def _by_row(problem: Problem, codes: Ints) -> Problem:
    mask, name, text = problem
    return mask[codes], name, text if isinstance(text, str) else lambda row: text(codes[row])
