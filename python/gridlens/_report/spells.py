"""When each branch or bus of a series was out of range, for how long, and how badly."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints
from gridlens._errors import counted
from gridlens._estimation.tracking.series import Series, history_of
from gridlens._estimation.violations import OperatingLimits
from gridlens._report.coverage import Coverage
from gridlens._report.violation_text import (
    POSSIBLE,
    RangeCheck,
    Row,
    are_probable,
    claim,
    extent,
    is_probable,
    likelihood,
    place,
    worst_of_each,
)

_KEYS = ["kind", "element"]
_GAP = 1.5  # a step this many times the usual one has snapshots missing
_NEARLY_ALL = 0.95  # of the snapshots
_UNITS = ("d", 86400), ("h", 3600), ("min", 60), ("s", 1)


def series_check(series: Series, limits: OperatingLimits) -> RangeCheck:
    """Its `worst` also has the columns that `spell_sentence` reads, with the times as text."""
    history = history_of(series)
    found, times = history.violations(limits, POSSIBLE), history.times
    rows = found.rows.rename_axis("snapshot").reset_index()
    solved = history.counted()
    counts = solved[rows["snapshot"].to_numpy()]
    worst = worst_of_each(rows[counts]).join(_spells(rows[counts], times), on=_KEYS)
    hinted = worst_of_each(rows[~counts & are_probable(rows)]).merge(
        worst[_KEYS], "left", _KEYS, indicator=True
    )
    hints = tuple(dict.fromkeys(map(place, hinted[hinted["_merge"] != "both"].to_dict("records"))))
    for name, snapshot in (("time", "snapshot"), ("first", "first"), ("last", "last")):
        worst[name] = moments(times, worst[snapshot].to_numpy(np.int64))
    for name in ("duration", "longest"):
        worst[name] = [_length(size, times) for size in worst[name].tolist()]
    rows.insert(0, "time", times[rows.pop("snapshot").to_numpy()])
    dead = np.asarray((~history.live[solved]).any(axis=0))
    unseen = (history.live[solved] & np.isnan(history.voltage[solved])).any(axis=0)
    coverage = Coverage.of(history.circuit, found.peak_loading, unseen, dead)
    coverage = replace(
        coverage, failed=int((~solved).sum()), solved=bool(solved.any()), hints=hints
    )
    voltage, loading = pd.DataFrame(found.widest_sigmas[solved], dtype=float).quantile(_NEARLY_ALL)
    return RangeCheck(limits, rows, worst, coverage, (voltage, loading), past=True)


def _spells(rows: pd.DataFrame, times: pd.Index) -> pd.DataFrame:
    """By kind and element, over the snapshots where it is out of range, or else where it may be."""
    rows = rows.assign(probable=are_probable(rows))
    rows = rows[rows["probable"] == rows.groupby(_KEYS)["probable"].transform("max")]
    rows = rows.drop_duplicates([*_KEYS, "snapshot"]).sort_values([*_KEYS, "snapshot"])
    at, (lengths, after_gap) = rows["snapshot"].to_numpy(), _lengths(times)
    begins = (rows.groupby(_KEYS)["snapshot"].diff() != 1).to_numpy() | after_gap[at]
    rows = rows.assign(length=lengths[at], begins=begins)
    rows["spell"] = rows.groupby(begins.cumsum())["length"].transform("sum")
    return rows.groupby(_KEYS).agg(
        first=("snapshot", "min"),
        last=("snapshot", "max"),
        duration=("length", "sum"),
        longest=("spell", "max"),
        spells=("begins", "sum"),
        only_in_doubt=("doubtful", "all"),
    )


def _lengths(times: pd.Index) -> tuple[Floats, Flags]:
    """How long each snapshot stands for, and whether a gap comes before it.

    That is the seconds since the one before, or the usual step after a gap. With no clock it is 1.
    """
    if not _has_clock(times):
        return np.ones(len(times)), np.zeros(len(times), dtype=bool)
    steps = pd.TimedeltaIndex(times[1:] - times[:-1]).total_seconds().to_numpy(np.float64)
    usual = np.median(steps)
    gap = steps > _GAP * usual
    return np.append(usual, np.where(gap, usual, steps)), np.append(False, gap)


def _has_clock(times: pd.Index) -> bool:
    return len(times) > 1 and isinstance(times, pd.DatetimeIndex | pd.TimedeltaIndex)


def _length(size: float, times: pd.Index) -> str:
    """In its two largest units, as in "3 h 20 min"."""
    if not _has_clock(times):
        return counted(round(size), "snapshot")
    for (unit, whole), (lesser, part) in pairwise(_UNITS):
        if round(size) >= whole:
            major, minor = divmod(round(size / part), whole // part)
            return f"{major} {unit}" + f" {minor} {lesser}" * bool(minor)
    return f"{size:.3g} s"


def moments(times: pd.Index, which: Ints | slice) -> list[str]:
    """Some of the times as text, as briefly as the series allows."""
    if not isinstance(times, pd.DatetimeIndex):
        return [format(moment, ".10g") for moment in times[which]]
    span = times[-1] - times[0]
    style = "%d %b %Y %H:%M" if span > pd.Timedelta(days=360) else "%d %b %H:%M"
    style = "%H:%M:%S" if span < pd.Timedelta(minutes=10) and len(times) > 1 else style
    return list(times[which].strftime(style))


def spell_sentence(row: Row) -> str:
    what = f"{place(row)} {claim(row['kind'], is_probable(row), past=True)} for {row['duration']}"
    doubt = " Every such snapshot is doubtful." * bool(row["only_in_doubt"])
    if row["first"] == row["last"]:
        return f"{what}, at {row['first']}: {extent(row)}{likelihood(row)}.{doubt}"
    spells = f"in {row['spells']:,} spells " * bool(row["spells"] > 1)
    return (
        f"{what}, {spells}from {row['first']} to {row['last']}. "
        f"The worst was {extent(row)}, at {row['time']}{likelihood(row)}.{doubt}"
    )
