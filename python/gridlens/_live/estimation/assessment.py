"""Tracks a window, and if its readings do not fit, finds why and tracks it again put right."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridlens._analysis.diagnosis.diagnosis import find_errors
from gridlens._analysis.diagnosis.search import default_threshold
from gridlens._arrays import Flags
from gridlens._engine.problem import Recent
from gridlens._errors import GridlensError, reason_of, shortlist
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.fit import COLLAPSED
from gridlens._estimation.result import Result, estimate_of
from gridlens._estimation.uncertainty import reading_residuals
from gridlens._live.config import FeederSettings
from gridlens._live.estimation.tracker import WindowTracker
from gridlens._live.estimation.windows import Window
from gridlens._measurements.kinds import Kind, each_named
from gridlens._measurements.loading import load_table
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of
from gridlens._network.phases import parse_nodes
from gridlens._network.settings import set_closed, set_pole
from gridlens._report.verdict import judge

Poles = tuple[tuple[str, str, bool], ...]  # an element, a phase, and whether it is closed


@dataclass
class Assessment:
    result: Result | None
    marks: list[str]  # for each of the window's rows: "", "uncheckable", "bad" or "ambiguous"
    fits: bool = False
    notes: list[str] = field(default_factory=list)
    """Why there is no result, or what was put right to get it."""
    bad_meters: dict[str, list[str]] = field(default_factory=dict)  # the channels of each
    wrong_switches: list[str] = field(default_factory=list)
    ambiguous: bool = False

    @property
    def verdict(self) -> str:
        if self.result is None:
            return "failed"
        grade = judge(self.result).grade
        return "doubtful" if grade == "sound" and (self.ambiguous or not self.fits) else grade

    @property
    def usable(self) -> bool:
        return self.verdict not in ("failed", "rejected")

    @property
    def problem(self) -> str:
        if self.result is None:
            return " ".join(self.notes)
        verdict = judge(self.result)
        plain = [] if verdict.grade == "sound" else [verdict.headline]
        return " ".join([*self.notes, *(self.result.warnings or plain)])


@dataclass(frozen=True)
class _Errors:
    """Groups of rows and switch names. Each holds one error, which is taken to be its first."""

    groups: list[list[Any]]
    poles: Poles


class Assessor:
    def __init__(self, feeder: FeederSettings, network: Network) -> None:
        self._feeder, self._circuit = feeder, circuit_of(network)
        self._forecasts = feeder.forecasts and load_table(feeder.forecasts, plan=True)
        self.tracker = self._new_tracker(())
        self._corrected: Recent[WindowTracker] = Recent()

    def _new_tracker(self, poles: Poles) -> WindowTracker:
        feeder, model = self._feeder, self._circuit.model.copy()
        for element, phase, closed in poles:
            if phase:
                set_pole(model, element.lower(), parse_nodes(phase)[0], closed)
            else:
                set_closed(model, element, closed)
        circuit = Circuit(model) if poles else self._circuit
        return WindowTracker(circuit, feeder.rule, feeder.spread, self._forecasts, {})

    def assess(self, window: Window) -> Assessment:
        assessment = self._fit(window)
        for meter, channel in window.absurd:
            assessment.bad_meters.setdefault(meter, []).append(channel)
        if window.absurd:
            names = shortlist([" ".join(source) for source in window.absurd])
            assessment.notes.append(f"Left out as beyond belief: values of {names}.")
        return assessment

    def _fit(self, window: Window) -> Assessment:
        before = self.tracker.state()
        first = _track(self.tracker, window)
        if first.fits or (errors := self._diagnose(window)) is None:
            return first
        after, tracker = self.tracker.state(), self._tracker_with(errors.poles)
        tracker.restore(before)
        second = _track(tracker, window, _left_out(window, errors))
        if not (second.fits or (second.usable and not first.usable)):
            self.tracker.restore(after)
            return first
        if tracker is not self.tracker:
            self.tracker.restore(tracker.state())
        _record(second, window, errors)
        return second

    def _tracker_with(self, poles: Poles) -> WindowTracker:
        if not poles:
            return self.tracker
        return self._corrected.get(poles, lambda: self._new_tracker(poles))

    def _diagnose(self, window: Window) -> _Errors | None:
        """Finds wrong readings and switches. A wrong prior is left for the limits to correct."""
        if (table := self.tracker.with_priors(window)) is None:
            return None
        try:
            found = find_errors(self._circuit, table)
        except GridlensError:
            return None
        groups = [[one] for one in (*found.wrong_switches, *found.bad_measurements)]
        groups = [
            group
            for group in groups + found.ambiguous
            if all(isinstance(one, str) or one < len(window.rows) for one in group)
        ]
        poles = found.result.switches
        poles = poles[poles["element"].isin([group[0] for group in groups])]
        statuses = zip(poles["element"], poles["phase"], poles["status"] == "closed", strict=True)
        return _Errors(groups, tuple(statuses)) if groups else None


def _track(tracker: WindowTracker, window: Window, left_out: Flags | None = None) -> Assessment:
    try:
        result = tracker.follow(window, left_out)
    except GridlensError as error:
        return Assessment(None, [""] * len(window.rows), notes=[reason_of(error)])
    normalized, critical = reading_residuals(estimate_of(result, "residuals"), tracker.places)
    residuals = np.nan_to_num(np.abs(normalized))
    marks = np.where(critical, "uncheckable", "").tolist()
    fails_chi_square = result.objective > chi_square_limit(result.degrees_of_freedom)
    if fails_chi_square or COLLAPSED in result.warnings:
        return Assessment(result, marks)
    if residuals.max() > default_threshold(int(np.count_nonzero(residuals))):
        worst = window.rows["id"][int(residuals.argmax())]
        note = f"{worst} is {residuals.max():.1f} sigma from the rest."
        return Assessment(result, marks, notes=[note])
    return Assessment(result, marks, fits=True)


def _reports_of(window: Window, element: str) -> Flags:
    rows = window.rows
    named = rows["element"].str.lower() == element.lower()
    return np.asarray(named & each_named(rows["kind"], Kind.is_status))


def _left_out(window: Window, errors: _Errors) -> Flags:
    left_out = np.zeros(len(window.rows), dtype=bool)
    for first, *_ in errors.groups:
        left_out[_reports_of(window, first) if isinstance(first, str) else first] = True
    return left_out


def _record(assessment: Assessment, window: Window, errors: _Errors) -> None:
    rows, marks = window.rows, np.array(assessment.marks, dtype=object)
    for group in sorted(errors.groups, key=len, reverse=True):
        for one in group:
            mark = "bad" if len(group) == 1 else "ambiguous"
            marks[_reports_of(window, one) if isinstance(one, str) else one] = mark
        names = [one if isinstance(one, str) else rows["id"][one] for one in group]
        owners = {None if isinstance(one, str) else rows["meter"][one] for one in group}
        if len(group) == 1 and isinstance(group[0], str):
            assessment.wrong_switches.append(group[0])
        elif len(owners) == 1 and (meter := owners.pop()) is not None:
            assessment.bad_meters.setdefault(meter, []).append(rows["channel"][group[0]])
        else:
            assessment.ambiguous = True
            assessment.notes.append(f"One of {shortlist(names)} is wrong, and may be the first.")
    assessment.marks = marks.tolist()
    firsts = [group[0] for group in errors.groups]
    if switches := [one for one in firsts if isinstance(one, str)]:
        assessment.notes.append(f"Reversed: {shortlist(switches)}.")
    if readings := [rows["id"][one] for one in firsts if not isinstance(one, str)]:
        assessment.notes.append(f"Left out: {shortlist(readings)}.")
