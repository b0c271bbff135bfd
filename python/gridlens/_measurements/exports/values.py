"""An export's cells as numbers, with NaN for what is flagged or is status text."""

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, Names, offsets
from gridlens._io.problems import Fault, Problem, first_faults, quoted, refuse_faults
from gridlens._io.tables.cells import EMPTY_WORDS, distinct_cells
from gridlens._io.tables.numbers import read_numbers
from gridlens._measurements.columns import ACCURACY, STATES, Columns, without_percent_signs
from gridlens._measurements.exports.account import Account
from gridlens._measurements.exports.export_file import OWN_NUMBERS, ExportFile
from gridlens._measurements.exports.quality import Quality, is_surely_quality
from gridlens._measurements.kinds import Kind, each_named
from gridlens._measurements.unread import unit_factors

# Words, perhaps after a code in brackets, or a row of stars. A number with a slip in it is neither.
_STATUS = re.compile(
    r"(\[-?\d+\] ?)?[\W_]*(?!inf(inity)?$)[^\W\d_][\W_]?[^\W\d_].*|[*?#]+|[a-z]", re.I | re.S
)
_NOT_FIGURES = re.compile(r"[^-+.,\deE;]")
_FLAGGED = {
    Quality.BAD: "{} flagged bad: missing",
    Quality.UNCERTAIN: "{} flagged uncertain: missing",
    Quality.ESTIMATED: "{} flagged as estimated: missing",
}


class Values:
    """The numbers of a file's mapped channels. Arrays have a row for each of `columns`."""

    def __init__(
        self, file: ExportFile, columns: list[int], kinds: Names, scaled: Flags, account: Account
    ) -> None:
        """`kinds` is each channel's by column and key, or "". `scaled` ones have a scale."""
        self._file, self.columns, self._account = file, columns, account
        self._kinds, self._scaled, self._mapped = kinds, scaled, kinds != ""
        shape = len(columns), len(file.key)
        self.numbers: Floats = np.empty(shape)
        self.given: Flags = np.empty(shape, dtype=bool)
        """Whether there is anything in the cell, good or bad."""
        self.own: dict[str, Floats] = {}
        self.keeps_units = True
        self._flagged: Flags | None = None
        if file.drops_short_rows and len(file.short_rows):
            self._flagged = np.zeros(shape, dtype=bool)
            self._flagged[:, file.short_rows] = True

    def flag(self, at: int, codes: Ints, texts: list[str], meaning: dict[str, Quality]) -> None:
        """Marks the cells that the column of qualities `at` does not call good."""
        file = self._file
        quality = np.array([meaning[text] for text in texts], dtype=np.int8)
        rows = np.flatnonzero((quality != Quality.GOOD)[codes])
        of = np.flatnonzero(np.isin(self.columns, file.layout.quality.get(at, [])))
        column, place = np.nonzero(self._mapped[np.ix_(of, file.key[rows])].T)[::-1]
        column, rows = of[column], rows[place]
        found = quality[codes[rows]]
        if (unknown := found == Quality.UNKNOWN).any():
            row, heading = rows[unknown.argmax()], file.headings[at]
            text = texts[codes[row]]
            question = (
                f"does {quoted(text)} mean good or bad? Give the flag that means good, "
                f"as in good_quality={text if text.isalnum() else 0!r}"
            )
            line = int(file.sheet.rows[row])
            if is_surely_quality(heading):
                raise file.sheet.place.error(question, line, heading)
            self._account.name(
                "the column {} is not read; if it is a quality, give good_quality=FLAG", [heading]
            )
            column, rows, found = column[~unknown], rows[~unknown], found[~unknown]
        if self._flagged is None:
            self._flagged = np.zeros(self.given.shape, dtype=bool)
        found[self._flagged[column, rows]] = Quality.GOOD  # another column has counted these
        self._flagged[column, rows] = True
        for each, what in _FLAGGED.items():
            if (among := found == each).any():
                self._account.count(what, among.sum(), file.where(rows[among.argmax()]))

    def read(self, decimal: str | None) -> None:
        file, sheet = self._file, self._file.sheet
        flat, count = self.numbers.reshape(-1), len(file.key)
        places, codes, cells = self._texts()
        status = _sort_out(cells)
        own = {name: file.column(at) for name, at in file.own.items() if name in OWN_NUMBERS}
        if ACCURACY in own:
            own[ACCURACY] = without_percent_signs(own[ACCURACY])
        self.own, problems = read_numbers(
            {"value": pd.Series(cells, dtype=object), **own},
            sheet.decimal or decimal,
            point_is_usual=sheet.point_is_usual,
        )
        flat[places] = self.own.pop("value")[codes]
        column, row = np.divmod(places, max(count, 1))
        if status:
            self._read_status(status, places, codes, column, row)
        np.equal(self.numbers, self.numbers, out=self.given)
        self.given.reshape(-1)[places[np.isin(codes, list(status))]] = True
        if self._flagged is not None:
            self.numbers[self._flagged], self.given[self._flagged] = np.nan, True

        others = [
            (m & self.rows_read, n, say) for m, n, say in problems if n in own.keys() - {ACCURACY}
        ]
        faults, total = first_faults(others, sheet.place, sheet.rows)
        for mask, _, say in (problem for problem in problems if problem[1] == "value"):
            wrong = np.flatnonzero(mask[codes])
            total += len(wrong)
            for at in wrong[np.argsort(row[wrong], kind="stable")][:20]:
                text = say if isinstance(say, str) else say(codes[at])
                heading = file.headings[self.columns[column[at]]]
                faults.append(Fault(sheet.place, int(sheet.rows[row[at]]), heading, text))
        refuse_faults(sorted(faults, key=lambda fault: fault.row or 0), total)
        self._convert_units()

    @cached_property
    def rows_read(self) -> Flags:
        return np.asarray(self._mapped.any(axis=0)[self._file.key])

    def _texts(self) -> tuple[Ints, Ints, list[Any]]:
        """Takes the columns of floats, and gives the other cells that count: their places in
        `numbers`, and theirs in a list of cells."""
        file, sheet, count = self._file, self._file.sheet, len(self._file.key)
        none = np.empty(0, np.int64)
        places, codes = [none], [none]
        distinct: list[list[Any]] = [[]]
        for number, at in enumerate(self.columns):
            column, rows = file.column(at), none
            if column.dtype.kind in "fiu":
                self.numbers[number] = column.to_numpy(dtype=float, na_value=np.nan)
                if at not in sheet.texts:
                    continue
                column = sheet.texts[at]
                rows = np.searchsorted(sheet.rows, column.index)
            else:
                self.numbers[number], rows = np.nan, np.arange(count)
            counts = self._mapped[number, file.key[rows]]
            if self._flagged is not None:
                counts &= ~self._flagged[number, rows]
            code, cells = distinct_cells(column if counts.all() else column[counts])
            places.append(number * count + rows[counts][code >= 0])
            codes.append(code[code >= 0])
            distinct.append(cells)
        starts = offsets(list(map(len, distinct)))
        shifted = [code + start for code, start in zip(codes, starts, strict=False)]
        cells = [cell for column_cells in distinct for cell in column_cells]
        return np.concatenate(places), np.concatenate(shifted), cells

    def _read_status(
        self, status: dict[int, str], places: Ints, codes: Ints, column: Ints, row: Ints
    ) -> None:
        """A switch's words are its state. Any other is a missing value."""
        worded = np.flatnonzero(np.isin(codes, list(status)))
        states = np.full(max(status) + 1, np.nan)
        states[list(status)] = [float(STATES.get(text.lower(), "nan")) for text in status.values()]
        is_switch = each_named(self._kinds.ravel(), Kind.is_status).reshape(self._kinds.shape)
        of_switch = is_switch[column[worded], self._file.key[row[worded]]]
        found = np.where(of_switch, states[codes[worded]], np.nan)
        self.numbers.reshape(-1)[places[worded]] = found
        if len(missing := worded[np.isnan(found)]):
            first = missing[row[missing].argmin()]
            where = f"{self._file.where(row[first])}: {quoted(status[codes[first]], 30)}"
            self._account.count("{} of status text: missing", len(missing), where)

    def _convert_units(self) -> None:
        """A column of units converts the values, unless the map has a scale that does."""
        file, sheet = self._file, self._file.sheet
        kind, kinds = pd.factorize(self._kinds[0])
        if file.layout.tag is not None:
            columns = Columns(sheet, ("value", *OWN_NUMBERS))
            wrong = columns.wrong_units(np.arange(len(kinds)), list(kinds))
            found = [((m[kind] & ~self._scaled[0])[file.key], n, say) for m, n, say in wrong]
            refuse_faults(*first_faults(found, sheet.place, sheet.rows))
        if file.layout.unit is None:
            return
        cells, heading = file.column(file.layout.unit), file.headings[file.layout.unit]
        if len(self.columns) > 1:
            self._account.name("the column {} is not read, as a row has several values", [heading])
            return
        factor, known = unit_factors(cells, kinds, kind[file.key])
        valued, scaled = self.rows_read & ~np.isnan(self.numbers[0]), self._scaled[0, file.key]
        if file.is_by_id and not known.any() and np.isnan(factor[valued]).any():
            row = np.flatnonzero(valued & np.isnan(factor))[0]
            text = f"{quoted(cells.iloc[row])} is no unit, so this column is not read"
            self._account.note(sheet.place.say(text, int(sheet.rows[row]), heading))
            return
        by_key = pd.Series(np.nan_to_num(factor[valued & scaled])).groupby(
            file.key[valued & scaled]
        )
        varies = np.zeros(len(factor), dtype=bool)
        varies[valued & scaled] = by_key.transform("first") != by_key.obj

        def unfit(row: int) -> str:
            what = f"a unit of {kinds[kind[file.key[row]]]}" if known[row] else "a known unit"
            return f"{quoted(cells.iloc[row])} is not {what}"

        problems: list[Problem] = [
            (valued & np.isnan(factor) & ~(scaled & known), heading, unfit),
            (varies, heading, "the unit changes here, and the map's scale fits only one"),
        ]
        refuse_faults(*first_faults(problems, sheet.place, sheet.rows))
        self.keeps_units = bool((factor[valued] == 1).all())
        factor = np.where(valued & ~scaled, factor, 1.0)
        for numbers in (self.numbers[0], *(v for n, v in self.own.items() if n != ACCURACY)):
            numbers *= factor


def _sort_out(cells: list[Any]) -> dict[int, str]:
    """Empties the cells that are words, and gives their text by their place."""
    try:
        if not _NOT_FIGURES.search(";".join(cells)):
            return {}
    except TypeError:  # some are numbers already
        pass
    status = {}
    for at, cell in enumerate(cells):
        text = str(cell).strip() if isinstance(cell, str | bool | np.bool_) else ""
        if text.lower() not in EMPTY_WORDS and _STATUS.fullmatch(text):
            status[at], cells[at] = text, ""
    return status
