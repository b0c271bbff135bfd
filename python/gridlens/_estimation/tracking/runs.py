"""Takes a table's snapshots in order: the usual ones in runs in the core, and the others singly."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from gridlens._arrays import Floats, Ints, offsets
from gridlens._engine.problem import Snapshot
from gridlens._engine.tracking import RunTables
from gridlens._errors import GridlensError, reason_of
from gridlens._estimation.tracking.meters import gather
from gridlens._estimation.tracking.sequential import SequentialEstimator
from gridlens._estimation.tracking.series import History
from gridlens._measurements.table import Table

# A chunk is short enough for the progress bar and Ctrl-C, which wait for its end.
_MOST_SNAPSHOTS = 256
_NUMBERS_A_CHUNK = 2**18


class Follower:
    """Fills a history from an admitted table, with each row's `snapshot` and `meter`."""

    def __init__(
        self,
        tracker: SequentialEstimator,
        history: History,
        table: Table,
        times: Floats,
        snapshot: Ints,
        meter: Ints,
    ) -> None:
        self._tracker, self._history, self._table = tracker, history, table
        self._times, self._snapshot, self._meter = times, snapshot, meter
        self._order = np.argsort(snapshot, kind="stable")
        self._starts = offsets(np.bincount(snapshot, minlength=len(times)))

    def follow(self, report: Callable[[int], object]) -> None:
        """`report` is told how many more snapshots are done."""
        fitter, count = self._tracker.fitter, len(self._times)
        width = max(len(fitter.table), fitter.circuit.conductor_count)
        size = min(_MOST_SNAPSHOTS, _NUMBERS_A_CHUNK // width + 1)
        for first in range(0, count, size):
            at, end = first, min(first + size, count)
            rows, meters = self._rows(first, end), len(fitter.table)
            cells = (self._snapshot[rows] - first) * meters + self._meter[rows]
            numbers = gather(self._table, rows, cells, (end - first) * meters)
            numbers = numbers.reshape(-1, end - first, meters)
            while at < end:
                done = self._run(at, numbers[:, at - first :]) or self._step(at)
                report(done)
                at += done

    def _rows(self, first: int, end: int) -> Ints:
        return self._order[self._starts[first] : self._starts[end]]

    @contextmanager
    def _failure_noted(self, at: int) -> Iterator[None]:
        try:
            yield
        except GridlensError as error:
            self._history.record_failure(at, reason_of(error), self._tracker.attempt)

    def _step(self, at: int) -> int:
        rows = self._rows(at, at + 1)
        with self._failure_noted(at):
            fit = self._tracker.step(self._table, rows, self._meter[rows], self._times[at])
            self._history.record(at, fit)
        return 1

    def _run(self, at: int, numbers: Floats) -> int:
        """How many snapshots the core took, of those that have these numbers."""
        tracker, history = self._tracker, self._history
        if (snapshots := tracker.like_the_last(numbers)) is None:
            return 0
        size, limits = (
            len(snapshots.values),
            snapshots.lower.shape[1] + 2 * tracker.injections.count,
        )
        span = slice(at, at + size)
        tables = RunTables(
            history.voltage[span],
            history.node_powers[span],
            history.load_powers[span],
            np.empty_like(snapshots.values),
            np.empty((size, limits)),
            np.empty((size, limits)),
            np.empty((size, 2, tracker.prior_count)),
        )
        problem, run, doubts = tracker.run(snapshots, self._times[span], tables)
        done = len(run.summaries)
        history.record_run(at, problem, snapshots, run, tables)
        if run.unusual is None or tracker.may_bridge(run.unusual[1]):
            return done
        assert snapshots.sigmas is not None
        columns = snapshots.values, snapshots.sigmas, snapshots.lower, snapshots.upper
        values, sigmas, lower, upper = (column[done].copy() for column in columns)
        read = Snapshot(values, sigmas, lower, upper)
        with self._failure_noted(at + done):
            fit = tracker.finish(problem, read, *run.unusual[:2], doubts, self._times[at + done])
            history.record(at + done, fit)
        return done + 1
