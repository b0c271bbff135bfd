"""pandapower's measurement table as ours, row for row."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints
from gridlens._errors import InputError
from gridlens._io.formats.pandapower.appliances import PRODUCERS
from gridlens._io.formats.pandapower.net import SIDES, Net

_KINDS = {"v": "vm_pu", "va": "va_deg", "p": "p_mw", "q": "q_mvar", "i": "i_a", "ia": "ia_deg"}
APPLIANCES = ("load", "storage", "motor", "asymmetric_load", "ward", "xward", *PRODUCERS)
_METERED = ("bus", *SIDES, "shunt", *APPLIANCES)


@np.errstate(all="ignore")
def measurement_table(net: Net) -> pd.DataFrame:
    table = net["measurement"]
    if not len(table):
        raise InputError("this pandapower network has no measurements")
    measured = table.words("measurement_type", list(_KINDS))
    kinds = table.words("element_type", _METERED)
    element, terminal = np.empty(len(table), dtype=object), np.zeros(len(table), dtype=np.int64)
    for kind in dict.fromkeys(kinds.tolist()):
        chosen = kinds == kind
        rows = table.rows_in(net[kind], "element", chosen)
        element[chosen] = net[kind].names[rows]
        valid = ~chosen
        if kind in SIDES:
            terminal[chosen] = _terminals(net, kind, chosen, rows)
            problem = f"its side must be one of {', '.join(SIDES[kind])}, or the bus there"
            table.require(valid | (terminal > 0), problem)
        elif kind in ("ward", "xward"):
            passive = abs(net[kind].numbers("pz_mw", 0)) + abs(net[kind].numbers("qz_mvar", 0))
            valid[chosen] = (passive[rows] == 0) & (kind == "ward")
            table.require(
                valid, f"gridlens splits this {kind} into parts, and meters no sum of them"
            )

    value, sigma = table.given("value"), table.given("std_dev")
    table.require(~np.isinf(value), "its value is infinite")
    table.require((sigma >= 0) | (np.isnan(sigma) & np.isnan(value)), "std_dev must be 0 or more")
    producing = np.isin(kinds, PRODUCERS)
    value = np.where(producing & np.isin(measured, ("p", "q")), 0 - value, value)
    value += 180 * (producing & (measured == "ia"))
    unit = np.where(measured == "i", 1e3, 1)
    return pd.DataFrame(
        {
            "id": table.ids,
            "kind": [_KINDS[each] for each in measured],
            "element": element,
            "terminal": pd.arrays.IntegerArray(terminal, terminal == 0),
            "value": value * unit,
            "sigma": sigma * unit,
        }
    )


def _terminals(net: Net, kind: str, chosen: Flags, rows: Ints) -> Ints:
    """The terminal numbers, from a side's name or its bus's index. 0 where it is neither."""
    cells = net["measurement"].cells("side")
    side = np.array([_text(cells[k]) for k in np.flatnonzero(chosen).tolist()], dtype=object)
    at = side[:, None] == np.array(SIDES[kind], dtype=object)
    at |= side[:, None] == net["bus"].labels[net.ends(kind)[rows]]
    return np.where(at.any(axis=1), at.argmax(axis=1) + 1, 0)


def _text(side: object) -> str:
    return str(side).removesuffix(".0") if isinstance(side, str | int | float | np.number) else ""
