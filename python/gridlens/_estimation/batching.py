"""Sends each snapshot of a batch the quickest way that gives a lone solve's answer."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, grouped
from gridlens._engine.snapshots import Snapshots
from gridlens._errors import GridlensError, InputError
from gridlens._estimation import batch as records
from gridlens._estimation.batch import Batch
from gridlens._estimation.fitter import Fitter
from gridlens._measurements.given_numbers import NOUNS, Numbers
from gridlens._threads import usable_cores

_MOST_THREADS = 1024
_RUN = 25  # the core's run of snapshots: chunks of a multiple of it give one batch's results
_NUMBERS_A_CHUNK = 2**22


@dataclass(frozen=True)
class Rows:
    """Each has a row for every snapshot, or one row for all, or is None for the table's."""

    values: Floats
    sigmas: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None

    def at(self, snapshots: Ints | int) -> "Rows":
        def pick(rows: Floats | None) -> Floats | None:
            return rows if rows is None or rows.ndim == 1 else rows[snapshots]

        return Rows(self.values[snapshots], pick(self.sigmas), pick(self.lower), pick(self.upper))


def read_rows(fitter: Fitter, values: Numbers, *others: Numbers | None) -> Rows:
    read, width = fitter.snapshots.reader.read, len(fitter.table)
    numbers = read(values, "value")
    if numbers.ndim != 2 or numbers.shape[1] != width:
        raise InputError(f"expected a row of {width} values a snapshot, not shape {numbers.shape}")
    columns = []
    for given, name in zip(others, ("sigma", "lower", "upper"), strict=True):
        column = None if given is None else read(given, name)
        if column is not None and column.shape not in (numbers.shape, (width,)):
            shapes = f"{(width,)} or {numbers.shape}, not {column.shape}"
            raise InputError(f"the {NOUNS[name]}s must have shape {shapes}")
        columns.append(column)
    return Rows(numbers, *columns)


def thread_count(threads: int | None) -> int:
    if threads is None:
        return usable_cores()
    if not (isinstance(threads, int | np.integer) and 1 <= threads <= _MOST_THREADS):
        raise InputError(f"threads must be from 1 to {_MOST_THREADS}, not {threads!r}")
    return int(threads)


def chunk_size(fitter: Fitter, most: int) -> int:
    """How many snapshots go in one batch: from the problem alone, so that no machine differs."""
    width = max(fitter.circuit.conductor_count, len(fitter.table))
    return _RUN * max(1, min(most, _NUMBERS_A_CHUNK // width) // _RUN)


def solve_batch(fitter: Fitter, rows: Rows, threads: int) -> Batch:
    size = len(rows.values)
    stages = fitter.stages  # with estimated taps, each snapshot takes several solves
    batch = records.blank_batch(fitter.circuit, size, stages.tap_count if stages else None)
    alone = _unusual(fitter.snapshots, rows) | (stages is not None or fitter.ratings is not None)
    for snapshots in _by_settings(rows.values[:, fitter.snapshots.settings], ~alone):
        group = rows if len(snapshots) == size else rows.at(snapshots)
        if not _solve_together(fitter, group, snapshots, batch, threads):
            alone[snapshots] = True
            continue
        if fitter.options.relax_limits:  # a lone solve moves the limits, and reviews the move
            alone[snapshots] = batch.doubtful[snapshots]
        if len(fitter.switching.lost(group.values[0])):
            batch.doubtful[snapshots] = batch.status[snapshots] == records.CONVERGED
    if fitter.completion is not None:  # a part of the network may be observable
        alone |= batch.status == records.UNSEEN
    _solve_alone(fitter, rows, np.flatnonzero(alone), batch, threads)
    return batch


def _unusual(snapshots: Snapshots, rows: Rows) -> Flags:
    """The snapshots that a lone solve would refuse, or that switch a setting off by its sigma."""
    problems = snapshots.reading_problems(rows.values, rows.sigmas)
    if rows.lower is not None or rows.upper is not None:
        problems += snapshots.limit_problems(*snapshots.bounds(rows.lower, rows.upper))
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
    keys = np.nan_to_num(settings[snapshots], nan=np.inf)
    distinct, group = np.unique(keys, axis=0, return_inverse=True)
    yield from (snapshots[members] for members in grouped(group.ravel(), len(distinct)))


def _solve_together(
    fitter: Fitter, rows: Rows, snapshots: Ints, batch: Batch, threads: int
) -> bool:
    """Solves snapshots of the same taps and statuses in the core. False if it cannot."""
    switching, reader = fitter.switching, fitter.snapshots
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
    lower, upper = (side[..., reader.limited] for side in reader.bounds(rows.lower, rows.upper))
    whole = len(snapshots) == len(batch)
    shape = len(snapshots), batch.voltage.shape[1]
    voltage = batch.voltage if whole else np.empty(shape, complex)
    settings = fitter.settings["flat"]
    if fitter.options.relax_limits:
        settings = replace(fitter.options, relax_limits=False).settings("flat")
    try:
        summaries = problem.solve_batch(
            rows.values, sigmas, lower, upper, settings, threads, voltage
        )
    except ValueError:  # a circuit that the decoupled method refuses
        return False
    records.record_summaries(batch, snapshots, summaries)
    if not whole:
        batch.voltage[snapshots] = voltage
    return True


def _solve_alone(fitter: Fitter, rows: Rows, snapshots: Ints, batch: Batch, threads: int) -> None:
    own = threading.local()

    def solve(snapshot: int) -> None:
        if not hasattr(own, "fitter"):
            own.fitter = deepcopy(fitter)
        row = rows.at(snapshot)
        try:
            fit = own.fitter.fit(row.values, row.sigmas, row.lower, row.upper, marking=True)
        except GridlensError as error:
            records.record_error(batch, snapshot, error)
        else:
            records.record_fit(batch, snapshot, fit)

    if len(snapshots):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve, snapshots.tolist()))  # which cancels the rest if interrupted
