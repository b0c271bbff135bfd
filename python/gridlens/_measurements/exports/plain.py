"""Tables whose rows say what they are: several as one, their energies, and their intervals."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, offsets
from gridlens._errors import counted
from gridlens._io.problems import Place
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.aligning import Aligner, Channels
from gridlens._measurements.exports.samples import Lines, Runs, Samples, rows_by_key
from gridlens._measurements.exports.stamps import Stamps, Timeline, interval_seconds
from gridlens._measurements.loading import load_table
from gridlens._measurements.meter_map import Origin
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.table import Table


def combined(tables: list[Table], options: TableOptions, account: Account) -> Table:
    """One table of the rows of all, with energies as powers, and with means over any interval."""
    interval = interval_seconds(options.get("interval"))
    places = [Place(table.file, table.sheet) for table in tables]
    lines = Lines(places, offsets(list(map(len, tables))), np.concatenate([t.rows for t in tables]))
    energy = np.concatenate([table.energies for table in tables])
    needs_times = interval is not None or energy.any() or any(t.time is not None for t in tables)
    for table, place in zip(tables, places, strict=True):
        if needs_times and table.time is None and len(table):
            why = "an interval, an energy or another table with times needs it"
            raise place.error(f"this column is missing, and {why}", column="time")
    coded = [pd.factorize(t.echo.time, sort=True) for t in tables if t.echo.time is not None]
    timeline = None
    if coded:
        timed = [place for place, t in zip(places, tables, strict=True) if t.time is not None]
        timeline = Timeline(
            [pd.Index(times) for _, times in coded], timed, options.get("time_zone")
        )
    whole = tables[0] if len(tables) == 1 else _joined(tables)
    whole = replace(whole, file=lines.label, rows=lines.numbers, energy=None)
    if timeline is None:
        return replace(whole, origin=Origin(places, lines.source(np.arange(len(whole)))))

    first = offsets([len(times) for _, times in coded])
    instant = np.concatenate([codes + at for (codes, _), at in zip(coded, first, strict=False)])
    stamps = Stamps(timeline.seconds, interval)
    meter = _meters(whole, energy, stamps.tick[instant])
    count = meter.max(initial=-1) + 1
    order, start = rows_by_key(meter, count)
    runs = Runs(np.arange(count), start[:-1], np.diff(start), np.zeros(count, dtype=np.int64))
    value = np.where(whole.sigma == np.inf, np.nan, whole.value)
    samples = Samples(lines, instant, order, runs, value, ~np.isnan(whole.value))
    one, ones = order[start[:-1]], np.ones(count, dtype=np.int64)
    channels = Channels(
        runs.channel, whole.kind[one], energy[one], 1.0 * ones, ones, ["value"] * count
    )
    in_order = np.zeros(len(tables), dtype=bool)
    aligner = Aligner(samples, channels, stamps, in_order, with_hours=True)
    cells = aligner.align(account, in_file_order=interval is None)
    row, times = cells.row.astype(np.int64), timeline.labelled(stamps.ends)
    others = whole.echo.others.iloc[row].reset_index(drop=True)
    table = whole.taken(row, pd.Series(times[cells.snapshot]), others)
    if interval or energy.any():
        account.note(*timeline.doubts)
    account.headline = f"read {counted(len(whole), 'row')} into {counted(len(times), 'snapshot')}"
    hours = 1 if cells.hours is None else cells.hours
    numbers = {name: getattr(table, name) / hours for name in ("sigma", "lower", "upper")}
    return replace(table, value=cells.value, origin=Origin(places, lines.source(row)), **numbers)


def _joined(tables: list[Table]) -> Table:
    """Without their times. A row with no id of its own gets its position in the whole."""
    frames = [
        table.frame.drop(columns=["time", *["id"] * (table.echo.ids is None)], errors="ignore")
        for table in tables
    ]
    # A column of no values has no type of its own to go by.
    filled = [frame.dropna(axis="columns", how="all") for frame in frames if len(frame)]
    names = list(dict.fromkeys(name for frame in frames for name in frame))
    return load_table(
        pd.concat(filled or frames, ignore_index=True).reindex(columns=names), plan=True
    )


def _meters(table: Table, energy: Ints, tick: Ints) -> Ints:
    """A meter is a kind at a place, with an id if ids recur.

    Otherwise rows that repeat one at a time are further meters.
    """
    ids = pd.factorize(pd.Series(table.ids))[0]
    recurs = np.bincount(ids)[ids] > 1
    columns = [table.kind, energy, table.element, table.terminal, table.phase]
    place = pd.MultiIndex.from_arrays([*columns, np.where(recurs, ids, -1)]).factorize()[0]
    repeat = pd.Series(place).groupby([place, tick]).cumcount().to_numpy() * ~recurs
    return np.asarray(pd.factorize(repeat * len(place) + place)[0])
