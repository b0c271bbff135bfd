"""Which readings and switch statuses are wrong, and the estimate with those put right."""

from collections.abc import Callable
from contextlib import suppress
from typing import Literal

import numpy as np

from gridlens._analysis.diagnosis.answer import Diagnosis
from gridlens._analysis.diagnosis.budget import Budget
from gridlens._analysis.diagnosis.search import default_threshold
from gridlens._analysis.diagnosis.searcher import Searcher
from gridlens._analysis.diagnosis.series.answer import SeriesDiagnosis
from gridlens._analysis.diagnosis.series.examination import Examination
from gridlens._arguments import is_number, require_choice, require_count, require_flag
from gridlens._engine.devices import Selection
from gridlens._engine.options import Unmetered
from gridlens._errors import InputError, NotObservableError, warn
from gridlens._estimation.unit_check import UnitCheck
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of
from gridlens._progress import progress_bar

__all__ = ["Diagnosis", "diagnose", "find_errors"]

Test = Literal["geometric", "residual"]


def diagnose(
    network: Network,
    measurements: Measurements | Table,
    *,
    test: Test = "geometric",
    threshold: float | None = None,
    max_errors: int = 100,
    topology: bool = True,
    taps: Selection = "estimate",
    method: Literal["wls", "decoupled"] = "wls",
    unmetered: Unmetered | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Find what is wrong with the readings or with the network, and correct it.

    `test="geometric"` names all the errors together; `"residual"` removes the largest normalized
    residual and estimates again, one reading at a time. `threshold` is the normalized residual that
    makes a suspect: by default it grows with the table, so that a clean one seldom has any. At most
    `max_errors` readings are left out, and as many switches reversed. With `topology=False` every
    status is taken as right. `taps` says which taps may be wrong, as for `estimate`.
    `method="decoupled"` estimates by that method, tests the active readings apart from the
    reactive ones, and takes every tap, impedance and sigma as right. A progress bar shows if
    standard error is a terminal, or as `progress` says. `unmetered` is as for `estimate`.
    By default it is "unknown", but "ratings" for a snapshot with a time whose readings need them.

    A table with several times gives one answer for them all, whose tables have a `time` column.
    Snapshots that have no estimate are counted, and it raises only if none has one.

    Raises as `estimate` does. Each of the result's `warnings` is also issued as a GridlensWarning.
    """
    require_choice("test", test, "geometric", "residual")
    if threshold is not None and not (is_number(threshold) and 0 < threshold < 1e3):
        raise InputError(f"threshold must be a number between 0 and 1000, not {threshold!r}")
    require_count("max_errors", max_errors, 1)
    require_flag("topology", topology)
    require_choice("method", method, "wls", "decoupled")
    if unmetered is not None:
        require_choice("unmetered", unmetered, "unknown", "ratings")
    circuit = circuit_of(network)
    table = table_for(circuit, measurements)
    if threshold is None:
        threshold = _threshold_for(table)
    geometric = test == "geometric"
    searcher = Searcher(circuit, threshold, geometric, max_errors, topology, taps, method, True)
    choices: list[Unmetered] = ["unknown" if unmetered is None else unmetered]
    if unmetered is None and table.time is not None and method == "wls":
        choices.append("ratings")
    found: Diagnosis
    units = UnitCheck(circuit, table, unmetered)
    with units.explaining():
        if table.time is not None and (table.time != table.time[:1]).any():
            examination = Examination(searcher, table, choices)
            examination.run(progress)
            found = SeriesDiagnosis(examination)
        else:
            with progress_bar("diagnosing", "steps", None, progress) as bar:
                found = _of_snapshot(searcher, table, choices, bar.update)
    if found.result.warnings or len(found.errors) > 1:  # a lone wrong reading is named already
        units.add_to(found.result.warnings)
    warn(*found.result.warnings)
    return found


def find_errors(circuit: Circuit, table: Table) -> Diagnosis:
    """As `diagnose` of one snapshot, but it takes the model and the sigmas as right."""
    searcher = Searcher(circuit, _threshold_for(table))
    return Diagnosis(searcher.verdict(table, "unknown", Budget()), searcher.threshold)


def _threshold_for(table: Table) -> float:
    return default_threshold(int(np.isfinite(table.value + table.sigma).sum()))


def _of_snapshot(
    searcher: Searcher, table: Table, choices: list[Unmetered], report: Callable[[int], object]
) -> Diagnosis:
    """With the first of the `choices` for unmetered loads that determines the state."""
    for unmetered in choices[:-1]:
        with suppress(NotObservableError):
            return Diagnosis(searcher.verdict(table, unmetered, Budget(report)), searcher.threshold)
    verdict = searcher.verdict(table, choices[-1], Budget(report))
    return Diagnosis(verdict, searcher.threshold, rated=len(choices) > 1)
