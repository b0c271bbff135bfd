"""The few rows of a result that a person looks at first, as tables of text."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from gridlens._estimation import tables
from gridlens._estimation.result import Result, fit_of

READING = {"id": "", "kind": "", "element": "", "terminal": "d", "phase": ""}
"""The formats of the columns that say which reading a row is."""
READING_ERROR = READING | {"value": "z,.6g", "error": "+z,.4g", "error_sigma": ",.3g"}
SWITCH_ERROR = {"element": "", "phase": "", "reported": "", "status": ""}
TAP_ERROR = {"element": "", "phase": "", "reported": "g", "position": "g"}
_DEVICE = {"element": "", "phase": "", "position": "z.4g", "ratio": ".4f", "sigma": ".4f"}
_DEVICE |= {"confidence": ".1%", "status": "", "across_pu": ".4f"}


@dataclass(frozen=True)
class Listing:
    title: str
    cells: pd.DataFrame  # all text
    numeric: list[bool]  # of each column


def listing(title: str, rows: pd.DataFrame, formats: Mapping[str, str]) -> Listing:
    """The columns in `formats`, each with its format or "" for a name. Empty ones are dropped."""
    texts = {
        name: ["" if pd.isna(cell) else format(cell, spec) for cell in rows[name].tolist()]
        for name, spec in formats.items()
    }
    filled = {name: column for name, column in texts.items() if any(column)}
    return Listing(title, pd.DataFrame(filled), [bool(formats[name]) for name in filled])


def first_of(title: str, rows: pd.DataFrame, formats: Mapping[str, str], most: int) -> Listing:
    """A listing whose title says if rows are left off."""
    more = f" (the first {most} of {len(rows):,})" if len(rows) > most else ""
    return listing(title + more, rows.head(most), formats)


def timed(rows: pd.DataFrame, formats: dict[str, str]) -> dict[str, str]:
    """The formats, after that of a time if the rows have one."""
    return {"time": ""} | formats if "time" in rows else formats


def lowest_voltages(result: Result, most: int) -> Listing:
    """The lowest phase of each bus."""
    buses = result.buses
    live = buses[fit_of(result).circuit.live_phases]
    rows = live.sort_values("vm_pu", kind="stable").drop_duplicates("bus").head(most)
    formats = {"bus": "", "phase": "", "vm_pu": ".4f", "va_deg": "z.2f"}
    return listing("Lowest voltages", rows, formats)


def branch_sizes(branches: pd.DataFrame) -> tuple["pd.Series[float]", bool]:
    """Each row's loading, or its kVA if no branch has a rating; and whether any has."""
    rated = bool(branches["loading_percent"].notna().any())
    kva = (branches["p_kw"] ** 2 + branches["q_kvar"] ** 2) ** 0.5
    return branches["loading_percent"] if rated else kva, rated


def heaviest_loading(result: Result, most: int) -> Listing:
    """The worst conductor of each branch: against its rating, or in kVA if no branch has one."""
    branches = result.branches
    size, rated = branch_sizes(branches)
    order = size.dropna().sort_values(ascending=False, kind="stable").index
    rows = branches.loc[order].drop_duplicates("element").head(most)
    formats = {"element": "", "terminal": "d", "phase": ""}
    formats |= dict.fromkeys(("p_kw", "q_kvar", "i_a", "loading_percent"), "z,.1f")
    return listing("Heaviest loading" if rated else "Largest flows", rows, formats)


def largest_residuals(result: Result, most: int) -> Listing:
    readings = result.measurements
    rows = readings if readings.empty else tables.largest_residuals(readings, most)
    rows = rows.assign(residual_sigmas=rows["residual"] / rows["sigma"].where(rows["sigma"] > 0))
    formats = {"value": "z,.6g", "estimate": "z,.6g", "sigma": ",.4g", "residual_sigmas": "+z,.1f"}
    return listing("Largest residuals", rows, READING | formats)


def devices(result: Result, most: int) -> list[Listing]:
    """The taps, the estimated capacitors, and the switches that are not simply closed."""
    switches = result.switches
    found = {
        "Taps": result.taps,
        "Capacitors": result.capacitors,
        "Switches not closed": switches[switches["status"] != "closed"],
    }
    return [
        first_of(title, rows, {name: spec for name, spec in _DEVICE.items() if name in rows}, most)
        for title, rows in found.items()
    ]


def pressed_limits(limits: pd.DataFrame, most: int) -> Listing:
    """The first of a result's or a series' limits that moved, and then those that are active."""
    rows = limits[limits["moved"] | (limits["active"] != "")]
    rows = rows.sort_values("moved", ascending=False, kind="stable").head(most)
    rows = rows.assign(state=rows["active"].mask(rows["moved"].astype(bool), "moved"))
    formats = dict.fromkeys(rows.columns.intersection(["time", "kind", "element", "phase"]), "")
    formats |= dict.fromkeys(("lower_given", "upper_given", "estimate"), "z,.6g")
    return listing("Limits that moved or are active", rows, formats | {"state": ""})
