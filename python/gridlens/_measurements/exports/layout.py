"""Which of an export's columns hold its meters, tags, times, values, qualities and units."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gridlens._io.tables.cells import distinct_text
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.sheet import Sheet, heading_key, plain_heading
from gridlens._measurements.exports.names import MapNames
from gridlens._measurements.exports.quality import are_flags, quality_columns
from gridlens._measurements.time_headings import form_of, read_heading
from gridlens._measurements.timing import TIME_HEADINGS, time_columns
from gridlens._measurements.unread import UNIT_HEADING

_SUFFIX = r"(id|ident|identifier|name|no|nr|num|number|nummer|code|path|serial(no|number)?)?"
_METER = re.compile(
    rf"(meter|mtr|device|serial|badge|mpan|nmi|esi|cups|ean|pod|sdp|spid|servicepoint|usagepoint"
    rf"|endpoint|zaehler|zähler|compteur|medidor|contador|account|premises?|customer|site){_SUFFIX}"
)
_TAG = re.compile(
    rf"id|name|(tag|point|pipoint|signal|channel|item|node|variable|parameter|measurement|sensor"
    rf"|datapoint|register|quantity|metric|field|key|obis|readingtype|messstelle){_SUFFIX}"
)
_VALUE = re.compile(
    r"(tag|point|read|reading|measured|avg|average|v)?(value|val)|reading|read|avg|average|mean"
    r"|wert|messwert|valor|valeur|valore|waarde"
)
HEADINGS = {
    *TIME_HEADINGS,
    "id",
    "tag",
    "tagname",
    "tag_name",
    "name",
    "point",
    "point_name",
    "meter",
}
HEADINGS |= {"meter_id", "value", "val", "reading", "quality", "status", "unit"}
"""The usual ones, by which the header row is found."""

_FIGURE = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_SEARCHED = 12  # the leading columns whose cells may show them to hold names


@dataclass(frozen=True)
class Layout:
    """Places among a sheet's columns."""

    time: list[int]
    values: list[int]  # just one if a column of tags says what each row is
    meter: int | None = None
    tag: int | None = None
    unit: int | None = None
    quality: dict[int, list[int]] = field(default_factory=dict)  # and the values that each is of
    start: int | None = None  # of the period that ends at the row's time


def with_time_column(sheet: Sheet) -> pd.DataFrame:
    """The cells, with the times and names in a DataFrame's index as columns."""
    frame = sheet.cells
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(frame.columns.map(lambda name: ".".join(map(str, name))), axis=1)
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return frame.rename_axis(str(frame.index.name or "time")).reset_index(allow_duplicates=True)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def find_layout(sheet: Sheet, names: MapNames) -> Layout:
    headings = list(sheet.cells.columns)
    keys = list(map(plain_heading, headings))
    mapped = {at for at, heading in enumerate(headings) if names.is_channel(heading)}
    ours = list(map(heading_key, headings))
    by_id = "id" in ours and "value" in ours
    if by_id:
        mapped -= {ours.index("id"), ours.index("value")}
    time = _time_columns(sheet, mapped, ours, names)
    quality = quality_columns(headings, mapped | set(time))
    spare = [at for at in range(len(keys)) if at not in {*mapped, *time, *quality}]
    unit = next((at for at in spare if UNIT_HEADING.fullmatch(keys[at])), None)
    value = next((at for at in spare if ours[at] == "value"), None)
    if value is None:
        value = next((at for at in spare if _VALUE.fullmatch(keys[at])), None)
    spare = [at for at in spare if at != value]

    meter = _naming_column(sheet, spare, _METER, names.is_meter)
    spare = [at for at in spare if at != meter]
    tag = None
    if value is not None or not mapped:
        literal = [ours.index("id")] if by_id and ours.index("id") in spare else []
        tag = _naming_column(sheet, literal, _TAG, names.is_channel)
        tag = _naming_column(sheet, spare, _TAG, names.is_channel) if tag is None else tag
    if meter is None:  # its cells match nothing, but they still tell its meters apart
        meter = next((at for at in spare if at != tag and _METER.fullmatch(keys[at])), None)
    if tag is None and not mapped:
        tag = next((at for at in spare if at != meter and _TAG.fullmatch(keys[at])), None)
    if tag is None and meter is None and not mapped and _times_recur(sheet, time):
        tag = next(
            (at for at in spare if at != unit and _holds_names(sheet.cells.iloc[:, at])), None
        )
    unit = None if unit == tag else unit
    spare = [at for at in spare if at not in (meter, tag, unit)]
    if tag is not None or meter is not None or len(mapped) == 1:  # so a row is one meter's
        quality |= {at: [] for at in spare[:_SEARCHED] if _holds_flags(sheet.cells.iloc[:, at])}
        spare = [at for at in spare if at not in quality]
    if tag is not None and value is None:
        numeric = [at for at in spare if _holds_figures(sheet.cells.iloc[:, at])]
        if len(numeric) == 1:
            value = numeric[0]
        elif meter is None:  # so these are the names of meters that have several columns each
            meter, tag = tag, None
        else:
            tag = None
    if tag is not None and value is not None:
        values = [value]
    else:
        values = sorted({*mapped, *spare, *([] if value is None else [value])})
    applied = {at: [v for v in values if not of or v in of] for at, of in quality.items()}
    start = _start_column(sheet, time, mapped)
    values = [at for at in values if at != start]
    return Layout(
        time, values, meter, tag, unit, {at: of for at, of in applied.items() if of}, start
    )


def _time_columns(sheet: Sheet, mapped: set[int], keys: list[str], names: MapNames) -> list[int]:
    """With a map of ids alone, a column headed just `time` is never passed over."""
    time = time_columns(sheet, mapped)
    if "time" in keys and not names.meters.exact and keys.index("time") not in {*time, *mapped}:
        time = [keys.index("time")]
    for at in time:
        for other in (k for k, key in enumerate(keys) if key == keys[at] and k != at):
            if (
                not sheet.cells.iloc[:, at]
                .astype(str)
                .equals(sheet.cells.iloc[:, other].astype(str))
            ):
                problem = "the table has this column twice, with other times; save each part apart"
                raise sheet.place.error(problem, column=str(sheet.cells.columns[at]))
    return time


def _start_column(sheet: Sheet, time: list[int], mapped: set[int]) -> int | None:
    """The starts of periods whose ends are the rows' times."""
    edges = [read_heading(str(name)) for name in sheet.cells.columns[:_SEARCHED]]
    if len(time) != 1 or time[0] >= len(edges) or edges[time[0]].edge <= 0:
        return None
    starts = [
        at for at, each in enumerate(edges) if each.known and each.edge < 0 and at not in mapped
    ]
    return next((at for at in starts if form_of(sheet.cells.iloc[:, at]) == "stamp"), None)


def _distinct(column: pd.Series) -> list[str]:
    coded = isinstance(column.dtype, pd.CategoricalDtype)
    return distinct_text(pd.Series(column.cat.categories) if coded else column)[1]


def _holds_flags(column: pd.Series) -> bool:
    return column.dtype.kind != "f" and len(texts := _distinct(column)) < 30 and are_flags(texts)


def _naming_column(
    sheet: Sheet, spare: list[int], usual: re.Pattern[str], is_known: Callable[[object], bool]
) -> int | None:
    """The column with most of the map's names in it. Under an unusual heading, figures are not."""
    found = []
    for rank, at in enumerate(spare):
        column = sheet.cells.iloc[:, at]
        headed = bool(usual.fullmatch(plain_heading(column.name)))
        if headed or (rank < _SEARCHED and column.dtype.kind != "f"):
            texts = _distinct(column)
            known = list(filter(is_known, texts))
            chance = all(len(text) < 5 and _FIGURE.fullmatch(text) for text in known)
            if known and (headed or not chance or 2 * len(known) > len(texts)):
                found.append((len(known), headed, -at))
    return -max(found)[2] if found else None


def _times_recur(sheet: Sheet, time: list[int]) -> bool:
    return bool(time) and 3 * sheet.cells.iloc[:, time].duplicated().sum() > len(sheet.cells)


def _holds_names(column: pd.Series) -> bool:
    """Words, or serial numbers."""
    return not _holds_figures(column) or "".join(map(str, column.iloc[:200])).isdecimal()


def _holds_figures(column: pd.Series) -> bool:
    if column.dtype.kind in "fiu":
        return True
    texts = [text for text in map(str, column.iloc[:200]) if text]
    return 2 * sum(bool(_FIGURE.fullmatch(text)) for text in texts) > len(texts)


def number_columns(
    first: Sheet, names: MapNames, decimal: str | None
) -> tuple[Collection[int], str | None]:
    """From an export's first rows: the columns to read as floats, and their decimal mark."""
    layout = find_layout(first, names)
    headings = first.cells.columns

    def is_surely_numbers(at: int) -> bool:
        """A column of serial numbers may not have shown a mapped one yet."""
        named = names.is_channel(headings[at]) or _VALUE.fullmatch(plain_heading(headings[at]))
        return bool(named) or not _holds_names(first.cells.iloc[:, at])

    places = list(filter(is_surely_numbers, layout.values))
    figures = list(filter(_FIGURE.fullmatch, set(np.ravel(first.cells.iloc[:, places]))))
    if decimal is None and first.point_is_usual and "," not in "".join(figures):
        return places, "."
    cells = {"value": pd.Series(figures, dtype=object)}
    marks = [
        mark
        for mark in ([".", ","] if decimal is None else [decimal])
        if not any(m.any() for m, _, _ in read_numbers(cells, mark, point_is_usual=False)[1])
    ]
    return places, marks[0] if len(marks) == 1 else None
