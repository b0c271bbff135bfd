"""An assessed window as rows to store, a message to publish, and findings to raise alarms on."""

from typing import Any

import numpy as np
import pandas as pd

from gridlens._errors import shortlist
from gridlens._estimation.result import Result
from gridlens._estimation.violations import OperatingLimits
from gridlens._live.alarms import Key, Kind
from gridlens._live.broker.batches import storable
from gridlens._live.config import FeederSettings
from gridlens._live.estimation.assessment import Assessment
from gridlens._live.estimation.summary import alarm_key, summary_of
from gridlens._live.estimation.windows import Window
from gridlens._live.storage import schema
from gridlens._live.storage.database import Row
from gridlens._live.storage.schema import Table
from gridlens._report.violation_text import is_probable, range_check, sentence

_NEED_AN_ESTIMATE = Kind.OVERLOAD, Kind.LOW, Kind.HIGH, Kind.MISFIT
_NEED_A_FIT = Kind.BAD, Kind.SWITCH


class Outcome:
    def __init__(self, feeder: FeederSettings, window: Window, assessment: Assessment) -> None:
        self._feeder, self._assessment, self.time_us = feeder, assessment, window.time_us
        self._verdict, self._problem = assessment.verdict, storable(assessment.problem)
        self.usable = assessment.usable
        self._figures: Row = None, None, None
        self.rows: dict[str, list[Row]] = {schema.VOLTAGES.name: [], schema.LOADS.name: []}
        """By table. The window's own row is apart, since it says when it was stored."""
        self.summary: dict[str, Any] | None = None
        self._violations: dict[Key, str] = {}
        numbers = {"value": window.values, "sigma": window.sigmas, "samples": window.samples}
        columns = {**_columns(window.rows), **numbers, "diagnosis": np.array(assessment.marks)}
        present = ~np.isnan(window.values)
        self._add(schema.MEASUREMENTS, {name: x[present] for name, x in columns.items()})
        if (result := assessment.result) is not None:
            self._figures = result.iterations, result.objective, result.degrees_of_freedom
            self._add(schema.VOLTAGES, _columns(result.buses, result.uncertainty()))
            self._add(schema.LOADS, _by_phase(_columns(result.loads, result.uncertainty("loads"))))
            if self.usable:
                self._check_limits(result)

    def _check_limits(self, result: Result) -> None:
        feeder = self._feeder
        limits = OperatingLimits(feeder.low_pu, feeder.high_pu, feeder.max_loading_percent)
        check = range_check(result, limits)
        rows = check.worst.to_dict("records")
        self._violations = {alarm_key(row): sentence(row) for row in rows if is_probable(row)}
        self.summary = summary_of(result, self._assessment, check, rows)

    def _add(self, table: Table, columns: dict[str, np.ndarray]) -> None:
        cells = [_cells(columns[name]) for name in list(table.columns)[2:]]
        key = self._feeder.name, self.time_us
        self.rows[table.name] = [key + row for row in zip(*cells, strict=True)]

    def window_row(self, stored_us: int) -> Row:
        key = self._feeder.name, self.time_us
        return *key, self._verdict, self._problem, *self._figures, stored_us

    def document(self) -> dict[str, Any]:
        document = dict(zip(schema.WINDOWS.columns, self.window_row(0), strict=True))
        del document["stored_us"]
        for table in (schema.VOLTAGES, schema.LOADS):
            names, rows = list(table.columns)[2:], self.rows[table.name]
            document[table.name] = [dict(zip(names, row[2:], strict=True)) for row in rows]
        return document

    def findings(self) -> tuple[dict[Key, str], list[Kind]]:
        """A message for each alarm that this window calls for, and the kinds that it can judge."""
        assessment, name = self._assessment, self._feeder.name
        if assessment.result is None or not self.usable:
            text = f"there is no usable estimate: {self._problem}"
            return {(Kind.NO_ESTIMATE, name): text}, [Kind.NO_ESTIMATE]
        found = dict(self._violations)
        for meter, channels in assessment.bad_meters.items():
            listed = shortlist(sorted(set(channels)))
            found[Kind.BAD, meter] = f"meter {meter} disagrees with the others on {listed}"
        for switch in assessment.wrong_switches:
            found[Kind.SWITCH, switch] = f"the readings contradict the status of {switch}"
        settled = assessment.fits and not assessment.ambiguous
        if not settled:
            found[Kind.MISFIT, name] = f"a misfit has no single cause: {self._problem}"
        return found, [Kind.NO_ESTIMATE, *_NEED_AN_ESTIMATE, *(_NEED_A_FIT * assessment.fits)]


def _columns(*frames: pd.DataFrame) -> dict[str, np.ndarray]:
    return {
        str(name): column.to_numpy(object if name == "terminal" else None)
        for frame in frames
        for name, column in frame.items()
    }


def _cells(column: np.ndarray) -> list[Any]:
    """What is missing or infinite is NULL, on which SQLite, PostgreSQL and JSON agree."""
    absent = ~np.isfinite(column) if column.dtype.kind == "f" else pd.isna(column)
    return list(np.where(absent, np.array(None), column.astype(object)).tolist())


def _by_phase(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Sums an element's load phases that share a label. The sum of their sigmas is a bound."""
    keys = ["element", "phase"]
    if len(set(zip(*(columns[key] for key in keys), strict=True))) == len(columns["phase"]):
        return columns
    return _columns(pd.DataFrame(columns).groupby(keys, sort=False).sum(min_count=1).reset_index())
