"""The distinct times in one column, or in several that hold a time between them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._io.problems import any_of, quoted
from gridlens._io.tables import time_parts
from gridlens._io.tables.clock import LIKELY_SERIALS
from gridlens._io.tables.sheet import Sheet
from gridlens._io.tables.stamp import Order
from gridlens._io.tables.time_parts import texts_of
from gridlens._io.tables.times import RANGES, Times, factorized, read_times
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
                found = read(*factorized(columns[-1]), names[-1])
                _require_whole(sheet, *found, names[0])
                return found
            parts[k] = codes, clocks
    clock = time_parts.joined(parts, " to ")
    closing = time_parts.with_closing_midnights(dates[0], clock) if export else None
    codes, name, times = read(*time_parts.with_dates(dates, closing or clock), names[-1])
    # Where two columns are joined as a range, their headings say which is the end.
    notes = [note for note in times.notes if note != RANGES or len(parts) == 1]
    problems = times.problems
    if any_of(problems).any() and any_of(read(*dates, names[0])[2].problems).any():
        problems = [(mask, names[0], text) for mask, _, text in problems]
    notes += [_CLOSING] if closing else []
    return codes, name, replace(times, problems=problems, notes=tuple(notes))


def _require_whole(sheet: Sheet, codes: Ints, name: str, times: Times, dates: str) -> None:
    """Numbers beside a date that are no times of day must be Unix times or serial dates."""
    values = times.values.dropna()
    serial = values.between(*LIKELY_SERIALS).all() and (values % 1 > 0).any()
    if not serial and not (values > _LAST_CLOCK).all():
        problem = (
            f"these numbers are not plainly times of day, so the column {quoted(dates)} cannot be "
            "joined to them; write them as 14:30"
        )
        raise sheet.place.error(problem, int(sheet.rows[np.argmax(codes == values.idxmax())]), name)
