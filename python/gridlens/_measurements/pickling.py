"""A measurement table as plain data, which is made again without reading its cells."""

from weakref import WeakKeyDictionary

import numpy as np

from gridlens._io.tables.pickling import pack_column, pack_frame, unpack_column, unpack_frame
from gridlens._measurements.columns import NUMBER_COLUMNS
from gridlens._measurements.kinds import KIND_NAMES
from gridlens._measurements.table import Echo, Table, time_array
from gridlens._pickles import State, array, places, texts

_PACKED: WeakKeyDictionary[Table, State] = WeakKeyDictionary()


def pack_table(table: Table) -> State:
    """The same object each time, so that one pickle holds it once."""
    if table not in _PACKED:
        echo = table.echo
        _PACKED[table] = {
            "file": table.file,
            "sheet": table.sheet,
            "rows": table.rows,
            "kind": (list(KIND_NAMES), table.kind),
            "element": (list(table.element_names), table.element),
            "spelling": (list(echo.element_spellings), echo.element),
            "terminal": table.terminal,
            "phase": (list(table.phase_names), table.phase),
            **{name: getattr(table, name) for name in NUMBER_COLUMNS},
            "limits": list(echo.limits),
            "id": None if echo.ids is None else pack_column(echo.ids),
            "time": None if echo.time is None else pack_column(echo.time),
            "others": pack_frame(echo.others),
        }
    return _PACKED[table]


def unpack_table(state: State) -> Table:
    count = len(state["rows"])
    (kinds, kind), (elements, element), (spellings, spelling), (phases, phase) = (
        (texts(names), places(codes, len(names), count))
        for names, codes in (state[name] for name in ("kind", "element", "spelling", "phase"))
    )
    ids, time = (None if state[x] is None else unpack_column(state[x]) for x in ("id", "time"))
    others = unpack_frame(state["others"])
    if any(len(x) != count for x in (ids, time, others) if x is not None and x.size):
        raise ValueError("the columns of the readings differ in length")
    # Only the kinds in use are looked up, since a later release may list more.
    used, kind = np.unique(kind, return_inverse=True)
    value, sigma, lower, upper = (
        array(state[name], float, count) for name in ("value", "sigma", "lower", "upper")
    )
    return Table(
        file=state["file"],
        rows=array(state["rows"], np.int64, count),
        kind=np.array([KIND_NAMES.index(kinds[k]) for k in used], dtype=np.int64)[kind],
        element=element,
        element_names=elements,
        terminal=array(state["terminal"], np.int64, count),
        phase=phase,
        phase_names=phases,
        value=value,
        sigma=sigma,
        lower=lower,
        upper=upper,
        time=time_array(time),
        echo=Echo(ids, time, spelling, spellings, tuple(texts(state["limits"])), others),
        sheet=state["sheet"],
    )
