"""The samples of an export's files, gathered for the rows of the meter map that take them."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, offsets
from gridlens._io.problems import first_faults, refuse_faults
from gridlens._io.tables.cells import distinct_text
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.export_file import ExportFile
from gridlens._measurements.exports.file_times import FileTimes, file_times
from gridlens._measurements.exports.matching import Match
from gridlens._measurements.exports.quality import good_flags, meanings
from gridlens._measurements.exports.samples import Lines, Runs, Samples, rows_by_key
from gridlens._measurements.exports.stamps import (
    Timeline,
    interval_seconds,
    step_of,
    without_jitter,
)
from gridlens._measurements.exports.values import Values
from gridlens._measurements.meter_map import MeterMap
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.unread import unread_columns


@dataclass(frozen=True)
class Gathered:
    samples: Samples
    timeline: Timeline | None  # None if there are no times
    seconds: Floats  # of each instant, without jitter
    newest_first: Flags  # by file
    own: dict[str, Floats]  # numbers that rows give for themselves, such as sigma
    keeps_units: bool  # whether a column of units is still true of the values


def gather(
    files: list[ExportFile],
    meter_map: MeterMap,
    matches: list[Match],
    channel: Ints,
    options: TableOptions,
    account: Account,
) -> Gathered:
    """`channel` numbers each match."""
    of_file: dict[int, list[int]] = defaultdict(list)
    for at, match in enumerate(matches):
        of_file[match.file].append(at)
    alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for number in sorted(of_file):
        alike[files[number].headings].append(number)
    values: dict[int, Values] = {}
    times: dict[int, FileTimes] = {}
    for numbers in alike.values():
        group = [files[number] for number in numbers]
        found = [
            _values(files[n], meter_map, [matches[at] for at in of_file[n]], account)
            for n in numbers
        ]
        timed = file_times(group, [each.rows_read for each in found], options, account)
        _flag(group, found, options.get("good_quality"))
        for each in found:
            each.read(options.get("decimal"))
        values |= zip(numbers, found, strict=True)
        times |= zip(numbers, timed, strict=True)

    used = sorted(of_file)
    files, lists = [files[n] for n in used], [times[n].times for n in used]
    timeline = _timeline(files, lists, options)
    first_instant = offsets([0 if each is None else len(each) for each in lists])
    lines = Lines(
        [file.sheet.place for file in files],
        offsets([len(file.key) for file in files]),
        _joined([file.sheet.rows for file in files]),
    )
    runs = np.empty((5, len(matches)), dtype=np.int64)
    orders, instants, newest_first, placed, filled = [], [], [], 0, 0
    for at, (number, file) in enumerate(zip(used, files, strict=True)):
        instant, count, start = times[number].instant, len(file.key), lines.starts[at]
        order, first = rows_by_key(file.key, file.key_count, instant >= 0)
        _require_one_value(file, order[:10_000], instant)
        ours = of_file[number]
        key, column = np.array([matches[k].channel[:2] for k in ours]).T
        base = filled - start + count * np.searchsorted(values[number].columns, column)
        length, source = np.diff(first)[key], np.full(len(key), at)
        runs[:, ours] = channel[ours], placed + first[key], length, base, source
        steps = np.diff(instant[order[:10_000]])
        newest_first.append((steps < 0).sum() > (steps > 0).sum())
        orders.append(np.add(order, start, dtype=np.int32, casting="unsafe"))
        instants.append(np.add(instant, first_instant[at], dtype=np.int32, casting="unsafe"))
        placed, filled = placed + len(order), filled + values[number].numbers.size
    runs = runs[:, np.lexsort((runs[4], runs[0]))]
    samples = Samples(
        lines,
        _joined(instants),
        _joined(orders),
        Runs(*runs[:4]),
        _joined([values[n].numbers.ravel() for n in used]),
        _joined([values[n].given.ravel() for n in used]),
        _periods([times[n] for n in used]),
    )
    if timeline is None:
        seconds = np.arange(samples.instant.max(initial=0) + 1.0)
    else:
        interval = interval_seconds(options.get("interval"))
        groups = [np.searchsorted(used, numbers) for numbers in alike.values()]
        seconds = _merged(samples, timeline.seconds, runs[4], first_instant, groups, interval)
    own = {
        name: _joined([values[n].own.get(name, np.nan * times[n].instant) for n in used])
        for name in dict.fromkeys(name for each in values.values() for name in each.own)
    }
    keeps_units = all(each.keeps_units for each in values.values())
    return Gathered(samples, timeline, seconds, np.array(newest_first), own, keeps_units)


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _periods(times: list[FileTimes]) -> Floats | None:
    if all(each.period is None for each in times):
        return None
    return _joined([np.nan * t.instant if t.period is None else t.period for t in times])


def _values(
    file: ExportFile, meter_map: MeterMap, matches: list[Match], account: Account
) -> Values:
    columns = sorted({match.channel.column for match in matches})
    key, column, row = np.array([(*match.channel[:2], match.row) for match in matches]).T
    place = np.searchsorted(columns, column), key
    kinds = np.full((len(columns), file.key_count), "", dtype=object)
    scaled = np.zeros(kinds.shape, dtype=bool)
    kinds[place], scaled[place] = meter_map.kinds[row], np.abs(meter_map.scale[row]) != 1
    sheet, layout = file.sheet, file.layout
    if (naming := layout.tag if layout.meter is None else layout.meter) is not None:
        nameless = [
            c.key for c in file.channels if not (c.name if layout.meter is None else c.meter)
        ]
        if nameless := list(set(nameless) - set(key.tolist())):
            problem = (np.isin(file.key, nameless), file.headings[naming], "it is empty")
            refuse_faults(*first_faults([problem], sheet.place, sheet.rows))
    if len(file.short_rows):
        what = "rows stop before the last column, so {} may be cut or out of place"
        what += ": missing" if file.drops_short_rows else ": check"
        account.count(what, len(sheet.short) * len(columns), sheet.place.where(sheet.short[0]))
    others = np.setdiff1d(np.arange(len(file.headings)), [*layout.values, *file.own.values()])
    account.note(*unread_columns(sheet, sheet.cells.iloc[:1000, others], file.own))
    return Values(file, columns, kinds, scaled, account)


def _require_one_value(file: ExportFile, rows: Ints, instant: Ints) -> None:
    """Refuses rows that all come again, with a word in another column that tells them apart."""
    pairs = pd.DataFrame({"key": file.key[rows], "instant": instant[rows]})
    if len(rows) < 4 or pairs.duplicated(keep=False).mean() < 0.9:
        return
    for at in sorted(set(range(len(file.headings))) - {*file.layout.time, *file.layout.quality}):
        cells = file.column(at).iloc[rows]
        words = cells.dtype.kind == "O" and not any(map(str.isdigit, "".join(map(str, cells[:9]))))
        if words and not pairs.assign(word=cells.to_numpy()).duplicated().any():
            problem = (
                "each meter has several rows a time, which differ here; make this its `column`"
            )
            raise file.sheet.place.error(problem + " or part of its id", column=file.headings[at])


def _flag(files: list[ExportFile], values: list[Values], good: object) -> None:
    """The codes in all files with the same headings show together what each one means."""
    for at in sorted({at for file in files for at in file.layout.quality}):
        coded = [distinct_text(file.column(at)) for file in files]
        every = {text for _, texts in coded for text in texts}
        meaning = meanings(every, files[0].headings[at], good_flags(good))
        for each, (codes, texts) in zip(values, coded, strict=True):
            each.flag(at, codes, texts, meaning)


def _timeline(
    files: list[ExportFile], lists: list[pd.Index | None], options: TableOptions
) -> Timeline | None:
    timed = [each for each in lists if each is not None]
    for file, each in zip(files, lists, strict=True):
        if each is None and (timed or options.get("interval") is not None):
            why = "other files have times" if timed else "an interval needs times"
            raise file.sheet.place.error(f"this column is missing, and {why}", column="time")
    places = [file.sheet.place for file in files]
    return Timeline(timed, places, options.get("time_zone")) if timed else None


def _merged(
    samples: Samples,
    seconds: Floats,
    file_of_run: Ints,
    first_instant: Ints,
    groups: list[Ints],
    interval: float | None,
) -> Floats:
    """Takes the jitter out of each group of like files by its own step, and then out of all."""
    file_of_instant = np.repeat(np.arange(len(first_instant) - 1), np.diff(first_instant))
    steps = []
    for group in groups:
        runs = np.flatnonzero(np.isin(file_of_run, group))
        if not np.isnan(step := step_of(samples, runs, seconds)):
            instants = np.flatnonzero(np.isin(file_of_instant, group))
            seconds = without_jitter(samples, runs, instants, seconds, step, interval)
            steps.append(step)
    if len(groups) > 1 and steps:
        every = np.arange(len(file_of_run)), np.arange(len(seconds))
        seconds = without_jitter(samples, *every, seconds, min(steps), None)
    return seconds
