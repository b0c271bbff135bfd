"""The exceptions that gridlens raises on purpose."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray


class GridlensError(Exception):
    """Base of every error that gridlens raises."""

    def __reduce__(self) -> tuple[Any, ...]:
        # Subclasses build their message from several arguments, so unpickling bypasses __init__.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class InputError(GridlensError, ValueError):
    """A file, table or argument is wrong.

    `problem` says how. `file`, `row` and `column` say where, and are None if that is not known.
    """

    def __init__(
        self,
        problem: str,
        *,
        file: str | PathLike[str] | None = None,
        row: int | None = None,
        column: str | None = None,
    ) -> None:
        self.problem = problem
        self.file = None if file is None else str(file)
        self.row = row
        self.column = column
        place = [
            self.file,
            None if row is None else f"row {row}",
            None if column is None else f"column '{column}'",
        ]
        where = ", ".join(part for part in place if part)
        super().__init__(f"{where}: {problem}" if where else problem)


class NotObservableError(GridlensError):
    """The readings do not determine the voltage at `buses`."""

    def __init__(self, buses: Sequence[str], advice: str = "") -> None:
        self.buses = list(buses)
        noun = "bus" if len(self.buses) == 1 else "buses"
        text = f"the readings do not determine the voltage at {noun} {shortlist(self.buses)}."
        super().__init__(f"{text} {advice}".rstrip())


class ConvergenceError(GridlensError):
    """The solver gave up, after `iterations` steps.

    `voltage` is its last state, which is not an answer, and `residuals` holds the readings
    that were furthest from it.
    """

    def __init__(
        self,
        message: str,
        *,
        iterations: int,
        voltage: NDArray[np.complex128],
        residuals: pd.DataFrame,
    ) -> None:
        self.iterations = iterations
        self.voltage = voltage
        self.residuals = residuals
        super().__init__(message)


class GridlensWarning(UserWarning):
    """An answer was found, but there is a reason not to trust it."""


def warn(*texts: str) -> None:
    """Issues each text as a GridlensWarning, at the line that called gridlens."""
    if not texts:
        return
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        level, frame = level + 1, frame.f_back
    for text in texts:
        warnings.warn(text, GridlensWarning, stacklevel=level)


@contextmanager
def placed_in(source: object) -> Iterator[None]:
    """If `source` is a path, an InputError that names no file is raised again with that one."""
    try:
        yield
    except InputError as error:
        if error.file is not None or not isinstance(source, str | PathLike):
            raise
        raise InputError(error.problem, file=source, row=error.row, column=error.column) from None


def reason_of(error: GridlensError) -> str:
    """An error's message, without the file and row."""
    return error.problem if isinstance(error, InputError) else str(error)


def counted(number: int, noun: str, ending: str = "s") -> str:
    return f"{number:,} {noun}{'' if number == 1 else ending}"


def shortlist(names: Iterable[object], most: int = 10) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
