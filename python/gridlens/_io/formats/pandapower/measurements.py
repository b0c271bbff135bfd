"""pandapower's measurement table as ours, row for row."""

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints
from gridlens._errors import InputError, warn
from gridlens._io.formats.pandapower.appliances import PRODUCERS
from gridlens._io.formats.pandapower.net import CONVERTERS, SIDES, Net

_KINDS = {"v": "vm_pu", "va": "va_deg", "p": "p_mw", "q": "q_mvar", "i": "i_a", "ia": "ia_deg"}
_KINDS["angle"] = "va_deg"  # as pandapower's CGMES import writes it
_APPLIANCES = ("load", "storage", "motor", "asymmetric_load", "ward", "xward", *PRODUCERS)
_METERED = ("bus", *SIDES, "shunt", *_APPLIANCES, "svc", "ssc", *CONVERTERS)
_PHASES = {"vm_pu": "mean", "i_a": "mean", "va_deg": "a", "ia_deg": "a"}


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


def readings_for(net: Net, balanced: bool) -> pd.DataFrame:
    """The table for a network as it was read, with any rows that its xwards need."""
    readings = measurement_table(net)
    if balanced:
        held = xward_rows(net, readings) if len(net["xward"]) else readings[:0]
        return pd.concat([readings, held], ignore_index=True) if len(held) else readings
    warn(
        "pandapower's measurements have no phases, so here a magnitude is their mean, a power "
        "their sum and an angle phase a's. These alone do not determine each phase: add readings "
        "by phase, or give read_network balanced=True."
    )
    return readings.assign(phase=[_PHASES.get(kind, "") for kind in readings["kind"]])


def xward_rows(net: Net, readings: pd.DataFrame, group: Ints | None = None) -> pd.DataFrame:
    """Exact rows for the source in each xward whose share of its bus's power nothing else shows.

    That source produces no power and holds its voltage. Buses of one `group` share their readings.
    """
    xward, table = net["xward"], net["measurement"]
    group = np.arange(len(net["bus"])) if group is None else group
    at_bus = readings["element"].str.startswith("bus.") & readings["value"].notna()
    parts = []
    for power, kind, prefix, value in (
        ("p_mw", "p_mw", "xward_gen.", np.zeros(len(xward))),
        ("q_mvar", "vm_pu", "bus.xward.", xward.positive("vm_pu", 1)),
    ):
        read = table.given("element")[readings.index[at_bus & (readings["kind"] == power)]]
        metered = np.isin(group[net.buses("xward")], group[net["bus"].find(read)])
        held = net.in_service("xward") & ~metered
        place = {"id": "xward", "kind": kind, "element": prefix + xward.labels[held]}
        parts.append(pd.DataFrame({**place, "value": value[held], "sigma": 0.0}))
    return pd.concat(parts, ignore_index=True)


def _terminals(net: Net, kind: str, chosen: Flags, rows: Ints) -> Ints:
    """The terminal numbers, from a side's name or its bus's index. 0 where it is neither."""
    cells = net["measurement"].cells("side")
    side = np.array([_text(cells[k]) for k in np.flatnonzero(chosen).tolist()], dtype=object)
    at = side[:, None] == np.array(SIDES[kind], dtype=object)
    at |= side[:, None] == net["bus"].labels[net.ends(kind)[rows]]
    return np.where(at.any(axis=1), at.argmax(axis=1) + 1, 0)


def _text(side: object) -> str:
    return str(side).removesuffix(".0") if isinstance(side, str | int | float | np.number) else ""
