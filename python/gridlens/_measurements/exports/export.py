"""Reads exports by their meter map: from the files to a value for each reading in each snapshot."""

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._errors import counted, shortlist
from gridlens._io.tables.sheet import heading_key
from gridlens._measurements.binding import bind
from gridlens._measurements.columns import ACCURACY, COLUMNS
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.aligning import Aligner, Channels
from gridlens._measurements.exports.export_file import PLACING, ExportFile, open_exports
from gridlens._measurements.exports.export_table import Export
from gridlens._measurements.exports.gathering import gather
from gridlens._measurements.exports.matching import Matching, match_channels
from gridlens._measurements.exports.names import MapNames
from gridlens._measurements.exports.stamps import Stamps, interval_seconds
from gridlens._measurements.loading import table_of
from gridlens._measurements.meter_map import REVIEW, MeterMap
from gridlens._measurements.placing import placing_problems
from gridlens._measurements.sources import OpenSource, TableOptions
from gridlens._measurements.table import Table
from gridlens._measurements.unread import unread_columns, unread_units
from gridlens._network.circuit import Circuit


def read_export(
    sources: list[OpenSource],
    meter_map: MeterMap,
    circuit: Circuit | None,
    options: TableOptions,
    account: Account,
) -> Export:
    interval, names = interval_seconds(options.get("interval")), MapNames(meter_map)
    files = open_exports(sources, names, meter_map.sheet.place, options)
    files = [file for file in files if len(file.key)] or files[:1]
    for file in files:
        for name in sorted(file.own.keys() & meter_map.columns.ours.keys() - {ACCURACY}):
            raise file.sheet.place.error("the meter map has this column too", column=name)
    matching = match_channels(meter_map, names, files, account)
    meters, map_rows, channels, of_match = _channels(meter_map, matching, files, circuit)
    _remark_on_map(meter_map, map_rows, account)
    found = gather(files, meter_map, matching.matches, of_match, options, account)
    as_given = len(files) == 1 and interval is None and not matching.by_meter
    others = _carried(files[0], keeps_units=found.keeps_units) if as_given else None
    del files, file  # whose cells may take gigabytes

    stamps = Stamps(found.seconds, interval)
    given = bool(found.own) or not np.isnan([meters.sigma, meters.lower, meters.upper]).all()
    aligner = Aligner(found.samples, channels, stamps, found.newest_first, with_hours=given)
    cells = aligner.align(account, in_file_order=as_given)
    times = None if found.timeline is None else found.timeline.labelled(stamps.ends)
    if found.timeline is not None and (interval or channels.energy.any()):
        account.note(*found.timeline.doubts)
    export = Export(
        circuit,
        meter_map.sheet,
        meters,
        map_rows,
        found.samples.lines,
        cells,
        times,
        found.own,
        others,
        matching.by_meter,
    )
    _sum_up(export, interval, account)
    return export


def _channels(
    meter_map: MeterMap, matching: Matching, files: list[ExportFile], circuit: Circuit | None
) -> tuple[Table, Ints, Channels, Ints]:
    """A checked table of the readings, their rows of the map, the channels, and each match's.

    A channel is a row of the map, at each terminal and phase that an export's rows give for it.
    """
    matches = matching.matches
    keys = [(int(meter_map.reading[m.row]), m.channel.placing, m.row) for m in matches]
    heading = {
        k: files[m.file].headings[m.channel.column] for k, m in zip(keys, matches, strict=True)
    }
    listed = sorted(heading)
    number = {key: at for at, key in enumerate(listed)}
    rows = np.array([row for *_, row in listed], dtype=np.int64)
    reading = pd.factorize(pd.Series([key[:2] for key in listed], dtype=object))[0]
    first = np.unique(reading, return_index=True)[1]
    own = {
        name: np.array([listed[k][1][at] for k in first], dtype=object)
        for at, name in enumerate(PLACING)
        if any(name in file.own for file in files)
    }
    sheet = meter_map.described(rows[first], **own)
    meters = table_of(sheet, {}, plan=True, converts=True, further=placing_problems(circuit))
    if circuit is not None:
        bind(circuit, meters)
    channels = Channels(
        reading,
        meters.kind[reading],
        meters.energies[reading],
        meter_map.scale[rows],
        matching.parts[meter_map.reading[rows]],
        [heading[key] for key in listed],
    )
    return meters, rows[first], channels, np.array([number[key] for key in keys])


def _remark_on_map(meter_map: MeterMap, rows: Ints, account: Account) -> None:
    sheet, columns = meter_map.described(rows), meter_map.columns
    others, scaled = columns.others.iloc[rows], np.abs(meter_map.scale[rows]) != 1
    account.note(
        *unread_columns(sheet, others, columns.ours.keys() - {"scale"}),
        *unread_units(sheet, others, meter_map.kinds, rows, scaled),
    )
    guessed = meter_map.ids[rows[meter_map.unreviewed[rows]]].tolist()
    account.name(f"the map's guesses for {{}} are still marked under `{REVIEW}`", guessed)


def _carried(file: ExportFile, *, keeps_units: bool) -> pd.DataFrame:
    """The user's other columns, which a table that keeps its rows keeps too."""
    layout, cells = file.layout, file.sheet.cells
    dates = [at for at in layout.time[:-1] if heading_key(file.headings[at]) == "date"]
    if layout.tag is None:
        return cells.iloc[:, dates].astype(object).set_axis(["date"] * len(dates), axis="columns")
    read = {layout.tag, *layout.values, *layout.time} - set(dates)
    keys = enumerate(map(heading_key, file.headings))
    kept = [at for at, key in keys if at not in read and key not in COLUMNS]
    others = cells.iloc[:, [at for at in kept if keeps_units or at != layout.unit]]
    return others if file.sheet.typed else others.astype(object)


def _sum_up(export: Export, interval: float | None, account: Account) -> None:
    names = [place.file or "a table" for place in export.lines.places]
    source = shortlist(names) if len(names) < 3 else counted(len(names), "file")
    values, readings = export.cells.value, len(export.meters)
    good = len(values) - int(np.count_nonzero(np.isnan(values)))
    snapshots = 1 if export.times is None else len(export.times)
    account.headline = (
        f"read {source}: {counted(readings, 'reading')} of the meter map, with "
        f"{counted(good, 'value')} in {counted(snapshots, 'snapshot')}"
    )
    if interval is None and snapshots > 1 and 2 * len(values) < snapshots * readings:
        account.note(
            "most snapshots have few of the meters; to bring their times together, "
            "give interval='15min' or whichever"
        )
