"""The readings that a plan's meters would give."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arguments import generator, is_count
from gridlens._arrays import Flags, Floats
from gridlens._errors import InputError
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.solved import Fit
from gridlens._measurements.binding import bind
from gridlens._measurements.columns import ACCURACY
from gridlens._measurements.kinds import Kind, wrapped
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._measurements.validity import read_accuracy
from gridlens._simulation.accuracy import class_sigmas, within_range
from gridlens._simulation.flow_series import FlowSeries
from gridlens._simulation.true_values import metered_phasors, setting_values, shown_values

GROSS_SIGMAS = 20.0

GrossErrors = int | Mapping[Any, float]


def simulate(
    truth: Result | FlowSeries,
    plan: Measurements,
    seed: int = 0,
    *,
    noise: bool = True,
    gross_errors: GrossErrors = 0,
) -> pd.DataFrame:
    """Read the meters of `plan` at the state `truth`, giving a table that `estimate` takes.

    Each row gets Gaussian noise of its `sigma`, or else of its `accuracy_percent` taken as three
    sigma. `gross_errors` adds to that: it maps ids to sizes in sigmas, or is a number of rows to
    pick at random and move by 20 sigma. The columns `true_value` and `gross_error_sigmas` say
    what was done. A series of states gives the plan's rows at each of its times.
    """
    if not isinstance(truth, Result | FlowSeries):
        kind = type(truth).__name__
        raise InputError(f"truth must be a Result, such as power_flow returns, not {kind}")
    states, times = ([truth], None) if isinstance(truth, Result) else (truth, truth.times)
    fits = [fit_of(state) for state in states]
    return simulate_table(fits, times, table_for(None, plan, plan=True), seed, noise, gross_errors)


def exact_readings(
    states: list[Fit], table: Table, decimal: str | None = None
) -> tuple[Floats, Floats]:
    """The true value and the sigma of each of a plan's rows, with a row for each state."""
    binding = bind(states[0].circuit, table)
    readings, settings = binding.readings, binding.settings
    percent = read_accuracy(table, decimal)
    by_class = table.each(Kind.is_analog) & np.isnan(table.sigma)
    true, sigma = np.empty((2, len(states), len(table)))
    for step, state in enumerate(states):
        phasors = metered_phasors(state, readings)
        true[step] = shown_values(phasors, readings)
        true[step, settings] = setting_values(state.circuit.model, table, settings)
        spread = class_sigmas(state, table, readings, phasors, percent)
        sigma[step] = np.where(by_class, spread, table.sigma)
    unread = (by_class & np.isnan(sigma)).any(axis=0)
    unweighted = unread & np.isnan(table.lower) & np.isnan(table.upper)
    table.refuse([(unweighted, "sigma", f"a meter needs a sigma or an {ACCURACY}")])
    return true, sigma


def simulate_table(
    states: list[Fit],
    times: pd.Index | None,
    table: Table,
    seed: int,
    noise: bool,
    gross_errors: GrossErrors,
    decimal: str | None = None,
) -> pd.DataFrame:
    random = generator(seed)
    if not isinstance(noise, bool | np.bool_):
        raise InputError(f"noise must be True or False, not {noise!r}; the plan gives its size")
    if times is not None and table.time is not None:
        raise InputError("the series gives the times, so its plan can have none", column="time")
    true, sigma = exact_readings(states, table, decimal)
    analog = table.each(Kind.is_analog)
    missing = (analog & np.isnan(sigma)) | (sigma == np.inf) | np.isnan(true)
    noisy = analog & ~missing & (sigma > 0)

    # Noise is drawn first and for every row, so that gross errors leave the other rows alone.
    error = random.standard_normal(true.shape) * noise
    gross = _gross_errors(gross_errors, table, noisy, random)
    value = np.where(missing, np.nan, true + np.where(noisy, sigma, 0) * (error + gross))
    true, value = wrapped(true, table.kind), within_range(table, value)
    # An earlier estimate's columns would describe other values.
    frame = table.frame.drop(columns=["estimate", "residual"], errors="ignore")
    if times is not None:
        frame = frame.iloc[np.tile(np.arange(len(table)), len(times))].reset_index(drop=True)
        frame = frame.drop(columns="time", errors="ignore")
        frame.insert(1, "time", times.repeat(len(table)))
    filled = {"value": value, "sigma": sigma, "true_value": true, "gross_error_sigmas": gross}
    return frame.assign(**{name: column.ravel() for name, column in filled.items()})


def _gross_errors(
    wanted: GrossErrors, table: Table, noisy: Flags, random: np.random.Generator
) -> Floats:
    """Each row's gross error in sigmas, for each state."""
    gross = np.zeros(noisy.shape)
    if isinstance(wanted, Mapping):
        ids = table.ids.astype(str)
        for name, size in wanted.items():
            rows = np.flatnonzero(ids == str(name))
            if len(rows) != 1:
                raise InputError(f"gross error at {name}: {len(rows) or 'no'} rows have this id")
            if not noisy[:, rows[0]].all():
                raise InputError(f"gross error at {name}: it needs a reading with a sigma above 0")
            if not (isinstance(size, Real) and np.isfinite(size)):
                raise InputError(f"gross error at {name}: {size!r} is not a number of sigmas")
            gross[:, rows] = size
    elif not is_count(wanted):
        raise InputError(f"gross errors are a count or a dict of ids to sigmas, not {wanted!r}")
    elif wanted > noisy.sum():
        raise InputError(f"{wanted} gross errors do not fit in {noisy.sum()} readings with a sigma")
    else:
        rows = random.choice(np.flatnonzero(noisy), wanted, replace=False)
        gross.flat[rows] = random.choice([-GROSS_SIGMAS, GROSS_SIGMAS], wanted)
    return gross
