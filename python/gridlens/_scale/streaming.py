"""A series of any length, estimated chunk by chunk into a folder of Parquet files."""

import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from gridlens._arguments import is_count
from gridlens._errors import InputError, warn
from gridlens._estimation.batching import chunk_size, solve_batch, thread_count
from gridlens._estimation.estimator import Estimator, fitter_of
from gridlens._scale.workers import Cluster, workers_of

if TYPE_CHECKING:
    from gridlens._scale.chunks import Chunk
    from gridlens._scale.parts import Receipt

_LONGEST_USUAL_CHUNK = 2000


def stream(
    estimator: Estimator,
    series: ArrayLike | Mapping[str, Any] | Iterable[Any] | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    chunk: int | None = None,
    threads: int | None = None,
    client: Cluster = None,
) -> dict[str, int]:
    """Estimate each snapshot of `series` into `folder`, which pandas reads as one Parquet table.

    `series` is an array with a row a snapshot; a table whose columns are ids, from pandas, Dask,
    Arrow, a dict or a Parquet file; a dict of `solve_batch`'s arguments and `time`; or an iterable
    of any of these but files. Only a few chunks of `chunk` snapshots are in memory at once. With a
    Dask `client` or a scheduler's address, its workers solve them, each on one thread unless
    `threads` says otherwise.

    The same call again resumes a run that was stopped. Returns the counts of `snapshots`, and of
    those that `failed`, are `doubtful`, or were `resumed` from an earlier run.
    """
    if not isinstance(estimator, Estimator):
        raise InputError(f"expected an Estimator, not {type(estimator).__name__}")
    if chunk is not None and not (is_count(chunk) and chunk > 0):
        raise InputError(f"chunk is a number of snapshots, from 1, not {chunk!r}")
    threads = 1 if threads is None and client is not None else thread_count(threads)
    from gridlens._scale.chunks import read_chunks
    from gridlens._scale.folder import open_folder

    usual = chunk_size(fitter_of(estimator), _LONGEST_USUAL_CHUNK)
    size = None if chunk is None else int(chunk)
    with workers_of(client) as workers, open_folder(folder, estimator, size, usual) as output:
        chunks = read_chunks(series, fitter_of(estimator).table, output.chunk)
        output.skip_done(chunks)
        for part in workers.map(partial(_solve, output.problem, threads), estimator, chunks):
            output.add(*part)
        output.finish()
    counts = dict(output.counts)
    if counts["failed"] or counts["doubtful"]:
        text = "of {snapshots} snapshots, {failed} failed and {doubtful} are doubtful"
        advice = "see the columns `status` and `doubtful`"
        warn(f"{text.format(**counts)}: {advice}")
    return counts


def _solve(
    problem: str, threads: int, estimator: Estimator, chunk: "Chunk"
) -> tuple["Receipt", bytes]:
    from gridlens._scale.parts import encode

    return encode(problem, chunk, solve_batch(fitter_of(estimator), chunk.rows, threads))
