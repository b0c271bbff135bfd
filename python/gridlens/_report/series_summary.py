"""A tracked series as a person reads it: its verdict and its highlights."""

import numpy as np
import pandas as pd

from gridlens._arrays import Floats
from gridlens._estimation.tables import conductor_names
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._network.phases import NEUTRAL
from gridlens._report.highlights import Listing, listing
from gridlens._report.verdict import Verdict, fails_grossly


def judge_series(series: Series) -> Verdict:
    rows = series.snapshots
    solved = rows[rows["converged"]]
    gross = sum(map(fails_grossly, solved["objective"], solved["degrees_of_freedom"]))
    usable = len(solved) - gross
    if not usable:
        return Verdict("rejected", "Do not use these estimates: no snapshot fits its readings.")
    if troubled := int((rows["problem"] != "").sum()):
        return Verdict(
            "doubtful",
            f"{troubled} of {len(rows)} snapshots have a problem, "
            f"and {len(rows) - usable} of those have no usable estimate.",
        )
    if (solved["degrees_of_freedom"] <= 0).all():
        return Verdict("doubtful", "No reading is redundant, so a wrong one would not show.")
    return Verdict("sound", "Every snapshot fits its readings.")


def series_facts(series: Series) -> list[str]:
    times, limits = series.snapshots["time"], series.limits
    lines = [f"{series}, from {times.iloc[0]} to {times.iloc[-1]}"]
    if series.converged.any():
        magnitude = magnitudes(series)
        low, high = np.nanmin(magnitude), np.nanmax(magnitude)
        lines.append(f"voltage: lowest {low:.4f} pu, highest {high:.4f} pu")
    if len(limits):
        moved = int(limits["moved"].sum())
        lines.append(f"limits: {moved} moved, and {len(limits) - moved} others active")
    return lines


def magnitudes(series: Series) -> Floats:
    """The voltage magnitudes, with NaN on neutrals and dead conductors."""
    shown = history_of(series).live & (history_of(series).circuit.node_conductor != NEUTRAL)
    return np.where(shown, np.abs(series.voltage), np.nan)


def problems(series: Series, most: int) -> Listing:
    rows = series.snapshots
    rows = rows[rows["problem"] != ""]
    title = "Problems" if len(rows) <= most else f"The first {most} problems"
    return listing(title, rows.head(most), {"time": "", "problem": ""})


def lowest_voltages_in_time(series: Series, most: int) -> Listing:
    """The lowest that each bus fell, and when."""
    history, magnitude = history_of(series), magnitudes(series)
    at = np.nan_to_num(magnitude, nan=np.inf).argmin(axis=0)
    lowest = {"vm_pu": magnitude[at, np.arange(len(at))], "time": history.times[at]}
    rows = pd.DataFrame({**conductor_names(history.circuit), **lowest})
    rows = rows.dropna().sort_values("vm_pu", kind="stable").drop_duplicates("bus").head(most)
    return listing("Lowest voltages", rows, {"bus": "", "phase": "", "vm_pu": ".4f", "time": ""})
