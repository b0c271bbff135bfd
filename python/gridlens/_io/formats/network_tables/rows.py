"""Parses the tables' cells, and records a fault for each that cannot be read."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridlens._errors import InputError
from gridlens._io.formats.network_tables import notation
from gridlens._io.formats.network_tables.notation import Cell
from gridlens._io.formats.network_tables.schema import CONNECTIONS, TABLES, Form
from gridlens._io.problems import Fault, Place, quoted, suggestion
from gridlens._io.tables.cells import EMPTY_WORDS
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.sheet import Sheet, heading_key, stated_unit
from gridlens._io.tables.units import contradicts

_FLAGS = dict.fromkeys(("true", "yes", "y", "1", "1.0", "wahr", "verdadeiro", "vrai"), True)
_FLAGS |= dict.fromkeys(("false", "no", "n", "0", "0.0", "falsch", "falso", "faux"), False)
_REMARK = re.compile(r"note|comment|remark|description|#")
_OPTION = re.compile(r"give decimal=('.')(.*?), or decimal=")
_NUMERIC = ("number", "whole", "grid")


@dataclass(frozen=True)
class Row:
    place: Place
    line: int
    values: dict[str, Any]  # of the filled cells
    valid: bool

    def fault(self, text: str, column: str | None = None) -> Fault:
        return Fault(self.place, self.line, column, text)


class Reader:
    """Parses all tables with one decimal mark, which a cell in any of them can determine."""

    def __init__(self, sheets: Mapping[str, Sheet], decimal: str | None) -> None:
        self.faults: list[Fault] = []
        self._sheets = sheets
        self._columns = {name: self._find_columns(name) for name in sheets}
        texts = {
            word: None
            for name, columns in self._columns.items()
            for form, cells in columns.values()
            if form in _NUMERIC
            for cell in set(cells)
            for words in notation.split(cell)
            for word in words
            if isinstance(word, str)
        }
        usual = all(sheet.point_is_usual for sheet in sheets.values())
        words = pd.Series(list(texts), dtype=object)
        numbers, problems = read_numbers({"": words}, decimal, point_is_usual=usual)
        self._numbers = dict(zip(texts, numbers[""].tolist(), strict=True))
        self._unreadable = {
            words[at]: message if isinstance(message, str) else message(at)
            for mask, _, message in problems
            for at in np.flatnonzero(mask).tolist()
        }

    def rows(self, table: str) -> list[Row]:
        if table not in self._sheets:
            return []
        sheet, columns = self._sheets[table], self._columns[table]
        required, rows = TABLES[table].required.split(), []
        for at, line in enumerate(sheet.rows.tolist()):
            values, before = {}, len(self.faults)
            for name, (form, cells) in columns.items():
                try:
                    if (value := self._value(form, cells[at])) is not None:
                        values[name] = value
                        if form == "grid" and len(value) == 1:
                            self._require_one(cells[at], value[0][0], table, at)
                    elif name in required:
                        raise InputError("it is empty")
                except InputError as error:
                    self.faults.append(Fault(sheet.place, line, name, error.problem))
            valid = len(self.faults) == before and all(name in values for name in required)
            rows.append(Row(sheet.place, line, values, valid))
        return rows

    def _require_one(self, cell: Cell, number: float, table: str, at: int) -> None:
        """Refuse 150 140 130, which may be one number or one for each phase."""
        if abs(number) < 1000:
            return
        phases = self._text(table, "phases", at)
        count = len(re.findall("[abc]", phases)) if phases else 3
        across = count == 2 and self._text(table, "connection", at) in ("delta", "pairs")
        if across or _FLAGS.get(self._text("network", "balanced", 0)):
            count = 1
        if notation.may_be_list(cell, number, count):
            raise InputError(
                f"{quoted(cell)} may be one number or several: put | between several, "
                "or write one without thousands marks"
            )

    def _text(self, table: str, column: str, at: int) -> str:
        found = self._columns[table].get(column)
        return str(found[1][at]).lower() if found else ""

    def _find_columns(self, table: str) -> dict[str, tuple[Form, list[Cell]]]:
        sheet, forms = self._sheets[table], TABLES[table].columns
        found: dict[str, tuple[Form, list[Cell]]] = {}

        def fault(column: str, text: str) -> None:
            self.faults.append(Fault(sheet.place, None, column, text))

        for heading, cells in sheet.cells.items():
            name, unit = heading_key(heading), stated_unit(sheet, heading)
            name = f"{name}_{unit}" if f"{name}_{unit}" in forms else name
            if name in found:
                fault(name, "the table has this column twice")
            elif name in forms:
                found[name] = forms[name], cells.tolist()
                if contradicts(unit, name):
                    fault(name, f"the header says {unit}, which is not this column's unit")
            elif not _REMARK.match(name) and any(cells):
                advice = suggestion(name, forms) or f"; they are {', '.join(forms)}, and note"
                fault(name[:60], f"this is not one of the table's columns{advice}")
        for name in TABLES[table].required.split():
            if name not in found and len(sheet.rows):
                fault(name, "this column is missing")
        return found

    def _value(self, form: Form, cell: Cell) -> Any:
        text = str(cell)
        word = text.lower()
        if form == "text":
            return text or None
        if word in EMPTY_WORDS and word != "#n/a":
            return None
        if form == "grid":
            return [list(map(self._number, row)) for row in notation.split(cell)]
        if form == "nodes":
            return notation.read_nodes(text)
        if form == "flag":
            if word not in _FLAGS:
                raise InputError(f"expected true or false, not {quoted(text)}")
            return _FLAGS[word]
        if form == "connection":
            if heading_key(word) not in CONNECTIONS:
                advice = suggestion(word, CONNECTIONS) or f"; expected {', '.join(CONNECTIONS)}"
                raise InputError(f"{quoted(text)} is not a connection{advice}")
            return heading_key(word)
        number = self._number(cell)
        if form == "whole" and (number % 1 or abs(number) >= 1e9):
            raise InputError(f"expected a whole number of up to 9 digits, not {quoted(text)}")
        return int(number) if form == "whole" else number

    def _number(self, cell: Cell) -> float:
        if isinstance(cell, str) and cell in self._unreadable:
            advice = r"in the network table, give a column 'decimal' with \1\2, or with "
            raise InputError(_OPTION.sub(advice, self._unreadable[cell]))
        number = self._numbers.get(cell, math.nan) if isinstance(cell, str) else cell
        if not math.isfinite(number):
            raise InputError(f"expected a finite number, not {quoted(cell)}")
        return number
