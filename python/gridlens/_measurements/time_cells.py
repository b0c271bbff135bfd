"""The distinct times in one column, or in several that hold a time between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._io.problems import Problem, quoted
from gridlens._io.tables import time_parts
from gridlens._io.tables.clock import LIKELY_SERIALS
from gridlens._io.tables.sheet import Sheet
from gridlens._io.tables.stamp import Order
from gridlens._io.tables.time_parts import texts_of
from gridlens._io.tables.times import Times, factorized, read_times
from gridlens._measurements.sources import TableOptions
from gridlens._measurements.time_headings import read_heading

_ORDERS: dict[bool | None, Order] = {True: "dmy", False: "mdy"}
_LAST_CLOCK = 240_000
_CLOSING = "00:00 comes last in each date's rows, so it is read as the end of that date"


def distinct_times(
    sheet: Sheet, columns: Sequence[pd.Series], options: TableOptions, *, export: bool
) -> tuple[Ints, str, Times]:
    """Each row's place among the distinct cells, the heading to blame, and the cells' times."""
    names = [str(column.name) for column in columns]
    stated = (read_heading(name).order for name in names)
    order = next(filter(None, stated), None) or _ORDERS.get(options.get("day_first"))

    def read(codes: Ints, cells: pd.Series | list[str], name: str) -> tuple[Ints, str, Times]:
        cells = pd.Series(cells, dtype=object) if isinstance(cells, list) else cells
        usual, decimal = sheet.point_is_usual, options.get("decimal")
        return codes, name, read_times(cells, name, decimal, order, point_is_usual=usual)

    if len(columns) == 1:
        return read(*factorized(columns[0]), names[0])
    count = 3 if read_heading(names[0]).field == "year" else 1
    dates = time_parts.joined([texts_of(column) for column in columns[:count]], "-", 2)
    parts = [texts_of(column) for column in columns[count:]]
    if not any(any(texts) for _, texts in parts) or time_parts.has_own_clock(dates[1]):
        return read(*dates, names[0])
    if read_heading(names[-1]).field:
        parts = [time_parts.joined(parts, ":", 2)]
    for k, (codes, texts) in enumerate(parts):
        if any(texts) and time_parts.are_numbers(texts):
            clocks = time_parts.as_clocks(texts)
            if clocks is None:
                return _not_clocks(*read(*factorized(columns[-1]), names[-1]), names[0])
            parts[k] = codes, clocks
    clock = time_parts.joined(parts, " to ")
    closing = time_parts.with_closing_midnights(dates[0], clock) if export else None
    codes, name, times = read(*time_parts.with_dates(dates, closing or clock), names[-1])
    notes = (
        times.notes[:-1] if len(parts) > 1 else times.notes
    )  # the headings said which is the end
    # A fault is the date's if the dates have it by themselves.
    if any(mask.any() for mask, _, _ in times.problems):
        alone = read(*dates, names[0])
        if any(mask.any() for mask, _, _ in alone[2].problems):
            return alone
    return codes, name, replace(times, notes=(*notes, _CLOSING) if closing else notes)


def _not_clocks(codes: Ints, name: str, times: Times, dates: str) -> tuple[Ints, str, Times]:
    """Numbers beside a date that are no times of day. Unix times and serial dates need no date."""
    values = times.values.dropna()
    serial = values.between(*LIKELY_SERIALS).all() and (values % 1 > 0).any()
    if serial or (values > _LAST_CLOCK).all():
        return codes, name, times
    text = (
        f"these numbers are not plainly times of day, so the column {quoted(dates)} cannot be "
        "joined to them; write them as 14:30"
    )
    refused: Problem = (np.asarray(times.values == values.max()), name, text)
    return codes, name, replace(times, problems=[*times.problems, refused])
