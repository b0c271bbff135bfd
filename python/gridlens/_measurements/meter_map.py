"""The map that says what each meter measures, and where a mapped table's rows came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from gridlens._arrays import Ints, Names
from gridlens._io.problems import Fault, Place, Problem, any_of, first_faults, refuse_faults
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.sheet import Sheet, name_key
from gridlens._measurements.columns import ACCURACY, Columns, without_percent_signs

DESCRIBING = ("kind", "element", "terminal", "phase")
_NUMBERS = ("sigma", "lower", "upper", "scale", ACCURACY)
MAP_COLUMNS = ("id", "meter", "column", *DESCRIBING, *_NUMBERS)
REVIEW = "review"  # a draft's column of what was guessed


class MeterMap:
    """Arrays have an item for each row of the map."""

    def __init__(self, sheet: Sheet, decimal: str | None) -> None:
        self.sheet = sheet
        self.columns = columns = Columns(sheet, (*MAP_COLUMNS, REVIEW))
        named = {"meter", "column"} & columns.ours.keys()
        columns.require(*([] if named else ["id"]), "kind", "element")
        if not len(sheet.cells):
            raise sheet.place.error("the meter map has no rows")
        self.meters, self.headings = self._text("meter"), self._text("column")
        self.names_a_meter = (self.meters != "") | (self.headings != "")
        dots = np.where((self.meters != "") & (self.headings != ""), ".", "").astype(object)
        given = self._text("id")
        self.ids = np.where(given == "", self.meters + dots + self.headings, given)
        self.kinds = np.array([kind.lower() for kind in self._text("kind")], dtype=object)
        self.unreviewed = self._text(REVIEW) != ""
        # A draft leaves empty what it could not guess.
        self.blank = self.unreviewed & ((self.kinds == "") | (self._text("element") == ""))
        self.reading = pd.factorize(np.array(list(map(name_key, self.ids)), dtype=object))[0]
        """Rows with one id share a number."""
        self._first = np.unique(self.reading, return_index=True)[1][self.reading]
        problems = self._read_numbers(decimal)
        kinds, names = columns.text("kind")
        self.refuse(*problems, *columns.wrong_units(kinds, names), *self._wrong_ids())

    def refuse(self, *problems: Problem) -> None:
        refuse_faults(*first_faults(problems, self.sheet.place, self.sheet.rows))

    def described(self, rows: Ints, **others: Names) -> Sheet:
        """These rows as the cells of a measurement table with no values."""
        ours = self.columns.ours
        cells = {name: ours[name].to_numpy(object)[rows] for name in DESCRIBING if name in ours}
        numbers = {name: column[rows] for name, column in self._numbers.items()}
        frame = pd.DataFrame({"id": self.ids[rows], **cells, **others, **numbers})
        return replace(self.sheet, cells=frame, rows=self.sheet.rows[rows], units={})

    def _text(self, name: str) -> Names:
        codes, texts = self.columns.text(name)
        return np.array(texts, dtype=object)[codes]

    def _read_numbers(self, decimal: str | None) -> list[Problem]:
        ours, empty = self.columns.ours, np.full(len(self.ids), np.nan)
        given = {name: ours[name] for name in _NUMBERS if name in ours}
        if ACCURACY in given:
            given[ACCURACY] = without_percent_signs(given[ACCURACY])
        # The readings' mark may not be the map's, so it only applies if the map is ambiguous.
        for mark in (None, decimal):
            numbers, problems = read_numbers(given, mark, point_is_usual=self.sheet.point_is_usual)
            by_class = np.isnan(numbers.get("sigma", empty))
            problems = [(m & by_class if n == ACCURACY else m, n, say) for m, n, say in problems]
            if not any_of(problems).any():
                break
        scale = numbers.pop("scale", empty)
        self.scale = np.where(np.isnan(scale), 1.0, scale)
        # Of rows that are added, the largest sigma is that of their sum.
        grouped = pd.DataFrame(numbers, index=range(len(scale))).groupby(self.reading)
        self._numbers = {name: grouped[name].transform("max").to_numpy() for name in numbers}
        return [
            *problems,
            (np.isinf(scale) | (scale == 0), "scale", "it must be finite and not 0"),
            (by_class & (numbers.get(ACCURACY, empty) < 0), ACCURACY, "it is negative"),
        ]

    def _wrong_ids(self) -> list[Problem]:
        first = self._first
        again = (first != np.arange(len(first))) & (self.ids != "")
        source = pd.DataFrame({"id": first, "meter": self.meters, "column": self.headings})
        added = again & self.names_a_meter & self.names_a_meter[first]
        added &= ~source.duplicated().to_numpy()
        problems: list[Problem] = [
            (self.ids == "", "id", "it is empty"),
            (again & ~added, "id", "an earlier meter has this id"),
        ]
        for name in DESCRIBING:
            text = np.array([cell.lower() for cell in self._text(name)], dtype=object)
            differs = added & ~self.blank & (text != text[first])
            problems.append((differs, name, "rows with one id are added, so they must agree here"))
        return problems


@dataclass(frozen=True)
class Origin:
    """Where the rows of a table came from, if it was made from a map or from several files."""

    places: list[Place]
    source: Ints  # each row's place in `places`
    map: Sheet | None = None
    meter: Ints | None = None  # each row's place in the map
    own: tuple[str, ...] = ()  # the columns that are the rows' own, besides the value and time

    def faults(self, problems: Sequence[Problem], lines: Ints) -> tuple[list[Fault], int]:
        """A table's problems, each given once and in the file that it comes from."""
        faults: list[Fault] = []
        total = 0
        for mask, column, message in problems:
            mapped = column not in ("value", "time", *self.own)
            if mapped and self.map is not None and self.meter is not None:
                rows = np.flatnonzero(mask)
                once = np.zeros(len(mask), dtype=bool)
                once[rows[np.unique(self.meter[rows], return_index=True)[1]]] = True
                found = [(once, self.map.place, self.map.rows[self.meter] if len(rows) else lines)]
            else:
                sources = np.unique(self.source[mask])
                found = [(mask & (self.source == at), self.places[at], lines) for at in sources]
            for rows_found, place, numbers in found:
                first, count = first_faults([(rows_found, column, message)], place, numbers)
                faults, total = faults + first, total + count
        return sorted(faults, key=lambda fault: (str(fault.place), fault.row or 0)), total
