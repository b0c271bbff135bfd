"""Which of an export's channels each row of the meter map takes."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Ints
from gridlens._errors import shortlist
from gridlens._io.problems import quoted, suggestion
from gridlens._io.tables.sheet import name_key
from gridlens._io.tables.units import contradicts, conversion, unit_in_name
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.export_file import Channel, ExportFile
from gridlens._measurements.exports.names import MapNames
from gridlens._measurements.meter_map import MeterMap

# Each row of the map, with the channels that fit it in each file, and whether they fit exactly.
_Found = dict[int, dict[int, list[tuple[Channel, bool]]]]


@dataclass(frozen=True)
class Match:
    row: int  # of the map
    file: int
    channel: Channel


@dataclass(frozen=True)
class Matching:
    matches: list[Match]
    parts: Ints  # how many rows are added to make each of the map's readings
    by_meter: bool  # whether any row was found by its meter and column, and not by its id


def match_channels(
    meter_map: MeterMap, names: MapNames, files: list[ExportFile], account: Account
) -> Matching:
    by_id, by_meter = _candidates(meter_map, names, files)
    has_id = np.isin(meter_map.reading, meter_map.reading[list(by_id)])
    by_meter = {row: found for row, found in by_meter.items() if not has_id[row]}
    wanted = ~has_id
    wanted[list(by_id)] = True
    wanted &= ~meter_map.blank
    matches = [
        Match(row, file, channel)
        for row, found in sorted((by_id | by_meter).items())
        for file, fitting in found.items()
        for channel in _best(fitting, meter_map.kinds[row])
    ]
    if not len(files[0].key):  # an export with no rows gives a table with none
        nothing = Channel(0, (files[0].layout.values or [0])[0], "", "", "", ("", ""))
        return Matching([Match(0, 0, nothing)], np.ones(1, np.int64), by_meter=False)
    _account_for_others(files, matches, account)
    blank = {match.row for match in matches if meter_map.blank[match.row]}
    account.name("the map gives no kind or element for {}", meter_map.ids[sorted(blank)].tolist())
    matches = [match for match in matches if match.row not in blank]
    if blank and not matches:
        problem = "each row that the readings have still needs its kind and its element"
        raise meter_map.sheet.place.error(problem, int(meter_map.sheet.rows[min(blank)]))
    absent = wanted.copy()
    absent[[match.row for match in matches]] = False
    _check(meter_map, files, matches, absent, account)
    return Matching(
        matches, np.bincount(meter_map.reading, wanted).astype(np.int64), bool(by_meter)
    )


def _candidates(
    meter_map: MeterMap, names: MapNames, files: list[ExportFile]
) -> tuple[_Found, _Found]:
    """The channels that have a row's id, and those that have its meter and column."""
    row_of_id: dict[str | None, int] = {}
    rows_of: dict[tuple[str | None, str | None], list[int]] = defaultdict(list)
    listed = zip(meter_map.ids, meter_map.meters, meter_map.headings, strict=True)
    for row, given in enumerate(listed):
        row_of_id.setdefault(name_key(given[0]), row)
        rows_of[name_key(given[1]), name_key(given[2])].append(row)
    rows_of.pop(("", ""), None)
    by_id: _Found = defaultdict(lambda: defaultdict(list))
    by_meter: _Found = defaultdict(lambda: defaultdict(list))
    for number, file in enumerate(files):
        layout = file.layout
        alone = layout.tag is None and len(layout.values) == 1  # so the meter's name is enough
        for channel in file.channels:
            meter, column = names.meters.find(channel.meter), names.columns.find(channel.name)
            exact = (meter, column) == (name_key(channel.meter), name_key(channel.name))
            keys = [(meter, column), ("", column), *([(meter, "")] if alone else [])]
            rows = [row for key in keys for row in rows_of.get(key, ())]
            for row in rows:
                by_meter[row][number].append((channel, exact))
            # A heading is no id in a file that the map knows as one meter's.
            is_id = layout.tag is not None or (layout.meter is None and not (meter and rows))
            ids = [channel.name] if is_id else []
            if not rows:
                ids += [f"{channel.meter}.{channel.name}", *([channel.meter] if alone else [])]
            for name in ids:
                if (key := names.ids.find(name)) is not None:
                    by_id[row_of_id[key]][number].append((channel, key == name_key(name)))
                    break
    return dict(by_id), dict(by_meter)


def _best(fitting: list[tuple[Channel, bool]], kind: str) -> list[Channel]:
    """An exact name wins, and then one whose unit is the kind's."""
    if len(fitting) == 1:
        return [fitting[0][0]]
    ranks = [(exact, not contradicts(channel.unit, kind)) for channel, exact in fitting]
    best = max(ranks)
    return [channel for (channel, _), rank in zip(fitting, ranks, strict=True) if rank == best]


def _account_for_others(files: list[ExportFile], matches: list[Match], account: Account) -> None:
    """A meter that is not read at all is named once, and so is a column of those that are."""
    taken = {(match.file, match.channel) for match in matches}
    meters = {(match.file, match.channel.meter) for match in matches}
    several = len({file.headings for file in files}) < len(files)
    for number, file in enumerate(files):
        by_meter = file.layout.meter is not None or (several and file.layout.tag is None)
        left = [channel for channel in file.channels if (number, channel) not in taken]
        names = [c.meter if by_meter and (number, c.meter) not in meters else c.name for c in left]
        account.name("the meter map lacks {}, which are not read", list(filter(None, names)))


def _check(
    meter_map: MeterMap,
    files: list[ExportFile],
    matches: list[Match],
    absent: np.ndarray,
    account: Account,
) -> None:
    count, kinds = len(meter_map.ids), meter_map.kinds
    unscaled = np.abs(meter_map.scale) == 1
    twice, units = np.zeros(count, dtype=bool), np.full(count, "", dtype=object)
    first: dict[tuple[int, int], Channel] = {}
    for match in matches:
        row, channel = match.row, match.channel
        other = first.setdefault((row, match.file), channel)
        twice[row] |= other.column != channel.column or other.unit != channel.unit
        if unscaled[row] and contradicts(channel.unit, kinds[row]):
            units[row] = channel.unit
    plain = [match for match in matches if unscaled[match.row]]
    named = {(m.channel.name, kinds[m.row]) for m in plain}
    named |= {(files[m.file].headings[m.channel.column], kinds[m.row]) for m in plain}
    misnamed = {
        (name, kind)
        for name, kind in named
        if (unit := unit_in_name(name))
        and contradicts(unit, kind, shared=True)
        and conversion(unit, kind.rpartition("_")[2]) != 1
    }
    account.name(
        "the names of {} state another unit than their kinds", sorted(n for n, _ in misnamed)
    )

    def no_column(row: int) -> str:
        taken = {match.channel for match in matches}
        spare = [name_key(c.name) for c in files[0].channels if c not in taken]
        name = meter_map.ids[row]
        return f"the readings have no column {quoted(name)}{suggestion(name, spare)}"

    def other_unit(row: int) -> str:
        return f"the readings' column is in {units[row]}; give the kind in that unit, or a scale"

    # One table with a column a meter is expected to have all of a map of ids.
    lone = len(files) == 1 and files[0].layout.tag is None and files[0].layout.meter is None
    required = lone and bool(matches) and not meter_map.names_a_meter.any()
    meter_map.refuse(
        (absent & required, "id", no_column),
        (twice, "id", "the readings have this column twice"),
        (units != "", "kind", other_unit),
    )
    if not matches:
        file = files[0]
        found = dict.fromkeys(
            c.name if file.layout.meter is None else c.meter for c in file.channels
        )
        raise file.sheet.place.error(
            f"nothing here is in the meter map: it has {shortlist(map(quoted, found), 5)} "
            f"under the headings {shortlist(map(quoted, file.headings), 8)}, and the map has "
            f"{shortlist(map(quoted, meter_map.ids), 3)}"
        )
    account.name("the readings lack the map's {}", meter_map.ids[absent].tolist())
