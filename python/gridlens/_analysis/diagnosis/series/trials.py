"""Trying an explanation on any snapshot of a series, with no search and on shared analyses."""

from collections.abc import Collection
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gridlens._analysis.diagnosis.budget import Budget
from gridlens._analysis.diagnosis.comparison import Suspect
from gridlens._analysis.diagnosis.geometry import Projection
from gridlens._analysis.diagnosis.hypotheses import BaseCase, Faults, elements
from gridlens._analysis.diagnosis.linearization import linearize
from gridlens._analysis.diagnosis.model_faults import impedances, model_faults
from gridlens._analysis.diagnosis.rescaling import HeadMeters
from gridlens._analysis.diagnosis.rounds import Findings
from gridlens._analysis.diagnosis.scale import SIGMAS
from gridlens._analysis.diagnosis.search import TOO_CLOSE, Search
from gridlens._analysis.diagnosis.searcher import Searcher
from gridlens._analysis.diagnosis.series.pooling import Rivals, rivals_of
from gridlens._analysis.diagnosis.supply import void_forecasts
from gridlens._analysis.diagnosis.taps import WrongTap, levels_together, with_taps_free
from gridlens._arrays import Flags, Floats
from gridlens._engine.options import FALSE_ALARM_RATE, Unmetered
from gridlens._engine.problem import Problem, Recent
from gridlens._errors import GridlensError
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._estimation.taps.continuous import relax
from gridlens._measurements.kinds import Kind
from gridlens._measurements.table import Table

_ANALYSES = 8  # that are kept
_TAP_GAIN = 2 * TOO_CLOSE  # for moving a tap that was found wrong at another time


@dataclass(frozen=True)
class Cause:
    """What to correct in a snapshot."""

    faults: Faults = frozenset()
    rows: tuple[int, ...] = ()  # to leave out
    sigma_scale: float = 1.0

    def suspects(self) -> list[Suspect]:
        sigmas = [SIGMAS] if self.sigma_scale != 1 else []
        return [*sorted(elements(self.faults)), *sigmas, *sorted(self.rows)]


@dataclass(frozen=True)
class Trial:
    cause: Cause  # without the rows that this snapshot lacks, or does not need left out
    findings: Findings  # `settled` is by the tests of the series
    scores: Floats  # the normalized residuals, before any row is left out
    sizes: dict[int, float]  # of each row that is left out, with the others left out too
    rivals: dict[int, Rivals]


class Trials:
    """One choice for the unmetered loads. The tests allow for there being `count` snapshots."""

    def __init__(self, searcher: Searcher, meters: Table, unmetered: Unmetered, count: int) -> None:
        self.unmetered, self._searcher, self._rate = unmetered, searcher, FALSE_ALARM_RATE / count
        self._case = searcher.base_case(meters, unmetered, Budget())
        self._reported, self._devices = self._case.fitter(), searcher.devices
        self._settings = meters.each(Kind.is_setting)
        self._cases: Recent[BaseCase] = Recent(_ANALYSES)
        self._freed: Recent[BaseCase] = Recent()
        self._criticals: Recent[Flags] = Recent()
        self._head_meters = HeadMeters()

    def run(self, table: Table, cause: Cause) -> Trial:
        """Raises if there is no estimate."""
        return self._tested(self._cleaned(table, cause), cause, prune=False)

    def explain(self, table: Table, cause: Cause, taps: Collection[str]) -> Trial | None:
        """As much of `cause` as a snapshot that does not fit needs, if it then does.

        If it blames a tap, all the `taps` are estimated, since they may move from time to time.
        """
        try:
            if any(isinstance(fault, WrongTap) for fault in cause.faults):
                cause = self._with_taps(table, cause, taps)
        except GridlensError:
            return None
        if (found := self._settled(table, cause)) is None:
            return None
        for element in sorted({f.element for f in cause.faults if not isinstance(f, WrongTap)}):
            rest = frozenset(fault for fault in found.cause.faults if fault.element != element)
            fewer = replace(found.cause, faults=rest)
            found = (fewer != Cause() and self._settled(table, fewer)) or found
        if found.cause.sigma_scale == 1:
            return found
        # Wider sigmas excuse any small error, so the scatter must be as wide as they are.
        fit = found.findings.fit
        if fit.objective > chi_square_limit(fit.degrees_of_freedom, 1 - self._rate):
            return found
        return self._settled(table, replace(found.cause, sigma_scale=1.0))

    def _settled(self, table: Table, cause: Cause) -> Trial | None:
        try:
            cleaned = self._cleaned(table, cause)
            if not self._fits(cleaned):
                return None
            found = self._tested(cleaned, cause, prune=True)
        except GridlensError:
            return None
        return found if found.findings.settled else None

    def _fits(self, fit: EstimateFit) -> bool:
        limit = chi_square_limit(fit.degrees_of_freedom, self._rate)
        return fit.solution.misfit <= limit and not fit.solution.collapsed

    def _corrected(self, faults: Faults) -> BaseCase:
        key = faults, tuple(fault.factor for fault in impedances(faults))
        return self._cases.get(key, lambda: self._case.corrected(faults))

    def _sigmas(self, table: Table, cause: Cause, fitter: Fitter) -> Floats:
        """With no row left out yet. The fitter's own table says which reports it overrules."""
        sigmas = np.where(self._settings, fitter.table.sigma, table.sigma * cause.sigma_scale)
        if cause.faults != model_faults(cause.faults):
            loads = self._corrected(model_faults(cause.faults)).fitter()
            corrected = _showing(fitter.problem_for(table.value), table)
            sigmas[void_forecasts(loads.problem_for(table.value), corrected)] = np.inf
        return sigmas

    def _cleaned(self, table: Table, cause: Cause) -> EstimateFit:
        fitter = self._corrected(cause.faults).fitter()
        sigmas = self._sigmas(table, cause, fitter)
        sigmas[list(cause.rows)] = np.inf
        return _fit(fitter, table, table.value, sigmas, "flat")

    def _tested(self, cleaned: EstimateFit, cause: Cause, *, prune: bool) -> Trial:
        table, fitter = cleaned.problem.table, self._corrected(cause.faults).fitter()
        point, rows = cleaned, [row for row in cause.rows if not np.isnan(table.value[row])]
        if rows:
            values = table.value.copy()
            values[rows] = cleaned.solution.readings()[rows]
            point = _fit(fitter, table, values, self._sigmas(table, cause, fitter), "previous")
        threshold, critical = self._searcher.threshold, self._critical(point, cause.faults)
        try:
            with linearize(point, critical, rows) as (geometry, unit):
                suspects = Projection(geometry, rows)
                needed = self._needed(suspects) if prune else suspects.rows
                if len(needed) == len(rows):
                    settled = self._fits(cleaned) and suspects.gains().max() <= threshold**2
                    search, rivals = Search(geometry, threshold, len(rows)), rivals_of(suspects)
                    cost = cleaned.objective + threshold**2 * len(rows)
                    findings = Findings.of(cleaned, search, suspects, unit, bool(settled), cost)
        except RuntimeError:
            raise GridlensError("the readings cannot be tested at this estimate") from None
        if len(needed) < len(rows):
            fewer = self.run(table, replace(cause, rows=tuple(needed)))
            return fewer if fewer.findings.settled else self._tested(cleaned, cause, prune=False)
        cause = replace(cause, rows=tuple(needed))
        if self.unmetered == "ratings":
            findings = self._head_meters.unchecked(findings, fitter)
        sizes = dict(zip(needed, np.sqrt(suspects.rises()).tolist(), strict=True))
        return Trial(cause, findings, geometry.scores, sizes, rivals)

    def _needed(self, suspects: Projection) -> list[int]:
        """The suspects, less the weakest for as long as both tests pass without them."""
        while suspects.rows:
            rises, geometry = suspects.rises(), suspects.geometry
            weakest = suspects.rows[int(rises.argmin())]
            fewer = Projection(geometry, (row for row in suspects.rows if row != weakest))
            limit = chi_square_limit(geometry.degrees_of_freedom - len(fewer.rows), self._rate)
            if fewer.gains().max() > self._searcher.threshold**2 or fewer.left > limit:
                break
            suspects = fewer
        return suspects.rows

    def _critical(self, fit: EstimateFit, faults: Faults) -> Flags:
        def find() -> Flags:
            sets = fit.problem.criticality(fit.snapshot).critical_set()
            return np.asarray(sets[: len(fit.values)] == 0)

        present = np.isfinite(fit.values + fit.sigmas), np.isnan(fit.snapshot.lower)
        key = faults, fit.problem.circuit, *(flags.tobytes() for flags in present)
        return self._criticals.get(key, find)

    def _with_taps(self, table: Table, cause: Cause, names: Collection[str]) -> Cause:
        """The cause with these taps where this snapshot's readings put them."""
        devices = [device for device in self._devices if device.name in names]
        others = frozenset(fault for fault in cause.faults if not isinstance(fault, WrongTap))
        case = self._corrected(others)
        key = others, *(fault.factor for fault in impedances(others)), *devices
        fitter = self._freed.get(key, lambda: with_taps_free(case, devices)).fitter()
        sigmas = self._sigmas(table, Cause(sigma_scale=cause.sigma_scale), fitter)
        sigmas[list(cause.rows)] = np.inf
        snapshot = fitter.snapshot(table.value, sigmas)
        trial = fitter.trial(fitter.problem_for(snapshot.values), snapshot)
        if not trial.free.any():
            return replace(cause, faults=others)
        live = [device for device, free in zip(devices, trial.free, strict=True) if free]
        model = self._reported.problem_for(table.value).circuit.model
        reported = np.array([device.level_in(model) for device in live])
        levels = levels_together(relax(trial).posterior, trial.choices, reported, _TAP_GAIN)
        moved = (WrongTap(*tap) for tap in zip(live, reported, levels, strict=True))
        return replace(
            cause, faults=others | {f for f in moved if abs(f.level - f.reported) > 1e-6}
        )


def _showing(problem: Problem, table: Table) -> Problem:
    """The same analysis, with a snapshot in place of the table of meters."""
    problem = copy(problem)
    problem.table = table
    return problem


def _fit(fitter: Fitter, table: Table, values: Floats, sigmas: Floats, start: str) -> EstimateFit:
    lower, upper = (table.lower, table.upper) if len(fitter.snapshots.limited) else (None, None)
    fit = fitter.fit(values, sigmas, lower, upper, start)
    fit.problem = _showing(fit.problem, table)
    return fit
