"""The time of each row of an export's files."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import InputError
from gridlens._io.problems import first_faults, refuse_faults
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.export_file import ExportFile
from gridlens._measurements.exports.stamps import interval_seconds
from gridlens._measurements.exports.steps import gaps_before, nominal, periods, usual_step
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.timing import RowTimes, row_times

_UNSETTLED = "{} at a time that the clocks skipped or repeated, with nothing to settle it: left out"


class FileTimes(NamedTuple):
    instant: Ints  # each row's place in `times`, or -1 if it is left out
    times: pd.Index | None  # None if the file has no times, and `instant` counts a tag's rows
    period: Floats | None = None  # each row's in seconds, if a column has its start


def file_times(
    files: list[ExportFile], rows_read: list[Flags], options: TableOptions, account: Account
) -> list[FileTimes]:
    """For files with the same headings, so that one's dates may settle another's."""
    found = [_row_times(file, options) for file in files]
    shown = {times.day_first for times in found} - {None}
    if options.get("day_first") is None and len(shown) == 1:
        settled: TableOptions = {**options, "day_first": shown.pop()}
        found = [
            _row_times(file, settled) if times.problems else times
            for file, times in zip(files, found, strict=True)
        ]
    return [
        _coded(file, times, read, options, account)
        for file, times, read in zip(files, found, rows_read, strict=True)
    ]


def _row_times(file: ExportFile, options: TableOptions) -> RowTimes:
    if not file.layout.time:
        return RowTimes(None, [])
    columns = list(map(file.column, file.layout.time))
    return row_times(file.sheet, columns, options, lambda: file.key, export=True)


def _coded(
    file: ExportFile, found: RowTimes, read: Flags, options: TableOptions, account: Account
) -> FileTimes:
    sheet = file.sheet
    problems = [(mask & read, name, text) for mask, name, text in found.problems]
    refuse_faults(*first_faults(problems, sheet.place, sheet.rows))
    account.note(*found.notes)
    if found.time is None:
        count = pd.Series(file.key).groupby(file.key).cumcount().to_numpy()
        if (again := read & (count > 0)).any():
            if file.layout.tag is None:
                raise sheet.place.error("several rows need this column", column="time")
            what = "{} of a meter that has one already, and no column of times: one snapshot"
            account.count(what, again.sum(), file.where(int(again.argmax())))
        return FileTimes(np.where(read, count, -1), None)
    if found.unsettled is not None and (lost := found.unsettled & read).any():
        account.count(_UNSETTLED, lost.sum(), file.where(int(lost.argmax())))
    if read.all():
        instant, times = pd.factorize(found.time, sort=True)
    else:
        instant = np.full(len(read), -1)
        instant[read], times = pd.factorize(found.time[read], sort=True)
    if found.starts:
        return _at_ends(file, instant, pd.Index(times), interval_seconds(options.get("interval")))
    return FileTimes(instant, pd.Index(times), _periods(file, found, options))


def _periods(file: ExportFile, ends: RowTimes, options: TableOptions) -> Floats | None:
    """NaN where a start cannot be read. The meter's own schedule then serves."""
    if file.layout.start is None or ends.time is None:
        return None
    settled: TableOptions = {**options, "day_first": options.get("day_first") or ends.day_first}
    with suppress(InputError):
        column = [file.column(file.layout.start)]
        starts = row_times(file.sheet, column, settled, lambda: file.key, export=True).time
        if starts is not None and starts.dtype == ends.time.dtype and starts.dtype.kind == "M":
            seconds = nominal((ends.time - starts).dt.total_seconds().to_numpy())
            # A clock change may put an hour between two stamps that are minutes apart.
            return np.where((seconds > 3600) & (seconds < 7200), np.nan, seconds)
    return None


def _at_ends(file: ExportFile, instant: Ints, times: pd.Index, interval: float | None) -> FileTimes:
    """Moves times that begin their periods to the ends, where the readings are known."""
    rows, second = np.flatnonzero(instant >= 0), np.timedelta64(1, "s")
    are_dates = times.dtype.kind == "M"
    seconds = np.asarray((times - times.min()) / second if are_dates else times, dtype=float)
    reads, of_row = np.unique(file.key[rows] * len(times) + instant[rows], return_inverse=True)
    key, at = np.divmod(reads, max(len(times), 1))
    usual = usual_step(key, seconds[at])
    if np.isnan(usual) and interval is None and len(rows):
        problem = "these times begin periods of no known length; give interval='15min' or whichever"
        raise file.sheet.place.error(problem, column=file.headings[file.layout.time[-1]])
    usual = (interval or 0) if np.isnan(usual) else usual
    period = np.nan_to_num(periods(gaps_before(key, seconds[at]), usual)[0], nan=usual)
    codes, ends = pd.factorize(
        times[at] + (np.rint(period * 1e3).astype("timedelta64[ms]") if are_dates else period),
        sort=True,
    )
    instant[rows] = codes[of_row]
    return FileTimes(instant, pd.Index(ends))
