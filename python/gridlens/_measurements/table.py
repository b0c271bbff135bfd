"""The measurement table, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._arrays import Floats, Ints, Names
from gridlens._errors import InputError
from gridlens._io.problems import Place, Problem, first_faults, refuse_faults
from gridlens._measurements import columns as col
from gridlens._measurements.kinds import (
    ENERGY_KINDS,
    KIND_NAMES,
    KINDS,
    Kind,
    Trait,
    by_kind,
)
from gridlens._measurements.meter_map import Origin


@dataclass(frozen=True)
class Echo:
    """Columns that results only repeat. They are copies, safe from edits to the user's table."""

    ids: pd.Series | None
    time: pd.Series | None
    element: Ints
    element_spellings: list[str]
    limits: tuple[str, ...]
    others: pd.DataFrame


_Echo = Echo  # its name in the pickles of release 0.1.0


@dataclass(frozen=True, eq=False)
class Table:
    """Arrays with an item a row. An empty number is NaN, and so is an infinite limit."""

    file: str | None
    rows: Ints  # for messages: the line of the file, or the position from 1 in a DataFrame
    kind: Ints  # a place in KINDS
    element: Ints  # a place in element_names
    element_names: list[str]  # distinct, stripped and in lower case
    terminal: Ints  # 0 where empty
    phase: Ints  # a place in phase_names
    phase_names: list[str]  # distinct, stripped and in lower case; "" for empty
    value: Floats
    sigma: Floats
    lower: Floats
    upper: Floats
    time: NDArray[Any] | None  # numbers, or datetime64, which is in UTC if a zone was given
    echo: Echo = field(repr=False)
    sheet: str | None = None  # for messages, in a workbook
    origin: Origin | None = field(default=None, repr=False)
    energy: Ints | None = None  # each row's Energy, while some have yet to be turned into powers

    def __len__(self) -> int:
        return len(self.rows)

    def __deepcopy__(self, memo: object) -> "Table":
        return self

    def each(self, trait: Trait) -> NDArray[Any]:
        """A trait of each row's kind, such as `Kind.is_angle`."""
        return np.take(by_kind(trait), self.kind)

    def kind_of(self, row: int) -> Kind:
        return KINDS[int(self.kind[row])]

    def element_of(self, row: int) -> str:
        return self.element_names[int(self.element[row])]

    def phase_of(self, row: int) -> str:
        return self.phase_names[int(self.phase[row])]

    @property
    def phases(self) -> Names:
        """Each row's, as text."""
        return np.array(self.phase_names, dtype=object)[self.phase]

    @property
    def energies(self) -> Ints:
        return np.zeros(len(self), dtype=np.int64) if self.energy is None else self.energy

    def stated_kinds(self) -> tuple[Names, Ints]:
        """Names of kinds, energies among them, and each row's place in those."""
        kind = self.kind
        for number, (power, energy) in enumerate(ENERGY_KINDS.values(), len(KINDS)):
            if self.energy is not None:
                kind = np.where(
                    (kind == KIND_NAMES.index(power)) & (self.energy == energy), number, kind
                )
        return np.array([*KIND_NAMES, *ENERGY_KINDS, ""], dtype=object), kind

    def taken(
        self,
        rows: Ints,
        time: pd.Series | None = None,
        others: pd.DataFrame | None = None,
        limits: tuple[str, ...] | None = None,
    ) -> "Table":
        """These rows, in any order and as often as given, with new times and other columns."""
        echo = self.echo
        names = ("rows", "kind", "element", "terminal", "phase", *col.NUMBER_COLUMNS)
        arrays: dict[str, Any] = {name: getattr(self, name)[rows] for name in names}
        new = Echo(
            None if echo.ids is None else echo.ids.iloc[rows],
            time,
            echo.element[rows],
            echo.element_spellings,
            echo.limits if limits is None else limits,
            pd.DataFrame(index=range(len(rows))) if others is None else others,
        )
        return replace(self, **arrays, time=time_array(time), echo=new, origin=None, energy=None)

    def user_column(self, name: str) -> pd.Series | None:
        """One of the user's other columns, whose heading may be in any letter case."""
        others = self.echo.others.items()
        return next((cells for label, cells in others if col.column_key(label) == name), None)

    def require_one_snapshot(self, problem: str) -> None:
        """Raises InputError if it has several times. `problem` may hold {} for their number."""
        if self.time is not None and (times := len(np.unique(self.time))) > 1:
            raise InputError(problem.format(times), file=self.file, column="time")

    @property
    def limited(self) -> Ints:
        """The rows that have a limit."""
        return np.flatnonzero(~np.isnan(self.lower) | ~np.isnan(self.upper))

    @cached_property
    def ids(self) -> NDArray[Any]:
        return col.read_ids(self.echo.ids, len(self), from_text=self.file is not None)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The clean table, with elements in the user's letter case and their other columns last."""
        echo = self.echo
        ours = {
            "id": self.ids,
            **({} if echo.time is None else {"time": echo.time.array}),
            "kind": np.array(KIND_NAMES, dtype=object)[self.kind],
            "element": np.array(echo.element_spellings, dtype=object)[echo.element],
            "terminal": pd.arrays.IntegerArray(self.terminal, self.terminal == 0),
            "phase": self.phases,
            **{name: getattr(self, name) for name in ("value", "sigma", *echo.limits)},
        }
        frame = pd.DataFrame(ours, copy=True)
        return pd.concat([frame, echo.others], axis="columns") if echo.others.shape[1] else frame

    def refuse(self, problems: Sequence[Problem]) -> None:
        """Raise one InputError for all (mask, column, message) whose masks are set anywhere.

        A message may be a function of the row's index.
        """
        if not any(np.count_nonzero(mask) for mask, _, _ in problems):
            return
        if self.origin is None:
            refuse_faults(*first_faults(problems, Place(self.file, self.sheet), self.rows))
        else:
            refuse_faults(*self.origin.faults(problems, self.rows))


def time_array(time: pd.Series | None) -> NDArray[Any] | None:
    if time is None:
        return None
    zoned = isinstance(time.dtype, pd.DatetimeTZDtype)
    return (time.dt.tz_convert(None) if zoned else time).to_numpy()
