"""The public drafting of a meter map."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Floats
from gridlens._errors import InputError
from gridlens._io.tables.sheet import Sheet, name_key
from gridlens._io.tables.units import unit_in_name, unit_of
from gridlens._measurements.columns import ACCURACY, STATES
from gridlens._measurements.drafting.agreement import check_agreement
from gridlens._measurements.drafting.guesses import guess
from gridlens._measurements.drafting.places import Places
from gridlens._measurements.drafting.tags import read_tag
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.export_file import ExportFile, open_exports
from gridlens._measurements.exports.file_times import file_times
from gridlens._measurements.exports.names import MapNames
from gridlens._measurements.exports.samples import rows_by_key
from gridlens._measurements.loading import table_of
from gridlens._measurements.meter_map import REVIEW
from gridlens._measurements.placing import Placer
from gridlens._measurements.reading import Measurements
from gridlens._measurements.sources import TableOptions, open_sources
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of

_SAMPLED = 200  # of each channel's rows, from all through its file
_COLUMNS = "id", "meter", "column", "kind", "element", "terminal", "phase", "scale", ACCURACY
_WORKING = "reasons", "stem", "direction", "unit", "rms", "bus", "kv", "phases"


class _Seen(NamedTuple):
    meter: str  # "" if the name alone is its id
    name: str
    unit: str
    values: Floats
    has_states: bool  # such as CLOSED


def draft_meter_map(
    source: Measurements,
    network: Network,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    time_zone: str | None = None,
    serial_dates: bool | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A meter map with a row for each channel of an export, guessed from units, names and values.

    The column `review` says what was guessed in each row, and from what. Check the row and empty
    that cell: until then `read_measurements` warns of it, and passes over a row that has no kind
    or element. The source and the options are as for `read_measurements`.
    """
    circuit = circuit_of(network)
    options: TableOptions = {"sheet": sheet, "decimal": decimal, "day_first": day_first}
    options |= {"time_zone": time_zone, "serial_dates": serial_dates, "encoding": encoding}
    files = open_exports(open_sources(source, options)[0], MapNames(), None, options)
    seen: dict[tuple[str, str], _Seen] = {}
    for file, by_file in zip(files, _are_meters(files, options), strict=True):
        for channel in _channels(file, by_file):
            seen.setdefault((name_key(channel.meter), name_key(channel.name)), channel)
    if not seen:
        raise InputError("there is no channel in it", file=files[0].sheet.place.file)
    places, rows = Places(circuit), []
    tags = {name: read_tag(name) for name in {channel.name for channel in seen.values()}}
    for meter, name, unit, values, has_states in seen.values():
        tag = tags[name]._replace(quantity="closed") if has_states else tags[name]
        near = places.find(meter or name, tag.quantity) or places.find(name, tag.quantity)
        found = dict(vars(guess(tag, unit, values, near)))
        if place := found.pop("place"):
            phases = 3 if circuit.model.balanced else place.phases
            found |= {"bus": place.bus, "kv": place.kv, "phases": phases}
        found["rms"] = np.sqrt(np.mean(values**2)) if len(values) else np.nan
        named = {"id": "" if meter else name, "meter": meter, "column": name if meter else ""}
        rows.append({**named, **found, "stem": tag.stem, "direction": tag.direction, "unit": unit})
    draft = pd.DataFrame(rows, columns=[*_COLUMNS, *_WORKING]).astype({"terminal": "Int64"})
    _net_both_directions(draft)
    _reactive_as_active(draft)
    _drop_what_has_no_place(draft, circuit)
    check_agreement(draft)
    draft[REVIEW] = draft["reasons"].map("; ".join)
    draft["scale"] = draft["scale"].mask(draft["scale"] == 1)
    unused = [] if draft["meter"].any() else ["meter", "column"]
    return draft.drop(columns=[*_WORKING, *unused])


def _are_meters(files: list[ExportFile], options: TableOptions) -> list[bool]:
    """Files with the same headings are of different meters if their times overlap."""
    alike = defaultdict(list)
    for file in files:
        alike[file.headings].append(file)
    overlap = {}
    for headings, group in alike.items():
        pair = [file for file in group if len(file.key)][:2]
        overlap[headings] = len(pair) == 2 and pair[0].layout.meter is None
        if overlap[headings]:
            read = [np.ones(len(file.key), dtype=bool) for file in pair]
            one, other = (found.times for found in file_times(pair, read, options, Account()))
            shared = {c.name for c in pair[0].channels} & {c.name for c in pair[1].channels}
            overlap[headings] = bool(shared) and (
                one is None or other is None or one[0] <= other[len(other) // 2] <= one[-1]
            )
    return [overlap[file.headings] for file in files]


def _channels(file: ExportFile, by_file: bool) -> Iterator[_Seen]:
    layout = file.layout
    order, start = rows_by_key(file.key, file.key_count)
    cells = {at: file.column(at).array for at in layout.values}
    for channel in file.channels:
        rows = order[start[channel.key] : start[channel.key + 1]]
        rows = rows[:: len(rows) // _SAMPLED + 1]
        values, has_states = _figures(np.asarray(cells[channel.column].take(rows)))
        stated = (
            "" if layout.unit is None or not len(rows) else file.column(layout.unit).iloc[rows[0]]
        )
        unit = (
            channel.unit or unit_in_name(channel.name) or unit_of(str(stated)) * (len(cells) == 1)
        )
        meter = channel.meter if by_file or layout.meter is not None else ""
        if channel.name:
            yield _Seen(meter, channel.name, unit, values, has_states)


def _figures(cells: np.ndarray) -> tuple[Floats, bool]:
    """The cells that are plainly numbers, with either mark, and whether any is a switch's state."""
    texts = [] if cells.dtype.kind in "fiu" else [str(cell).lower() for cell in cells]
    if texts:
        cells = pd.to_numeric(np.array([t.replace(",", ".") for t in texts], object), "coerce")
    values = np.asarray(cells, dtype=float)
    return values[np.abs(values) < 1e30], not STATES.keys().isdisjoint(texts)


def _net_both_directions(draft: pd.DataFrame) -> None:
    """Gives one id to a meter's energy delivered and received, so that they are added."""
    directed = draft[(draft["direction"] != 0) & (draft["meter"] != "") & (draft["kind"] != "")]
    together = directed.groupby(["meter", "stem", "kind"])["direction"]
    pairs = directed[(together.transform("size") == 2) & (together.transform("sum") == 0)]
    draft.loc[pairs.index, "id"] = pairs["meter"] + ".net " + pairs["stem"]
    for reasons in pairs["reasons"]:
        reasons.append("id: added to the other direction")


def _reactive_as_active(draft: pd.DataFrame) -> None:
    """A Q takes the sign of the P beside it, and its prefix if it states no unit of its own."""
    keys, placed = ["meter", "element", "phase", "direction"], draft[draft["element"] != ""]
    active = placed[placed["kind"].str.startswith("p_")].drop_duplicates(keys).set_index(keys)
    reactive = placed[placed["kind"].str.startswith("q_")]
    pairs = reactive.join(active[["kind", "scale"]].add_suffix("_of_p"), on=keys, how="inner")
    draft.loc[pairs.index, "scale"] = np.copysign(pairs["scale"], pairs["scale_of_p"])
    bare = pairs[pairs["unit"] == ""]
    draft.loc[bare.index, "kind"] = ["q_" + kind[2:-1] + "var" for kind in bare["kind_of_p"]]
    for reasons in pairs["reasons"]:
        reasons.append("unit and sign: as its P")


def _drop_what_has_no_place(draft: pd.DataFrame, circuit: Circuit) -> None:
    """Empties the element of a row that the network would refuse, so that the draft can be read."""
    guessed = draft[(draft["kind"] != "") & (draft["element"] != "")]
    sheet = Sheet.of(guessed[["kind", "element", "terminal", "phase"]])
    for mask, _, say in Placer(circuit, table_of(sheet, {}, plan=True, converts=True)).problems:
        for row in np.flatnonzero(mask).tolist():
            guessed["reasons"].iloc[row].append(say if isinstance(say, str) else say(row))
        draft.loc[guessed.index[mask], "element"] = ""
