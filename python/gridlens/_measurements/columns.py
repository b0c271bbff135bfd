"""Finding a measurement table's columns, and reading those that hold names."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._arrays import Flags, Ints
from gridlens._errors import shortlist
from gridlens._io.problems import Problem, quoted, suggestion
from gridlens._io.tables.cells import EMPTY_WORDS, distinct_text, merge_equal
from gridlens._io.tables.sheet import Sheet, name_key, stated_unit
from gridlens._io.tables.units import contradicts, split_unit
from gridlens._measurements.kinds import ENERGY_KINDS, KIND_NAMES, UNKNOWN, as_powers

NUMBER_COLUMNS = ("value", "sigma", "lower", "upper")
NAMING_COLUMNS = ["id", "kind", "element", "terminal", "phase"]  # they say which reading a row is
COLUMNS = ("id", "time", "kind", "element", "terminal", "phase", *NUMBER_COLUMNS)
ACCURACY = "accuracy_percent"

STATES = dict.fromkeys(["true", "closed", "close", "on"], "1")
STATES |= dict.fromkeys(["false", "open", "opened", "off", "tripped"], "0")
_ACCURACY_HEADINGS = ("accuracy_%", "accuracy%", "accuracy_(%)", "accuracy_[%]")
_TERMINAL = re.compile(r"\+?0*([1-9]\d{0,2})(?:[.,]0*)?")
_WHOLE = re.compile(r"0|[1-9][0-9]{0,17}")


class Columns:
    """A table's columns: ours by their lower-case names, and a copy of the user's others."""

    def __init__(self, sheet: Sheet, names: Sequence[str] = COLUMNS) -> None:
        frame, self._sheet = sheet.cells, sheet
        keys = _keys(frame)
        in_index = [name for name in frame.index.names if name_key(name) in set(names) - set(keys)]
        if in_index:
            frame = frame.reset_index(in_index)
            keys = _keys(frame)
        for key in names:
            if keys.count(key) > 1:
                raise sheet.place.error("the table has this column twice", column=key)
        self._keys = keys
        cells = dict(zip(keys, (column for _, column in frame.items()), strict=True))
        self.ours = {key: cells[key] for key in names if key in keys}
        others = [place for place, key in enumerate(keys) if key not in names]
        self.others = frame.iloc[:, others].reset_index(drop=True).copy()

    def require(self, *names: str) -> None:
        missing = [name for name in names if name not in self.ours]
        if missing:
            also = "".join(f", and so is '{name}'" for name in missing[1:])
            found = shortlist(map(quoted, self._keys), most=12) or "none"
            problem = f"this column is missing{also}; the table's columns are {found}"
            if missing[0] == "kind" and "element" in missing:
                problem += "; a table of tags or meters needs a meter map: give meter_map=MAP"
            raise self._sheet.place.error(problem, column=missing[0])

    def wrong_units(self, kind: Ints, kinds: Sequence[str]) -> list[Problem]:
        """Rows whose kind, a place in `kinds`, is not in the unit that heads their numbers."""
        problems: list[Problem] = []
        for name in (name for name in NUMBER_COLUMNS if name in self.ours):
            if unit := stated_unit(self._sheet, self.ours[name].name):
                wrong = np.array([contradicts(unit, k.lower(), shared=True) for k in kinds], bool)
                text = f"the header says {unit}, but it must be in the unit of this row's kind"
                problems.append((wrong[kind], name, text))
        return problems

    def text(self, name: str) -> tuple[Ints, list[str]]:
        """A column as places in a list of stripped texts; all "" if it is absent."""
        if name in self.ours:
            return distinct_text(self.ours[name])
        return np.zeros(len(self.others), dtype=np.int64), [""]


def _keys(frame: pd.DataFrame) -> list[str]:
    """`value (kW)` is the value, unless a column has the bare name."""
    plain = list(map(column_key, frame.columns))
    taken = set(plain)
    bare = [key if key == ACCURACY else split_unit(key)[0].rstrip("_") for key in plain]
    return [whole if key in taken else key for whole, key in zip(plain, bare, strict=True)]


def column_key(heading: object) -> str:
    key = name_key(heading)
    return ACCURACY if key in _ACCURACY_HEADINGS else key


def without_percent_signs(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind != "O":
        return cells
    return cells.astype(object).map(lambda c: c.rstrip("% ") if isinstance(c, str) else c)


def read_kinds(codes: Ints, texts: list[str]) -> tuple[Ints, Ints | None, Problem]:
    """Each row's place in KINDS, or UNKNOWN, and its Energy if any row is an energy."""
    kinds, energies = as_powers(map(str.lower, texts))
    kind, known = kinds[codes], (*KIND_NAMES, *ENERGY_KINDS)

    def message(row: int) -> str:
        text = texts[codes[row]]
        advice = suggestion(text, known, 0.6) or f"; the kinds are {', '.join(known)}"
        return f"unknown kind {quoted(text)}{advice}" if text else f"it is empty{advice}"

    return kind, energies[codes] if energies.any() else None, (kind == UNKNOWN, "kind", message)


def read_terminals(codes: Ints, texts: list[str]) -> tuple[Ints, Problem]:
    """Each row's terminal, or 0."""
    found = [_TERMINAL.fullmatch(text) for text in texts]
    terminal = np.array([int(match[1]) if match else 0 for match in found], dtype=np.int64)[codes]
    filled = np.array([text.lower() not in EMPTY_WORDS for text in texts], dtype=bool)[codes]

    def message(row: int) -> str:
        return f"{quoted(texts[codes[row]])} is not a terminal: a branch's ends count from 1"

    return terminal, (filled & (terminal == 0), "terminal", message)


def read_phases(codes: Ints, texts: list[str]) -> tuple[Ints, list[str]]:
    return merge_equal(codes, ["" if t in EMPTY_WORDS else t for t in map(str.lower, texts)])


def states_as_numbers(values: pd.Series, is_state: Flags) -> pd.Series:
    """The value column with 1 and 0 for the words that say whether a switch is closed."""
    if values.dtype.kind in "fiu" or not is_state.any():
        return values
    cells = values.to_numpy(dtype=object, copy=True)
    cells[is_state] = [STATES.get(name_key(cell), cell) for cell in cells[is_state]]
    return pd.Series(cells, dtype=object)


def read_ids(given: pd.Series | None, count: int, *, from_text: bool) -> NDArray[Any]:
    """Each row's id, or else its position from 1. A file's ids are numbers if all are plain."""
    position = np.arange(1, count + 1)
    if given is None:
        return position
    if isinstance(given.dtype, np.dtype) and given.dtype.kind in "iu" and not from_text:
        return given.to_numpy()
    codes, texts = distinct_text(given)
    empty = np.array([not text for text in texts], dtype=bool)[codes]
    if (from_text or empty.any()) and all(_WHOLE.fullmatch(text) for text in texts if text):
        numbers = np.array([int(text or 0) for text in texts], dtype=np.int64)
        return np.where(empty, position, numbers[codes])
    return np.where(empty, position, given.to_numpy(object)) if empty.any() else given.to_numpy()
