"""Sends each snapshot of a batch the quickest way that gives a lone solve's answer."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.snapshots import Snapshots, as_numbers
from gridlens._errors import GridlensError, InputError
from gridlens._estimation import batch as answers
from gridlens._estimation.batch import Batch

if TYPE_CHECKING:
    from gridlens._estimation.estimator import Estimator

_MOST_THREADS = 1024


@dataclass(frozen=True)
class Rows:
    """Each has a row for every snapshot, or one row for all, or is None for the table's."""

    values: Floats
    sigmas: Floats | None
    lower: Floats | None
    upper: Floats | None

    def at(self, snapshots: Ints | int) -> "Rows":
        def pick(rows: Floats | None) -> Floats | None:
            return rows if rows is None or rows.ndim == 1 else rows[snapshots]

        return Rows(self.values[snapshots], pick(self.sigmas), pick(self.lower), pick(self.upper))


def read_rows(width: int, values: ArrayLike, *others: ArrayLike | None) -> Rows:
    numbers = as_numbers(values, "value", copy=False)
    if numbers.ndim != 2 or numbers.shape[1] != width:
        raise InputError(f"expected a row of {width} values a snapshot, not shape {numbers.shape}")
    columns = []
    for given, name in zip(others, ("sigma", "lower limit", "upper limit"), strict=True):
        column = None if given is None else as_numbers(given, name, copy=False)
        if column is not None and column.shape not in (numbers.shape, (width,)):
            shapes = f"{(width,)} or {numbers.shape}, not {column.shape}"
            raise InputError(f"the {name}s must have shape {shapes}")
        columns.append(column)
    return Rows(numbers, *columns)


def thread_count(threads: int | None) -> int:
    if threads is None:
        cores = getattr(os, "sched_getaffinity", None)
        return len(cores(0)) if cores else os.cpu_count() or 1
    if not (isinstance(threads, int | np.integer) and 1 <= threads <= _MOST_THREADS):
        raise InputError(f"threads must be from 1 to {_MOST_THREADS}, not {threads!r}")
    return int(threads)


def solve_batch(estimator: "Estimator", rows: Rows, threads: int) -> Batch:
    size = len(rows.values)
    stages = estimator._stages  # with estimated taps, each snapshot takes several solves
    batch = answers.blank_batch(estimator._circuit, size, stages.tap_count if stages else None)
    alone = _unusual(estimator._snapshots, rows) | (stages is not None)
    for snapshots in _by_settings(rows.values[:, estimator._binding.settings], ~alone):
        group = rows if len(snapshots) == size else rows.at(snapshots)
        alone[snapshots] = not _solve_together(estimator, group, snapshots, batch, threads)
    # Limits may move or prove absurd, and a part of the network may be observable.
    if len(estimator._snapshots.limited):
        alone |= batch.doubtful
    if estimator._completion is not None:
        alone |= batch.status == answers.UNSEEN
    _solve_alone(estimator, rows, np.flatnonzero(alone), batch, threads)
    return batch


def _unusual(snapshots: Snapshots, rows: Rows) -> Flags:
    """The snapshots that a lone solve would refuse, or that switch a setting off by its sigma."""
    problems = snapshots.reading_problems(rows.values, rows.sigmas)
    if rows.lower is not None or rows.upper is not None:
        problems += snapshots.limit_problems(*snapshots.ends(rows.lower, rows.upper))
    found = np.zeros(len(rows.values), dtype=bool)
    for mask, _, _ in problems:
        found |= mask.any(axis=-1)
    if rows.sigmas is not None:
        found |= (rows.sigmas[..., snapshots.settings] == np.inf).any(axis=-1)
    return found


def _by_settings(settings: Floats, wanted: Flags) -> Iterator[Ints]:
    snapshots = np.flatnonzero(wanted)
    if not len(snapshots):
        return
    if not settings.shape[1]:
        yield snapshots
        return
    group = np.unique(np.nan_to_num(settings[snapshots], nan=np.inf), axis=0, return_inverse=True)[
        1
    ]
    order = np.argsort(group.ravel(), kind="stable")
    yield from np.split(snapshots[order], np.flatnonzero(np.diff(group.ravel()[order])) + 1)


def _solve_together(
    estimator: "Estimator", rows: Rows, snapshots: Ints, batch: Batch, threads: int
) -> bool:
    """Solves snapshots of the same taps and statuses in the core. False if it cannot."""
    switching, reader = estimator._switching, estimator._snapshots
    try:
        problem = switching.problem_for(rows.values[0])
    except GridlensError:
        return False
    if problem.breakers is not None and switching.unreported(rows.values[0]).any():
        return False
    sigmas = rows.sigmas
    if sigmas is not None and len(reader.settings):
        sigmas = sigmas.copy()
        sigmas[..., reader.settings] = np.inf
    lower, upper = (end[..., reader.limited] for end in reader.ends(rows.lower, rows.upper))
    whole = len(snapshots) == len(batch)
    voltage = (
        batch.voltage if whole else np.empty((len(snapshots), batch.voltage.shape[1]), complex)
    )
    options = estimator._options["flat"]
    try:
        summaries = problem.solve_batch(
            rows.values, sigmas, lower, upper, options, threads, voltage
        )
    except ValueError:  # a circuit that the decoupled method refuses
        return False
    answers.record_summaries(batch, snapshots, summaries)
    if not whole:
        batch.voltage[snapshots] = voltage
    return True


def _solve_alone(
    estimator: "Estimator", rows: Rows, snapshots: Ints, batch: Batch, threads: int
) -> None:
    own = threading.local()

    def solve(snapshot: int) -> None:
        if not hasattr(own, "estimator"):
            own.estimator = estimator.copy()
        row = rows.at(snapshot)
        try:
            fit = own.estimator._fit(
                row.values, row.sigmas, "flat", row.lower, row.upper, marking=True
            )
        except GridlensError as error:
            answers.record_error(batch, snapshot, error)
        else:
            answers.record_result(batch, snapshot, own.estimator._result(fit), fit.doubtful)

    if len(snapshots):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve, snapshots.tolist()))  # which cancels the rest if interrupted
