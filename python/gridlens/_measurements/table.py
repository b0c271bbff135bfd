"""The measurement table, cleaned and checked as far as it can be without a network."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._arrays import Floats, Ints
from gridlens._errors import InputError
from gridlens._io.problems import Place, Problem, any_of, first_faults, refuse_faults
from gridlens._io.tables.cells import lower_case
from gridlens._io.tables.numbers import read_numbers
from gridlens._measurements import columns as col
from gridlens._measurements.kinds import KIND_NAMES, KINDS, UNKNOWN, Kind, Trait, by_kind
from gridlens._measurements.meter_map import Origin, traced
from gridlens._measurements.power_factor import beyond_unity
from gridlens._measurements.sources import TableOptions, long_sheet
from gridlens._measurements.timing import table_times

NEGATIVE_POWER = "an apparent power cannot be negative"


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
    origin: Origin | None = field(default=None, repr=False)  # if a meter map described the rows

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

    def user_column(self, name: str) -> pd.Series | None:
        """One of the user's other columns, whose heading may be in any letter case."""
        others = self.echo.others.items()
        return next((cells for label, cells in others if str(label).strip().lower() == name), None)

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
            "phase": np.array(self.phase_names, dtype=object)[self.phase],
            **{name: getattr(self, name) for name in ("value", "sigma", *echo.limits)},
        }
        frame = pd.DataFrame(ours, copy=True)
        return pd.concat([frame, echo.others], axis="columns") if echo.others.shape[1] else frame

    def refuse(self, problems: Sequence[Problem]) -> None:
        """Raise one InputError for all (mask, column, message) whose masks are set anywhere.

        A message may be a function of the row's index.
        """
        place = Place(self.file, self.sheet)
        if self.origin is None:
            refuse_faults(*first_faults(problems, place, self.rows))
        else:
            refuse_faults(*traced(problems, self.origin, place, self.rows))


def load_table(
    source: pd.DataFrame | str | os.PathLike[str] | Mapping[Any, Any] | Table,
    *,
    plan: bool = False,
    further: Callable[[Table], Sequence[Problem]] | None = None,
    **options: Unpack[TableOptions],
) -> Table:
    """Read a DataFrame or a file. A `plan` needs no values or sigmas.

    If the table is refused, what `further` finds in its readable rows is reported too.
    """
    if isinstance(source, Table):
        return source
    sheet, origin = long_sheet(source, options)
    columns = col.Columns(sheet)
    columns.require("kind", "element")

    kind, unknown_kind = col.read_kinds(*columns.text("kind"))
    spelling, spellings = columns.text("element")
    element, element_names = lower_case(spelling, spellings)
    nameless = element == (element_names.index("") if "" in element_names else -1)
    terminal, bad_terminal = col.read_terminals(*columns.text("terminal"))
    phase, phase_names = col.read_phases(*columns.text("phase"))

    def meters() -> Ints:
        named, names = columns.text("id")
        parts = [kind, element, terminal, phase, named * (len(names) < len(named))]
        return np.unique(np.array(parts), axis=1, return_inverse=True)[1].ravel()

    time, bad_times = table_times(sheet, columns, options, meters)
    numbers, bad_numbers = _numbers(columns, kind, options.get("decimal"), sheet.point_is_usual)
    bad_numbers += columns.wrong_units(kind, (*KIND_NAMES, ""))
    if origin is not None:
        with np.errstate(over="ignore"):  # an infinite value is refused below
            numbers["value"] *= origin.scale
    ids = columns.ours["id"].copy() if "id" in columns.ours else None
    limits = tuple(name for name in ("lower", "upper") if name in columns.ours)
    table = Table(
        file=sheet.place.file,
        rows=sheet.rows,
        kind=kind,
        element=element,
        element_names=element_names,
        terminal=terminal,
        phase=phase,
        phase_names=phase_names,
        **numbers,
        time=None if time is None else _time_array(time),
        echo=Echo(ids, time, spelling, spellings, limits, columns.others),
        sheet=sheet.place.sheet,
        origin=origin,
    )
    if not plan:
        _require_readings(table, columns)
    unreadable = [unknown_kind, (nameless, "element", "it is empty"), bad_terminal, *bad_numbers]
    readable = ~any_of([unknown_kind, *bad_numbers])
    invalid = [(mask & readable, name, text) for mask, name, text in _invalid_numbers(table, plan)]
    problems = [*bad_times, *unreadable, *invalid]
    if further is not None and any_of(problems).any():
        named = ~(nameless | bad_terminal[0])
        problems += [
            (mask & named & ((name == "element") | ~unknown_kind[0]), name, text)
            for mask, name, text in further(table)
        ]
    table.refuse(problems)
    return table


def _numbers(
    columns: col.Columns, kind: Ints, decimal: str | None, point_is_usual: bool
) -> tuple[dict[str, Floats], list[Problem]]:
    given = {name: columns.ours[name] for name in col.NUMBER_COLUMNS if name in columns.ours}
    if "value" in given:
        # A row of unknown kind may be a switch's too, and one message for it is enough.
        may_be_state = by_kind(Kind.is_status)[kind] | (kind == UNKNOWN)
        given["value"] = col.states_as_numbers(given["value"], may_be_state)
    numbers, problems = read_numbers(given, decimal, point_is_usual=point_is_usual)
    for name in col.NUMBER_COLUMNS:
        numbers.setdefault(name, np.full(len(kind), np.nan))
    numbers["lower"][numbers["lower"] == -np.inf] = np.nan
    numbers["upper"][numbers["upper"] == np.inf] = np.nan
    return numbers, problems


def _time_array(time: pd.Series) -> NDArray[Any]:
    zoned = isinstance(time.dtype, pd.DatetimeTZDtype)
    return (time.dt.tz_convert(None) if zoned else time).to_numpy()


def _require_readings(table: Table, columns: col.Columns) -> None:
    has_limits = "lower" in columns.ours or "upper" in columns.ours
    if has_limits and np.isnan(table.sigma).all():
        analog = ~np.isnan(table.value) & ~table.each(Kind.is_setting)
        if analog.any():
            columns.require("sigma")
    elif table.each(Kind.is_setting).all():
        columns.require("value")
    else:
        columns.require("value", "sigma")


def _invalid_numbers(table: Table, plan: bool) -> list[Problem]:
    """The problems of numbers that are readable but not valid."""
    value, sigma, lower, upper = table.value, table.sigma, table.lower, table.upper
    valued = np.isfinite(value)
    unweighted = valued & np.isnan(sigma) & ~table.each(Kind.is_setting) & (not plan)
    stateless = valued & table.each(Kind.is_status) & (value != 0) & (value != 1)
    unlimited = ~table.each(Kind.is_p_or_q)

    def misplaced(row: int) -> str:
        kind = table.kind_of(row)
        allowed = "an active or reactive power" if kind.is_power() else "a power"
        return f"only {allowed} can have limits, and this row is {kind.name}"

    return [
        (np.isinf(value), "value", "it is infinite; leave it empty for a missing reading"),
        (stateless, "value", "a switch state is 1 or 0, true or false, closed or open"),
        (valued & (value < 0) & table.each(Kind.is_apparent_power), "value", NEGATIVE_POWER),
        *beyond_unity(value, table.each(Kind.is_power_factor)),
        (sigma < 0, "sigma", lambda row: f"{sigma[row]:g} is negative"),
        (unweighted, "sigma", "a value needs its standard deviation, or 0 if it is exact"),
        (unlimited & ~np.isnan(lower), "lower", misplaced),
        (unlimited & np.isnan(lower) & ~np.isnan(upper), "upper", misplaced),
        (np.isinf(lower), "lower", "no power is above this limit"),
        (np.isinf(upper), "upper", "no power is below this limit"),
        (lower > upper, "lower", lambda row: f"{lower[row]:g} is above upper, {upper[row]:g}"),
    ]
