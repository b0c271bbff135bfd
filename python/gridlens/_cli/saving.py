"""A command's answer: the files that `--out` writes, and what `--json` prints."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from gridlens._analysis.diagnosis.diagnosis import Diagnosis
from gridlens._cli.terminal import remark
from gridlens._errors import InputError
from gridlens._estimation.result import Result
from gridlens._estimation.tracking.series import Series
from gridlens._estimation.violations import KINDS, OperatingLimits
from gridlens._io.atomic import write_files
from gridlens._io.formats.network_tables.files import holds_network
from gridlens._io.tables.csv_writing import csv_file_text
from gridlens._report.findings import findings_of
from gridlens._report.highlights import Listing
from gridlens._report.page import series_report, snapshot_report
from gridlens._report.series_summary import causes, judge_series
from gridlens._report.spells import series_check
from gridlens._report.verdict import judge
from gridlens._report.violation_text import RangeCheck, are_probable, range_check
from gridlens._simulation.flow_series import FlowSeries

REPORT = "report.html"


@dataclass
class Output:
    """Commands save before they print, so that a closed pipe cannot cost the files."""

    folder: Path | None
    as_json: bool
    limits: OperatingLimits = field(default_factory=OperatingLimits)
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def wanted(self) -> bool:
        return self.as_json or self.folder is not None

    def save(
        self, tables: dict[str, pd.DataFrame], page: Callable[[], str], inputs: Sequence[str | None]
    ) -> None:
        """Write all the files or none, and never over one of `inputs`. No folder, no files.

        Each table starts with a byte order mark, without which Excel misreads accents.
        """
        self.tables |= tables
        if (folder := self.folder) is None:
            return
        texts = {f"{name}.csv": csv_file_text(table) for name, table in tables.items()}
        texts[REPORT] = page()
        self.require_apart(texts, inputs)
        write_files(folder, texts)
        remark(f"wrote {', '.join(texts)} in {folder}")

    def require_apart(self, names: Iterable[str], inputs: Sequence[str | None]) -> None:
        """Refuses a folder in which files of these names would replace or join `inputs`."""
        if (folder := self.folder) is None:
            return
        if source := input_at(folder, inputs):
            raise InputError("--out would mix results with its readings", file=source)
        for name in names:
            if source := input_at(folder / name, inputs):
                raise InputError("--out would replace it; choose another folder", file=source)
        if holds_network(folder):
            raise InputError("--out would mix results with a network's tables", file=folder)

    def describe(self, result: Result) -> None:
        self.summary |= {
            "verdict": judge(result).grade,
            "iterations": result.iterations,
            "objective": result.objective,
            "degrees_of_freedom": result.degrees_of_freedom,
        }
        self.warnings += result.warnings

    def save_state(
        self,
        subject: Result | Diagnosis,
        measurements: pd.DataFrame | None = None,
        *,
        read_from: Sequence[str | None] = (),
    ) -> RangeCheck:
        result = subject.result if isinstance(subject, Diagnosis) else subject
        check = range_check(subject, self.limits)
        if not self.wanted:
            return check
        tables = {"buses": result.buses, "branches": result.branches, "loads": result.loads}
        if measurements is not None:
            tables["measurements"] = measurements
        if len(result.limits):
            tables["limits"] = result.limits
        self.describe(result)
        tables |= devices(result) | self._violations(check)
        self.save(tables, lambda: snapshot_report(findings_of(subject), check).html, read_from)
        return check

    def _violations(self, check: RangeCheck) -> dict[str, pd.DataFrame]:
        self.summary["violations"] = {kind: check.count(kind) for kind in KINDS}
        return {"violations": check.rows[are_probable(check.rows)]}

    def save_series(
        self,
        series: Series,
        *listings: Listing,
        measurements: pd.DataFrame | None = None,
        read_from: Sequence[str | None] = (),
        truth: FlowSeries | None = None,
    ) -> RangeCheck:
        """The report also has `listings`, and the errors against `truth`.

        Any `measurements` are saved in place of the series' own.
        """
        check = series_check(series, self.limits)
        if not self.wanted:
            return check
        names = "buses", "branches", "loads", "snapshots", "limits"
        tables = {name: getattr(series, name) for name in names}
        taken = self.folder and input_at(self.folder / "measurements.csv", read_from)
        name = "estimated_measurements" if taken else "measurements"
        tables[name] = series.measurements if measurements is None else measurements
        verdict = judge_series(series)
        self.summary["verdict"] = verdict.grade
        if verdict.grade != "sound":
            self.warnings += [verdict.headline, *causes(series)]
        tables |= devices(series) | self._violations(check)
        page = partial(series_report, series, check, *listings, truth=truth)
        self.save(tables, lambda: page().html, read_from)
        return check


def input_at(path: Path, inputs: Sequence[str | None]) -> str | None:
    for source in filter(None, inputs):
        with suppress(OSError):
            if path.samefile(source):
                return source
    return None


def devices(estimate: Result | Series) -> dict[str, pd.DataFrame]:
    """The tables of taps and capacitors, if any were estimated."""
    tables = {"taps": estimate.taps, "capacitors": estimate.capacitors}
    return {name: rows for name, rows in tables.items() if len(rows) and "status" in rows}
