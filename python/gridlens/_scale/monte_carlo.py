"""The errors of many estimates of one state, each from its own noise."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arguments import generator, require_count
from gridlens._arrays import Complexes, Floats
from gridlens._errors import InputError, warn
from gridlens._estimation.batch import CONVERGED
from gridlens._estimation.batching import Rows, chunk_size, solve_batch, thread_count
from gridlens._estimation.estimator import Estimator, fitter_of
from gridlens._estimation.result import Result, fit_of
from gridlens._measurements.kinds import Kind
from gridlens._measurements.reading import Measurements
from gridlens._network.network import network_of
from gridlens._scale.workers import Cluster, workers_of
from gridlens._simulation.accuracy import within_range
from gridlens._simulation.simulator import simulate

_MOST_TRIALS_A_TASK = 250


@dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """What `monte_carlo` found. An error is the estimate less the truth."""

    trials: pd.DataFrame
    """A row for each trial, with its largest errors.

    The columns are trial, status, doubtful, iterations, objective, vm_worst_pu and va_worst_deg.
    """
    buses: pd.DataFrame
    """Each conductor's errors, over the trials that converged.

    The columns are bus, phase, vm_bias_pu, va_bias_deg, vm_rmse_pu and va_rmse_deg.
    """

    def __repr__(self) -> str:
        good = (self.trials["status"] == CONVERGED).sum()
        return f"<MonteCarlo of {len(self.trials)} trials: {good} converged>"


def monte_carlo(
    truth: Result,
    plan: Measurements,
    trials: int,
    seed: int = 0,
    *,
    threads: int | None = None,
    client: Cluster = None,
    **options: Any,
) -> MonteCarlo:
    """Read the meters of `plan` at `truth` with fresh noise and estimate, `trials` times over.

    The options are Estimator's. With a Dask `client` or a scheduler's address its workers solve,
    each on one thread unless `threads` says otherwise. No figure depends on either. Issues a
    GridlensWarning if any trial fails.
    """
    if not isinstance(truth, Result):
        raise InputError(f"truth must be a Result of one state, not {type(truth).__name__}")
    require_count("trials", trials, 1)
    threads = 1 if threads is None and client is not None else thread_count(threads)
    exact = simulate(truth, plan, seed, noise=False)
    estimator = Estimator(network_of(fit_of(truth).circuit.model.copy()), exact, **options)
    size = chunk_size(fitter_of(estimator), _MOST_TRIALS_A_TASK)
    spans = (range(first, min(first + size, trials)) for first in range(0, trials, size))
    frames, sums = [], np.zeros((4, len(truth.voltage)))
    with workers_of(client) as workers:
        task = partial(_run_trials, truth.voltage, seed, threads)
        for frame, part in workers.map(task, estimator, spans):
            frames.append(frame)
            sums += part  # in the order of the trials, so that rounding is the same too
    table = pd.concat(frames, ignore_index=True)
    good = int((table["status"] == CONVERGED).sum())
    if good < trials:
        warn(f"{trials - good} of {trials} trials failed, and are left out of `buses`")
    vm, va, vm_squared, va_squared = sums / (good or np.nan)
    buses = truth.buses[["bus", "phase"]].assign(
        vm_bias_pu=vm,
        va_bias_deg=va,
        vm_rmse_pu=np.sqrt(vm_squared),
        va_rmse_deg=np.sqrt(va_squared),
    )
    return MonteCarlo(table, buses)


def _run_trials(
    truth: Complexes, seed: int, threads: int, estimator: Estimator, trials: range
) -> tuple[pd.DataFrame, Floats]:
    """A row for each trial, and each conductor's sums of errors and of their squares."""
    fitter = fitter_of(estimator)
    table = fitter.table
    sigma = np.where(np.isfinite(table.sigma), table.sigma, 0)
    sigma[table.each(Kind.is_setting)] = 0
    noise = np.array([generator(seed, trial).standard_normal(len(table)) for trial in trials])
    values = within_range(table, table.value + sigma * noise)
    batch = solve_batch(fitter, Rows(values), threads)
    vm = np.abs(batch.voltage) - np.abs(truth)
    va = np.angle(batch.voltage * truth.conj() + 0.0, deg=True)  # -0.0 would turn a dead bus by 180
    frame = pd.DataFrame(
        {
            "trial": trials,
            "status": batch.status,
            "doubtful": batch.doubtful,
            "iterations": batch.iterations,
            "objective": batch.objective,
            "vm_worst_pu": np.fmax.reduce(np.abs(vm), axis=1),
            "va_worst_deg": np.fmax.reduce(np.abs(va), axis=1),
        }
    )
    return frame, np.array([x[batch.converged].sum(axis=0) for x in (vm, va, vm**2, va**2)])
