"""Overloads and voltages out of range, in plain words: for reports, commands and the monitor."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.diagnosis import Diagnosis
from gridlens._arrays import Flags
from gridlens._errors import counted, shortlist
from gridlens._estimation.result import Result, fit_of, operating_state, violations_in
from gridlens._estimation.violations import (
    HIGH,
    KINDS,
    LOW,
    OVERLOAD,
    PROBABLE,
    OperatingLimits,
)
from gridlens._report.coverage import Coverage

POSSIBLE = 0.05  # from this probability, what is estimated in range is still mentioned
Row = Mapping[Any, Any]  # of a table of violations

_THREE_WIRE = (
    "Voltages are to ground. Some of these buses have their loads between phases, where the "
    "voltage may still be in range."
)
_STATE = {OVERLOAD: "overloaded", LOW: "a low voltage", HIGH: "a high voltage"}


def are_probable(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Whether the estimate itself is out of range. A row with no probability is."""
    return ~(rows["probability"] < PROBABLE)


def is_probable(row: Row) -> bool:
    return not row["probability"] < PROBABLE


def place(row: Row) -> str:
    return str(row["element"] if row["kind"] == OVERLOAD else "bus " + row["element"][4:])


def likelihood(row: Row) -> str:
    """Empty for a figure that has no uncertainty, as a power flow's."""
    if row["sigma"] == 0:
        return ""
    if np.isnan(probability := row["probability"]):
        return " (of unknown probability)"
    return " (over 99% likely)" if probability > 0.99 else f" ({probability:.0%} likely)"


def extent(row: Row) -> str:
    """The figure, where it is, and its limit."""
    phase = f" on phase {row['phase']}" if row["phase"] else ""
    if row["kind"] == OVERLOAD:
        limit = f", with a limit of {row['limit']:g}%" * (row["limit"] != 100)
        return f"{row['value']:,.1f}% of its rating{phase}{limit}"
    side = ("below" if row["kind"] == LOW else "above") if is_probable(row) else "near"
    return f"{row['value']:.4f} pu{phase}, {side} {row['limit']:g}"


def claim(kind: str, probable: bool, *, many: bool = False, past: bool = False) -> str:
    """As in "is overloaded" or "may have had a low voltage"."""
    if kind == OVERLOAD:
        sure = (("is", "are"), ("was", "were"))[past][many]
        verb = sure if probable else "may have been" if past else "may be"
    else:
        sure = "had" if past else "have" if many else "has"
        verb = sure if probable else "may have had" if past else "may have"
    return f"{verb} {_STATE[kind]}"


def sentence(row: Row) -> str:
    """As in "line.l1 is overloaded: 104.2% of its rating on phase a (93% likely)."."""
    return f"{place(row)} {claim(row['kind'], is_probable(row))}: {extent(row)}{likelihood(row)}."


def worst_of_each(rows: pd.DataFrame) -> pd.DataFrame:
    """One row for each kind and element, by kind, and the gravest first.

    Of those out of range the gravest is the furthest out, and of the others the likeliest.
    """
    value, probable = rows["value"].to_numpy(), are_probable(rows).to_numpy()
    furthest = np.where(rows["kind"] == LOW, value, -value)
    gravity = np.where(probable, furthest, -rows["probability"].to_numpy())
    order = np.lexsort((gravity, ~probable, pd.Index(KINDS).get_indexer(pd.Index(rows["kind"]))))
    return rows.iloc[order].drop_duplicates(["kind", "element"]).reset_index(drop=True)


@dataclass(frozen=True)
class RangeCheck:
    """Whether anything is overloaded or out of range, in one state or over a series."""

    limits: OperatingLimits
    rows: pd.DataFrame  # every violation that is at least POSSIBLE
    worst: pd.DataFrame  # one for each kind and element
    coverage: Coverage
    widest_sigmas: tuple[float, float]  # of a voltage, and of a loading
    past: bool = False
    only_at: str = ""  # the time of the one snapshot that was checked, of a table with several

    def of_kind(self, kind: str) -> pd.DataFrame:
        return self.worst.iloc[self._is_kind[kind]]

    @cached_property
    def _is_kind(self) -> dict[str, Flags]:
        kinds = self.worst["kind"].to_numpy()
        return {kind: kinds == kind for kind in KINDS}

    def count(self, kind: str) -> int:
        """Of the branches or buses that are estimated out of range."""
        return int((self._is_kind[kind] & ~(self.worst["probability"].to_numpy() < PROBABLE)).sum())

    @property
    def grade(self) -> Literal["violated", "doubtful", "unchecked", "sound"]:
        if len(self.worst):
            return "violated" if any(map(self.count, KINDS)) else "doubtful"
        known = self.coverage
        if known.unseen_buses or known.unseen_branches or known.failed or known.unsupplied:
            return "doubtful"
        return "sound" if known.rated and not self.only_at else "unchecked"

    @property
    def headline(self) -> str:
        if not self.coverage.solved:
            return "Nothing could be checked, since no snapshot has an estimate."
        voltages = [self._tally(kind) for kind in (LOW, HIGH) if len(self.of_kind(kind))]
        loading = self._tally(OVERLOAD) if len(self.of_kind(OVERLOAD)) else self._no_overload()
        parts = [loading, *(voltages or [self._voltages_in_range()])]
        if voltages and not len(self.of_kind(OVERLOAD)):
            parts = [*voltages, loading]
        if count := len(self.coverage.unsupplied):
            verb = "had" if self.past else "have" if count > 1 else "has"
            parts.insert(0, f"{counted(count, 'load')} {verb} no supply.")
        return f"At {self.only_at} alone: " * bool(self.only_at) + " ".join(parts)

    @property
    def notes(self) -> list[str]:
        """How near a healthy network is to an overload, and what was not checked."""
        known, notes = self.coverage, []
        if known.heaviest and not len(self.of_kind(OVERLOAD)):
            name, loading = known.heaviest
            notes.append(f"The heaviest loading {self._is} {loading:.0f}%, on {name}.")
        if len(known.three_wire) and self.worst["element"].isin(known.three_wire).any():
            notes.append(_THREE_WIRE)
        unchecked = [
            f"{_branches(known.unrated)} with no rating" * bool(known.rated and known.unrated),
            f"{_branches(known.unseen_branches)} of unknown flow" * bool(known.unseen_branches),
            f"{_buses(known.unseen_buses)} of unknown voltage" * bool(known.unseen_buses),
            f"{_buses(known.dead_buses)} with a dead phase" * bool(known.dead_buses),
            f"{counted(known.failed, 'snapshot')} with no usable estimate" * bool(known.failed),
        ]
        if any(unchecked):
            notes.append(f"Not checked: {'; '.join(filter(None, unchecked))}.")
        if self.only_at:
            notes.append(
                "The other snapshots were not checked: track them to see their violations."
            )
        if known.hints:
            notes.append(f"Only there, {shortlist(known.hints, 2)} seemed out of range.")
        return notes

    @property
    def _is(self) -> str:
        return "was" if self.past else "is"

    def _tally(self, kind: str) -> str:
        probable = self.count(kind)
        count = probable or len(self.of_kind(kind))
        subject = _branches(count) if kind == OVERLOAD else _buses(count)
        return f"{subject} {claim(kind, bool(probable), many=count > 1, past=self.past)}."

    def _no_overload(self) -> str:
        if not self.coverage.rated:
            return "Overloads cannot be checked, since no branch has a rating."
        if self.coverage.heaviest is None:
            return "Overloads cannot be checked, since no flow is known."
        where = " where the flow is known" * bool(self.coverage.unseen_branches)
        return f"There {self._is} no overload{where}."

    def _voltages_in_range(self) -> str:
        known = (
            "known " if self.coverage.unseen_buses else "other " * bool(self.coverage.unsupplied)
        )
        span = f"{self.limits.low_pu:g} and {self.limits.high_pu:g} pu"
        return f"Every {known}voltage {self._is} between {span}."


def range_check(subject: Result | Diagnosis, limits: OperatingLimits) -> RangeCheck:
    """A diagnosis of several times has the estimate of only one."""
    result = subject.result if isinstance(subject, Diagnosis) else subject
    is_timed = isinstance(subject, Diagnosis) and "time" in subject.errors
    only_at = str(result.measurements["time"].iloc[0]) if is_timed else ""
    circuit, state = fit_of(result).circuit, operating_state(result)
    rows = violations_in(result, state, limits, POSSIBLE)
    live = circuit.live_phases
    coverage = Coverage.of(circuit, state.loading_percent, live & np.isnan(state.vm_pu), ~live)
    return RangeCheck(
        limits, rows, worst_of_each(rows), coverage, state.widest_sigmas(), only_at=only_at
    )


def _branches(count: int) -> str:
    return counted(count, "branch", "es")


def _buses(count: int) -> str:
    return counted(count, "bus", "es")
