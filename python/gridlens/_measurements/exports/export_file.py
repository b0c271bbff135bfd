"""One file of an export, with the channels that it names."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridlens._arrays import Ints
from gridlens._io.problems import Place
from gridlens._io.tables.cells import distinct_text
from gridlens._io.tables.sheet import Sheet, heading_key, stated_unit
from gridlens._io.tables.units import split_unit
from gridlens._measurements.columns import ACCURACY, column_key
from gridlens._measurements.exports.layout import (
    HEADINGS,
    find_layout,
    number_columns,
    with_time_column,
)
from gridlens._measurements.exports.names import MapNames
from gridlens._measurements.sources import OpenSource, TableOptions

PLACING = ("terminal", "phase")
OWN_NUMBERS = ("sigma", "lower", "upper", ACCURACY)


class Channel(NamedTuple):
    """A series of values: one column of the rows that have one key."""

    key: int
    column: int
    meter: str  # from the meter column, or else the file's name
    name: str  # its tag, or else its column's heading
    unit: str  # stated in the name or beneath it
    placing: tuple[str, ...]  # the terminal and phase, where the rows give their own


class ExportFile:
    """Rows with one meter and tag have one key."""

    def __init__(self, sheet: Sheet, names: MapNames) -> None:
        self.sheet = sheet = replace(sheet, cells=with_time_column(sheet))
        self.layout = layout = find_layout(sheet, names)
        self.headings = tuple(map(str, sheet.cells.columns))
        keys = list(map(column_key, self.headings))
        self.is_by_id = layout.tag is not None and heading_key(self.headings[layout.tag]) == "id"
        """Rows of `id` and `value` may have any of a table's columns that the map lacks."""
        wanted = ("kind", "element", *PLACING, *OWN_NUMBERS) if self.is_by_id else ()
        self.own = {name: keys.index(name) for name in wanted if name in keys}
        self.key, labels = self._keys([layout.meter, layout.tag, *map(self.own.get, PLACING)])
        self.key_count = max(len(labels), 1)
        stem = Path(sheet.place.file).stem if sheet.place.file else ""
        units = {at: stated_unit(sheet, self.headings[at]) for at in layout.values}
        self.channels = [
            Channel(
                key,
                at,
                stem if layout.meter is None else meter,
                self.headings[at] if layout.tag is None else tag,
                units[at] if layout.tag is None else split_unit(tag)[1],
                tuple(placing),
            )
            for key, (meter, tag, *placing) in enumerate(labels)
            for at in layout.values
        ]

    @property
    def short_rows(self) -> Ints:
        """Those that stop early, unless most do, as when a program leaves out empty last cells."""
        short = np.searchsorted(self.sheet.rows, self.sheet.short)
        return short if 2 * len(short) <= len(self.key) else short[:0]

    @property
    def drops_short_rows(self) -> bool:
        """A person may type a table of ids so, but a system's short row is a broken one."""
        return not self.is_by_id and (self.layout.meter is not None or self.layout.tag is not None)

    def column(self, at: int) -> pd.Series:
        return self.sheet.cells.iloc[:, at]

    def where(self, row: int) -> str:
        return self.sheet.place.where(int(self.sheet.rows[row]))

    def _keys(self, columns: list[int | None]) -> tuple[Ints, list[tuple[str, ...]]]:
        """Each row's key, and each key's cells in these columns."""
        key = np.zeros(len(self.sheet.cells), dtype=np.int64)
        labels: list[tuple[str, ...]] = [()]
        for at in columns:
            if at is None:
                labels = [(*label, "") for label in labels]
                continue
            codes, texts = distinct_text(self.column(at))
            if len(labels) == 1:
                key, labels = codes, [(*labels[0], text) for text in texts]
            else:
                key, pairs = pd.factorize(key * len(texts) + codes)
                labels = [(*labels[n // len(texts)], texts[n % len(texts)]) for n in pairs.tolist()]
        return key, labels


def open_exports(
    sources: list[OpenSource], names: MapNames, meter_map: Place | None, options: TableOptions
) -> list[ExportFile]:
    expected, decimal = HEADINGS | names.heading_keys(), options.get("decimal")
    return [
        ExportFile(
            source.readings(expected, meter_map, lambda s: number_columns(s, names, decimal)), names
        )
        for source in sources
    ]
