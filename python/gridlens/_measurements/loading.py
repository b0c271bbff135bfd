"""From cells to a measurement table, checked as far as it can be without a network."""

from collections.abc import Callable, Sequence
from typing import Unpack

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._io.problems import Problem, any_of
from gridlens._io.tables.cells import lower_case
from gridlens._io.tables.numbers import read_numbers
from gridlens._io.tables.sheet import Sheet
from gridlens._measurements import columns as col
from gridlens._measurements.kinds import (
    UNKNOWN,
    Kind,
    by_kind,
)
from gridlens._measurements.sources import OpenSource, Source, TableOptions
from gridlens._measurements.table import Echo, Table, time_array
from gridlens._measurements.timing import table_times
from gridlens._measurements.validity import invalid_numbers


def load_table(
    source: Source | Table, *, plan: bool = False, **options: Unpack[TableOptions]
) -> Table:
    """One DataFrame or file whose rows are readings as they stand. `table_for` takes any source."""
    if isinstance(source, Table):
        return source
    return table_of(OpenSource(source, options).readings(), options, plan=plan)


def table_of(
    sheet: Sheet,
    options: TableOptions,
    *,
    plan: bool,
    converts: bool = False,
    further: Callable[[Table], Sequence[Problem]] | None = None,
) -> Table:
    """A `plan` needs no values or sigmas. A caller that `converts` takes energies and accuracies.

    If the table is refused, what `further` finds in its readable rows is reported too.
    """
    columns = col.Columns(sheet)
    columns.require("kind", "element")

    kinds = columns.text("kind")
    kind, energy, unknown_kind = col.read_kinds(*kinds)
    spelling, spellings = columns.text("element")
    element, element_names = lower_case(spelling, spellings)
    nameless = element == (element_names.index("") if "" in element_names else -1)
    terminal, bad_terminal = col.read_terminals(*columns.text("terminal"))
    phase, phase_names = col.read_phases(*columns.text("phase"))

    def meters() -> Ints:
        named, names = columns.text("id")
        parts = [kind, element, terminal, phase, named * (len(names) < len(named))]
        return np.unique(np.array(parts), axis=1, return_inverse=True)[1].ravel()

    time, bad_times = table_times(sheet, columns, options, meters, of_energies=energy is not None)
    numbers, bad_numbers = _numbers(columns, kind, options.get("decimal"), sheet.point_is_usual)
    bad_numbers += columns.wrong_units(*kinds)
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
        value=numbers["value"],
        sigma=numbers["sigma"],
        lower=numbers["lower"],
        upper=numbers["upper"],
        time=time_array(time),
        echo=Echo(ids, time, spelling, spellings, limits, columns.others),
        sheet=sheet.place.sheet,
        energy=energy,
    )
    by_class = converts and table.user_column(col.ACCURACY) is not None
    if not plan:
        _require_readings(table, columns, by_class)
    unreadable = [unknown_kind, (nameless, "element", "it is empty"), bad_terminal, *bad_numbers]
    readable = ~any_of([unknown_kind, *bad_numbers])
    invalid = [
        (m & readable, name, text) for m, name, text in invalid_numbers(table, plan or by_class)
    ]
    if energy is not None and not converts:
        invalid.append((energy > 0, "kind", "an energy is not taken here; give its power's kind"))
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


def _require_readings(table: Table, columns: col.Columns, by_class: bool) -> None:
    has_limits = "lower" in columns.ours or "upper" in columns.ours
    if has_limits and np.isnan(table.sigma).all():
        analog = ~np.isnan(table.value) & ~table.each(Kind.is_setting)
        if analog.any() and not by_class:
            columns.require("sigma")
    elif by_class or table.each(Kind.is_setting).all():
        columns.require("value")
    else:
        columns.require("value", "sigma")
