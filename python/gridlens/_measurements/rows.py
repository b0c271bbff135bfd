"""Tables made from other tables' rows or from arrays, with no reading of cells.

They have no times, and none of the user's other columns.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._arrays import Floats, Ints, Names
from gridlens._measurements.columns import NUMBER_COLUMNS
from gridlens._measurements.table import Echo, Table


def make_table(
    file: str | None,
    ids: NDArray[Any],
    rows: Ints,
    kind: Ints,
    element: Names,
    terminal: Ints,
    phase: Names,
    **numbers: Floats,
) -> Table:
    """The arrays must be what a table that was read would hold. Absent numbers are NaN."""
    spelling, spellings = pd.factorize(element)
    name, names = pd.factorize(np.array([text.lower() for text in spellings], dtype=object))
    label, labels = pd.factorize(phase)
    others = pd.DataFrame(index=range(len(rows)))
    return Table(
        file=file,
        rows=rows,
        kind=kind,
        element=name[spelling],
        element_names=list(names),
        terminal=terminal,
        phase=label,
        phase_names=list(labels),
        time=None,
        sheet=None,
        origin=None,
        energy=None,
        echo=Echo(pd.Series(ids), None, spelling, list(spellings), ("lower", "upper"), others),
        **{key: numbers.get(key, np.full(len(rows), np.nan)) for key in NUMBER_COLUMNS},
    )


def columns_of(table: Table, rows: Ints | slice = slice(None)) -> dict[str, NDArray[Any]]:
    """Some of a table's rows, as the arguments of `make_table`."""
    return {
        "ids": table.ids[rows],
        "element": np.array(table.echo.element_spellings, dtype=object)[table.echo.element[rows]],
        "phase": np.array(table.phase_names, dtype=object)[table.phase[rows]],
        **{key: getattr(table, key)[rows] for key in ("rows", "kind", "terminal", *NUMBER_COLUMNS)},
    }


def join_tables(first: Table, second: Table) -> Table:
    """The rows of both. Messages name the file of the second, or else of the first."""
    ours, theirs = columns_of(first), columns_of(second)
    ids = pd.concat([pd.Series(part.pop("ids"), dtype=object) for part in (ours, theirs)])
    both = {key: np.append(ours[key], theirs[key]) for key in ours}
    return make_table(second.file or first.file, ids.to_numpy(), **both)
