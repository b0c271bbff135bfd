"""The public ways to track a network: a snapshot at a time, or a whole table with times."""

from copy import deepcopy
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd

from gridlens._engine.options import EstimatorOptions
from gridlens._errors import GridlensError, InputError, warn
from gridlens._estimation.result import Result
from gridlens._estimation.tracking import pickling
from gridlens._estimation.tracking.causes import find_cause
from gridlens._estimation.tracking.forecasts import instants
from gridlens._estimation.tracking.kept import KeptFits
from gridlens._estimation.tracking.runs import Follower
from gridlens._estimation.tracking.sequential import Rule, SequentialEstimator
from gridlens._estimation.tracking.series import History, Series
from gridlens._estimation.units.search import add_cause
from gridlens._estimation.unmetered.ratings import SPREAD
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.network import Network, circuit_of
from gridlens._pickles import Pickled, register
from gridlens._progress import progress_bar
from gridlens._shells import wrap


class Tracker(Pickled):
    """Follows a network one snapshot at a time, giving its unmetered loads limits.

    `rule="scaled"` puts them about rated loads or `forecasts`, scaled to the feeder head, as wide
    as the loads are seen to vary and at least `spread`. `rule="previous"` puts them about the last
    estimate, as wide as the head's change. The other options are Estimator's, but `relax_limits`
    is on by default.

    With `memory`, the estimate is forecasting-aided: earlier snapshots give priors on the loads and
    the sources' voltages, which also bridge snapshots that alone are not observable.
    """

    def __init__(
        self,
        network: Network,
        *,
        rule: Rule = "scaled",
        spread: float = SPREAD,
        forecasts: Measurements | Table | None = None,
        memory: bool = False,
        **options: Unpack[EstimatorOptions],
    ) -> None:
        circuit = circuit_of(network)
        self._inner = SequentialEstimator(circuit, rule, spread, forecasts, options, aided=memory)

    def update(self, measurements: Measurements) -> Result:
        """Estimate the next snapshot. Its rows may differ from the last one's.

        Raises and warns as `estimate` does, and can be called again after any error.
        """
        table = table_for(self._inner.circuit, measurements)
        table.require_one_snapshot(
            "the table holds {} snapshots, and an update takes one; use track"
        )
        times, snapshot = instants(table)
        meter = self._inner.admit(table, snapshot)
        try:
            result = Result(self._inner.step(table, np.arange(len(table)), meter, times[0]))
        except GridlensError as error:
            if (tried := self._inner.attempt) is not None:
                add_cause(error, self._inner.fitter.problem_for(tried.values), tried)
            raise
        warn(*result.warnings)
        return result

    def __copy__(self) -> Self:
        return wrap(super().__copy__(), pickling.copied(self._inner))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        memo[id(self._inner)] = pickling.copied(self._inner)
        vars(other).update(deepcopy(vars(self), memo))
        return other


register(Tracker, pickling.FORMAT)


def track(
    network: Network,
    measurements: Measurements | Table,
    *,
    rule: Rule = "scaled",
    spread: float = SPREAD,
    forecasts: Measurements | Table | None = None,
    memory: bool = False,
    progress: bool | None = None,
    **options: Unpack[EstimatorOptions],
) -> Series:
    """Estimate every snapshot of a table with times, in order, with Tracker's options.

    A snapshot that fails is marked, and one GridlensWarning counts those with a problem. The
    progress bar shows if standard error is a terminal, or as `progress` says.
    """
    circuit = circuit_of(network)
    tracker = SequentialEstimator(circuit, rule, spread, forecasts, options, aided=memory)
    table = table_for(circuit, measurements)
    if table.time is None:
        problem = "tracking needs readings with times; for one snapshot, use estimate"
        raise InputError(problem, file=table.file, column="time")
    times, snapshot = instants(table)
    meter = tracker.admit(table, snapshot)
    assert table.echo.time is not None
    first_rows = np.empty(len(times), np.int64)
    first_rows[snapshot[::-1]] = np.arange(len(table))[::-1]
    parameters, labels = tracker.fitter.parameters, table.echo.time.array[first_rows[: len(table)]]
    history = History(circuit, pd.Index(labels), parameters.devices if parameters else [])
    history.fits = KeptFits(tracker.fitter, table, meter)
    with progress_bar("tracking", "snapshots", len(times), progress) as bar:
        Follower(tracker, history, table, times, snapshot, meter).follow(bar.update)
    find_cause(history, tracker)
    series = Series(history)
    if (history.problems != "").any():
        text = f"{series}; see the `problem` column of its `snapshots`"
        warn(history.cause.after(text) if history.cause else text)
    return series
