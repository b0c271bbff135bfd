"""Many feeders, each estimated on its own."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridlens._engine.options import Options
from gridlens._errors import GridlensError, InputError, shortlist, warn
from gridlens._estimation.batch import CONVERGED, status_of
from gridlens._estimation.fitter import fitter_for
from gridlens._io.networks import read_network
from gridlens._measurements.reading import Measurements
from gridlens._network.network import Network
from gridlens._scale.workers import Cluster, workers_of

CRASHED = "crashed"

_TABLES = {
    "buses": ["bus", "phase", "vm_pu", "va_deg", "p_kw", "q_kvar", "energized"],
    "branches": ["element", "terminal", "phase", "p_kw", "q_kvar", "i_a", "loading_percent"],
    "loads": ["element", "phase", "p_kw", "q_kvar"],
}


@dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """A result's tables for all the feeders that converged, with `feeder` as the first column."""

    feeders: pd.DataFrame
    """A row for each feeder, whether or not it converged.

    The columns are feeder, status, doubtful, iterations, objective, degrees_of_freedom and message,
    which has the error or the warnings.
    """
    buses: pd.DataFrame
    """The `buses` of each feeder's result."""
    branches: pd.DataFrame
    """The `branches` of each feeder's result."""
    loads: pd.DataFrame
    """The `loads` of each feeder's result."""

    def __repr__(self) -> str:
        good, doubtful = (self.feeders["status"] == CONVERGED).sum(), self.feeders["doubtful"].sum()
        return f"<Fleet of {len(self.feeders)} feeders: {good} converged, {doubtful} doubtful>"


@dataclass(frozen=True)
class _Outcome:
    status: str
    message: str
    doubtful: bool = False
    iterations: int = 0
    objective: float = np.nan
    degrees_of_freedom: int = 0
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


def estimate_fleet(
    feeders: Mapping[Any, tuple[Network | str | os.PathLike[str], Measurements]],
    *,
    client: Cluster = None,
    **options: Any,
) -> Fleet:
    """Estimate each named pair of a network and its readings, with Estimator's options.

    With a Dask `client` or a scheduler's address its workers do so, and they open any paths.
    A feeder that fails is marked. Issues a GridlensWarning if any failed or is doubtful.
    """
    if not isinstance(feeders, Mapping):
        raise InputError(f"feeders must be a dict by name, not {type(feeders).__name__}")
    if unknown := options.keys() - {option.name for option in fields(Options)}:
        raise InputError(f"an estimator has no option {shortlist(sorted(unknown))}")
    with workers_of(client) as workers:
        pairs = map(_portable, feeders.values())
        outcomes = list(workers.map(_estimate, options, pairs, lost=_failure))
    named = dict(zip(feeders, outcomes, strict=True))
    columns = ("status", "doubtful", "iterations", "objective", "degrees_of_freedom", "message")
    summary = pd.DataFrame(
        [(name, *(getattr(one, column) for column in columns)) for name, one in named.items()],
        columns=["feeder", *columns],
    )
    if odd := [name for name, one in named.items() if one.status != CONVERGED or one.doubtful]:
        warn(f"some feeders failed or are doubtful ({shortlist(odd)}): see the fleet's `feeders`")
    return Fleet(summary, *(_stacked(named, table) for table in _TABLES))


def _portable(pair: Any) -> Any:
    """Makes paths absolute and drops a network's compiled form, for sending to a worker."""
    if not isinstance(pair, tuple | list):
        return pair
    paths = [Path(x).absolute() if isinstance(x, str | os.PathLike) else x for x in pair]
    return [x.copy() if isinstance(x, Network) else x for x in paths]


def _estimate(options: dict[str, Any], pair: Any) -> _Outcome:
    try:
        if not isinstance(pair, list) or len(pair) != 2:
            raise InputError("a feeder is a pair of a network and its measurements")
        network = read_network(pair[0]) if isinstance(pair[0], Path) else pair[0]
        fitter = fitter_for(network, pair[1], Options.given(**options))
        result = fitter.result(fitter.fit(marking=True, explained=True))
        return _Outcome(
            CONVERGED,
            "\n".join(result.warnings),
            bool(result.warnings),
            result.iterations,
            result.objective,
            result.degrees_of_freedom,
            {table: getattr(result, table) for table in _TABLES},
        )
    except Exception as error:  # whatever it is, it must not cost the other feeders their answers
        return _failure(error)


def _failure(error: Exception) -> _Outcome:
    status = status_of(error, CRASHED)
    return _Outcome(status, str(error) if isinstance(error, GridlensError) else repr(error))


def _stacked(outcomes: dict[Hashable, _Outcome], table: str) -> pd.DataFrame:
    frames = {name: one.tables[table] for name, one in outcomes.items() if one.tables}
    frames = {name: frame for name, frame in frames.items() if len(frame)}
    if not frames:
        return pd.DataFrame(columns=["feeder", *_TABLES[table]])
    stacked = pd.concat(frames.values(), ignore_index=True)
    names = pd.Series(list(frames)).repeat([len(frame) for frame in frames.values()])
    stacked.insert(0, "feeder", names.to_numpy())
    return stacked
