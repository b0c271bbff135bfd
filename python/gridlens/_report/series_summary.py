"""A tracked series as a person reads it: its verdict and its highlights."""

import numpy as np
import pandas as pd

from gridlens._estimation.tables import conductor_names
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._report.highlights import READING, Listing, first_of, listing
from gridlens._report.verdict import NOT_REDUNDANT, Verdict

_OPENING = 30  # letters
_FAR = 5


def judge_series(series: Series) -> Verdict:
    rows = series.snapshots
    solved = rows[rows["converged"]]
    usable = int(history_of(series).usable().sum())
    if not usable:
        return Verdict("rejected", "Do not use these estimates: no snapshot fits its readings.")
    if troubled := int((rows["problem"] != "").sum()):
        return Verdict(
            "doubtful",
            f"{troubled:,} of {len(rows):,} snapshots have a problem, "
            f"and {len(rows) - usable:,} of those have no usable estimate.",
        )
    if (solved["degrees_of_freedom"] <= 0).all():
        return Verdict("doubtful", NOT_REDUNDANT)
    return Verdict("sound", "Every snapshot fits its readings.")


def series_facts(series: Series) -> list[str]:
    times, limits = series.snapshots["time"], series.limits
    lines = [f"{series}, from {times.iloc[0]} to {times.iloc[-1]}"]
    if series.converged.any():
        magnitude = history_of(series).magnitudes()
        low, high = np.nanmin(magnitude), np.nanmax(magnitude)
        lines.append(f"voltage: lowest {low:.4f} pu, highest {high:.4f} pu")
    if len(limits):
        moved = int(limits["moved"].sum())
        lines.append(f"limits: {moved} moved, and {len(limits) - moved} others active")
    return lines


def causes(series: Series) -> list[str]:
    """The wrong unit or sign, if one was found."""
    cause = history_of(series).cause
    return [cause.warning()] if cause else []


def kinds_of_problem(series: Series) -> pd.DataFrame:
    """time, snapshots, problem: the first of each set of problems that begin alike."""
    rows = series.snapshots
    rows = rows[rows["problem"] != ""]
    opening = rows["problem"].astype(str).str.replace(r"[\d.e+]+", "", regex=True).str[:_OPENING]
    rows = rows.assign(snapshots=opening.map(opening.value_counts()).astype(int))
    return rows.loc[~opening.duplicated(), ["time", "snapshots", "problem"]]


def problems(series: Series, most: int) -> Listing:
    formats = {"time": "", "snapshots": ",d", "problem": ""}
    return first_of("Problems, each at its first time", kinds_of_problem(series), formats, most)


def misfit_meters(series: Series) -> pd.DataFrame:
    """Those that are at some time far from the estimate, each by its worst reading."""
    misfits = history_of(series).misfits
    sigmas = pd.DataFrame(misfits.sigmas).replace([np.inf, -np.inf], np.nan)
    rows = misfits.meters.reset_index(drop=True).assign(
        median_sigmas=sigmas.median(),
        rms_sigmas=np.sqrt((sigmas.astype(float) ** 2).mean()),
        far_off=(sigmas.abs() > _FAR).sum() / sigmas.count(),
    )
    rows = rows[rows["far_off"] > 0].sort_values("rms_sigmas", ascending=False, kind="stable")
    return rows.drop_duplicates(["element", "terminal"])


def worst_meters(series: Series, most: int) -> Listing:
    formats = READING | {"median_sigmas": "+z,.1f", "rms_sigmas": ",.1f", "far_off": ".1%"}
    title = f"Meters that fit worst; far off is beyond {_FAR} sigmas"
    return first_of(title, misfit_meters(series), formats, most)


def lowest_voltages_in_time(series: Series, most: int) -> Listing:
    """The lowest that each bus fell, and when."""
    history = history_of(series)
    magnitude = history.magnitudes()
    at = np.nan_to_num(magnitude, nan=np.inf).argmin(axis=0)
    lowest = {"vm_pu": magnitude[at, np.arange(len(at))], "time": history.times[at]}
    rows = pd.DataFrame({**conductor_names(history.circuit), **lowest})
    rows = rows.dropna().sort_values("vm_pu", kind="stable").drop_duplicates("bus").head(most)
    return listing("Lowest voltages", rows, {"bus": "", "phase": "", "vm_pu": ".4f", "time": ""})
