"""Reporting all of a file's problems together, by row."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import NamedTuple

import numpy as np

from gridlens._arrays import Flags, Ints
from gridlens._errors import InputError

# Which rows have it, in which column, and the message or a function of a row's index for it.
Problem = tuple[Flags, str | None, str | Callable[[int], str]]

LISTED = 20


class Place(NamedTuple):
    """A file, and a sheet of it if it is a workbook."""

    file: str | None
    sheet: str | None = None

    @property
    def _label(self) -> str | None:
        return self.file if self.sheet is None else f"{self.file}, sheet {quoted(self.sheet)}"

    def error(self, problem: str, row: int | None = None, column: str | None = None) -> InputError:
        error = InputError(problem, file=self._label, row=row, column=column)
        error.file = self.file
        return error

    def say(self, remark: str, row: int | None = None, column: str | None = None) -> str:
        """A remark that is placed as an error is."""
        return str(self.error(remark, row, column))

    def where(self, row: int) -> str:
        return f"{self._label}, row {row}" if self._label else f"row {row}"


class Fault(NamedTuple):
    place: Place
    row: int | None
    column: str | None
    text: str


def any_of(problems: Sequence[Problem]) -> Flags:
    return np.asarray(np.any([mask for mask, _, _ in problems], axis=0))


def refuse(problems: Sequence[Problem], file: str | None, rows: Ints) -> None:
    """Raise one error that is placed at the first problem and lists the others, if there is any."""
    refuse_faults(*first_faults(problems, Place(file), rows))


def first_faults(problems: Sequence[Problem], place: Place, rows: Ints) -> tuple[list[Fault], int]:
    """Those that a message has room for, and how many there are in all."""
    found = [np.flatnonzero(mask) for mask, _, _ in problems]
    first = sorted((int(at), k) for k, indices in enumerate(found) for at in indices[:LISTED])
    faults = []
    for at, k in first[:LISTED]:
        _, column, message = problems[k]
        text = message if isinstance(message, str) else message(at)
        faults.append(Fault(place, int(rows[at]), column, text))
    return faults, sum(map(len, found))


def refuse_faults(faults: Sequence[Fault], total: int) -> None:
    if not faults:
        return
    first, *others = faults[:LISTED]
    lines, last = [first.text], first.place
    for place, row, column, text in others:
        lines.append((Place(None) if place == last else place).say(text, row, column))
        last = place
    if total > LISTED:
        lines.append(f"and {total - LISTED} more")
    raise first.place.error("\n".join(lines), first.row, first.column)


def quoted(cell: object, most: int = 60) -> str:
    """A cell as a message shows it: on one line, with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= most else text[:most] + "...")


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.7) -> str:
    """The end of a message that offers the nearest of the lower-case `known` names, if any is."""
    near = get_close_matches(name[:80].lower(), list(islice(known, 20_000)), 1, cutoff)
    return f"; did you mean {near[0]}?" if near else ""
