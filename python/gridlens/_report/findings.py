"""What is wrong with a snapshot's readings, and the verdict with that taken into account."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.diagnosis import Diagnosis
from gridlens._analysis.diagnosis.search import default_threshold
from gridlens._arrays import Ints
from gridlens._errors import InputError
from gridlens._estimation.result import Result
from gridlens._report import highlights
from gridlens._report.highlights import READING, Listing, first_of
from gridlens._report.verdict import Verdict, judge

_MOST = 100
_BLAMED = ("bad", "ambiguous")


@dataclass(frozen=True)
class Findings:
    result: Result
    verdict: Verdict
    remarks: list[str]  # for the statistics
    readings: pd.DataFrame
    blamed: Ints  # places in `readings`
    suspects: pd.DataFrame  # those readings, and in a series the others that are ever blamed
    listings: list[Listing]
    devices: list[str] = field(default_factory=list)  # those whose status or tap is wrong
    model: dict[str, str] = field(default_factory=dict)  # by bus or element, what is wrong with it
    uncheckable: int = 0  # readings
    diagnosed: bool = False


def findings_of(subject: Result | Diagnosis) -> Findings:
    return _of_diagnosis(subject) if isinstance(subject, Diagnosis) else _of_result(subject)


def _of_result(result: Result) -> Findings:
    """Tests each normalized residual too: one error among thousands can pass chi-square."""
    readings, verdict = result.measurements, judge(result)
    sizes, critical = np.full(len(readings), np.nan), 0
    with suppress(InputError, RuntimeError):  # it has none, or its matrix is singular
        found = result.normalized_residuals().iloc[: len(readings)]
        sizes = found["normalized_residual"].where(found["role"] == "reading").to_numpy(float)
        critical = int(found["critical"].sum())
    threshold = default_threshold(int(np.isfinite(sizes).sum()))
    blamed = np.flatnonzero(np.abs(sizes) > threshold)
    blamed = blamed[np.argsort(-np.abs(sizes[blamed]), kind="stable")]
    if len(blamed) and verdict.grade == "sound":
        verdict = Verdict("doubtful", "The estimate fits as a whole, but some readings stand out.")
    rows = readings.iloc[blamed].assign(normalized_residual=sizes[blamed])
    formats = READING | {"value": "z,.6g", "estimate": "z,.6g", "normalized_residual": "+,.1f"}
    title = f"Suspects: normalized residual above {threshold:.1f}"
    listings = [first_of(title, rows, formats, 10)]
    return Findings(result, verdict, [], readings, blamed, rows, listings, uncheckable=critical)


def _errors(title: str, rows: pd.DataFrame, formats: dict[str, str]) -> Listing:
    rows = rows.assign(identified=np.where(rows["identified"], "yes", "no"))
    return first_of(title, rows, highlights.timed(rows, formats) | {"identified": ""}, _MOST)


def _of_diagnosis(found: Diagnosis) -> Findings:
    headline, *remarks = found.summary().split("\n")
    readings, grade = found.measurements, judge(found.result).grade
    if not found.explained:
        grade = "rejected"
    elif found.detected and grade == "sound":
        grade = "doubtful"
    listings = [
        _errors("Statuses corrected", found.switch_errors, highlights.SWITCH_ERROR),
        _errors("Taps corrected", found.tap_errors, highlights.TAP_ERROR),
        _errors("Readings left out", found.errors, highlights.READING_ERROR),
    ]
    devices = [*found.wrong_switches, *found.wrong_taps]
    suspects = readings[readings["diagnosis"].isin(_BLAMED)]
    if "time" in found.errors:
        suspects = suspects.drop_duplicates(["kind", "element", "terminal", "phase"])
        readings = readings[readings["time"] == found.result.measurements["time"].iloc[0]]
    blamed = np.flatnonzero(readings["diagnosis"].isin(_BLAMED))
    if found.detected:
        remarks.append(f"cosine: {found.cosine:.4f}")
    verdict = Verdict(grade, headline)
    model = {f"bus.{bus}": "unmetered load" for bus in found.unmetered_loads}
    model |= {name: f"{name} has a wrong impedance" for name in found.wrong_impedances}
    shown = found.result, verdict, remarks, readings, blamed, suspects, listings
    return Findings(*shown, devices, model, len(found.uncheckable), diagnosed=True)
