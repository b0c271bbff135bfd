"""Screens every snapshot, searches a few that do not fit, and tries what it finds on the rest."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridlens._analysis.diagnosis.budget import Budget
from gridlens._analysis.diagnosis.hypotheses import elements
from gridlens._analysis.diagnosis.searcher import Searcher
from gridlens._analysis.diagnosis.series.outcome import Doubts, Outcome
from gridlens._analysis.diagnosis.series.pooling import Rivals, replacements, spells
from gridlens._analysis.diagnosis.series.snapshots import SnapshotTables
from gridlens._analysis.diagnosis.series.trials import Cause, Trial, Trials
from gridlens._analysis.diagnosis.taps import WrongTap
from gridlens._engine.options import Unmetered
from gridlens._errors import ConvergenceError, GridlensError, NotObservableError
from gridlens._measurements.table import Table
from gridlens._progress import progress_bar

MOST_SEARCHES = 100
_USUAL_STEPS = 50  # of one search
_SPARE_STEPS = 800  # beyond those, shared by all the searches
_FUTILE_STEPS = 100  # the least of them that a search costs if it explains nothing
_MOST_FUTILE = 2  # searches of one pattern
_PATIENCE = 4  # so many snapshots in a row that a cause does not explain end its trials
_WITHIN_A_SPELL = 3.0  # the normalized residual that counts between two times when a meter is wrong
_NOT_CONVERGED, _NOT_OBSERVABLE = -1, -2  # the patterns of snapshots with no estimate


class Examination:
    """A snapshot's *pattern* is the meter with its largest normalized residual."""

    def __init__(self, searcher: Searcher, table: Table, choices: list[Unmetered]) -> None:
        """Each snapshot takes the first of the `choices` for unmetered loads that determines it."""
        self.searcher, self.tables, self._choices = searcher, SnapshotTables(table), choices
        count = len(self.tables)
        self._trials: dict[Unmetered, Trials] = {}
        self.choice = np.zeros(count, dtype=np.int64)
        self.outcomes: dict[int, Outcome] = {}  # of the snapshots that have an estimate
        self._failures: dict[int, GridlensError] = {}
        self.misfit = np.zeros(count, dtype=bool)  # as reported, it failed a test or diverged
        self.searched = np.zeros(count, dtype=bool)
        self.gravity = np.zeros(count)  # the largest normalized residual, as reported
        self._open = np.zeros(count, dtype=bool)  # it needs an explanation
        self._pattern = np.zeros(count, dtype=np.int64)
        self._directions = np.zeros((count, len(self.tables.meters)), dtype=np.float32)
        self._taps: set[str] = set()  # that were found wrong at any time

    def run(self, progress: bool | None) -> None:
        """Raises if no snapshot has an estimate."""
        self.trials_of(0)  # which refuses a bad table or option
        with progress_bar("screening", "snapshots", len(self.tables), progress) as bar:
            for at in range(len(self.tables)):
                self._screen(at)
                bar.update()
        if self._open.any():
            with progress_bar("diagnosing", "steps", None, progress) as bar:
                self._search_patterns(bar.update)
                self._pool(bar.update)
                self._fill_spells(bar.update)
        if not self.outcomes:
            raise self.first_failure()[1]

    def trials_of(self, at: int) -> Trials:
        unmetered = self._choices[self.choice[at]]
        if unmetered not in self._trials:
            meters, count = self.tables.meters, len(self.tables)
            self._trials[unmetered] = Trials(self.searcher, meters, unmetered, count)
        return self._trials[unmetered]

    def first_failure(self) -> tuple[int, GridlensError]:
        """The first snapshot that has no estimate, and why."""
        at = min(self._failures.keys() - self.outcomes.keys())
        return at, self._failures[at]

    def rivals(self) -> dict[int, dict[int, Rivals]]:
        return {at: outcome.rivals for at, outcome in self.outcomes.items() if outcome.rivals}

    def _screen(self, at: int) -> None:
        try:
            trial = self._as_reported(at)
        except GridlensError as error:
            self._failures[at] = error.with_traceback(None)
            diverged, unseen = (
                isinstance(error, e) for e in (ConvergenceError, NotObservableError)
            )
            self.misfit[at], self.gravity[at] = diverged, np.inf
            self._open[at] = diverged or (unseen and self.searcher.switched)
            self._pattern[at] = _NOT_CONVERGED if diverged else _NOT_OBSERVABLE
            return
        self.outcomes[at] = Outcome.of(trial, Doubts())
        sizes = np.abs(trial.scores)
        self.gravity[at], self._pattern[at] = sizes.max(), sizes.argmax()
        if not trial.findings.settled:
            self.misfit[at] = self._open[at] = True
            self._directions[at] = trial.scores / (np.linalg.norm(sizes) or 1)

    def _as_reported(self, at: int) -> Trial:
        table = self.tables[at]
        while True:
            try:
                return self.trials_of(at).run(table, Cause())
            except NotObservableError:
                if self.choice[at] == len(self._choices) - 1:
                    raise
                self.choice[at] += 1

    def _search_patterns(self, report: Callable[[int], object]) -> None:
        spare, futile = _SPARE_STEPS, Counter[int]()
        for _ in range(MOST_SEARCHES):
            if spare <= 0 or (at := self._next(futile)) is None:
                return
            budget = Budget(report, _USUAL_STEPS + spare)
            self._search(at, budget)
            spare -= max(budget.spent - _USUAL_STEPS, _FUTILE_STEPS * int(self._open[at]))
            if self._open[at]:
                futile[self._pattern[at]] += 1
            else:
                self._try_elsewhere(at, report)

    def _next(self, futile: Counter[int]) -> int | None:
        """The gravest snapshot of the commonest pattern, among those that failed least often."""
        waiting = np.flatnonzero(self._open & ~self.searched)
        patterns, gravity = self._pattern[waiting], self.gravity[waiting]
        distinct, place, counts = np.unique(patterns, return_inverse=True, return_counts=True)
        failures = np.array([futile[pattern] for pattern in distinct])[place]
        if failures.min(initial=_MOST_FUTILE) >= _MOST_FUTILE:
            return None
        order = np.lexsort((-gravity, -counts[place], patterns == _NOT_OBSERVABLE, failures))
        return int(waiting[order[0]])

    def _search(self, at: int, budget: Budget) -> None:
        trials, table, self.searched[at] = self.trials_of(at), self.tables[at], True
        try:
            verdict = self.searcher.verdict(table, trials.unmetered, budget)
            cause = Cause(verdict.faults, tuple(verdict.findings.rows), verdict.sigma_scale)
            trial = trials.run(table, cause)
        except (GridlensError, RuntimeError):  # the second if a matrix is singular
            return
        self._taps |= elements(fault for fault in cause.faults if isinstance(fault, WrongTap))
        self._take(at, trial, Doubts.of(verdict, trial))

    def _take(self, at: int, trial: Trial, doubts: Doubts) -> None:
        self.outcomes[at] = Outcome.of(trial, doubts)
        self.misfit[at] |= trial.cause != Cause()
        self._open[at] = not trial.findings.settled

    def _try_elsewhere(self, found_at: int, report: Callable[[int], object]) -> None:
        """Tries a snapshot's cause on the others, those whose residuals are most alike first."""
        found, others = self.outcomes[found_at], np.flatnonzero(self._open)
        likeness = np.abs(self._directions[others] @ self._directions[found_at])
        likeness += self._pattern[others] == self._pattern[found_at]
        failures = 0
        for at in others[np.argsort(-likeness, kind="stable")].tolist():
            report(1)
            if trial := self.trials_of(at).explain(self.tables[at], found.cause, self._taps):
                self._take(at, trial, found.doubts)
                failures = 0
            elif (failures := failures + 1) == _PATIENCE:
                return

    def _pool(self, report: Callable[[int], object]) -> None:
        """Blames another row wherever a whole spell shows that it is the likelier."""
        for spell, row in list(replacements(self.rivals(), self.searcher.threshold)):
            for at in spell.snapshots.tolist():
                found = self.outcomes[at]
                if not found.fits or row in found.cause.rows:
                    continue
                report(1)
                rows = tuple(row if one == spell.row else one for one in found.cause.rows)
                cause = replace(found.cause, rows=rows)
                if trial := self.trials_of(at).explain(self.tables[at], cause, self._taps):
                    self._take(at, trial, found.doubts.swapped(spell.row, row))

    def _fill_spells(self, report: Callable[[int], object]) -> None:
        """Noise takes a small error under the threshold now and then. This blames it there too."""
        for spell in list(spells(self.rivals())):
            first, row = self.outcomes[spell.snapshots[0]], spell.row
            for at in np.setdiff1d(np.arange(*spell.snapshots[[0, -1]]), spell.snapshots).tolist():
                found, table = self.outcomes.get(at), self.tables[at]
                if not (first.fits and found and found.fits) or np.isnan(table.value[row]):
                    continue
                report(1)
                cause = replace(found.cause, rows=(*found.cause.rows, row))
                with suppress(GridlensError):
                    trial = self.trials_of(at).run(table, cause)
                    if trial.findings.settled and trial.sizes.get(row, 0) > _WITHIN_A_SPELL:
                        self._take(at, trial, found.doubts.including(row, first.doubts))
