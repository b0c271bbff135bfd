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
from gridlens._report.highlights import READING, Listing, first_of
from gridlens._report.verdict import Verdict, judge

_MOST = 100


@dataclass(frozen=True)
class Findings:
    result: Result
    verdict: Verdict
    remarks: list[str]
    readings: pd.DataFrame
    blamed: Ints  # places in `readings`
    listings: list[Listing]
    devices: list[str] = field(default_factory=list)  # those whose status or tap is wrong


def findings_of(subject: Result | Diagnosis) -> Findings:
    return _of_diagnosis(subject) if isinstance(subject, Diagnosis) else _of_result(subject)


def _of_result(result: Result) -> Findings:
    """Among thousands of readings one error can pass the chi-square test, and still stand out."""
    readings, verdict, remarks = result.measurements, judge(result), list(result.warnings)
    sizes = np.full(len(readings), np.nan)
    with suppress(InputError, RuntimeError):  # it has none, or its matrix is singular
        found = result.normalized_residuals().iloc[: len(readings)]
        sizes = found["normalized_residual"].where(found["role"] == "reading").to_numpy(float)
    threshold = default_threshold(int(np.isfinite(sizes).sum()))
    blamed = np.flatnonzero(np.abs(sizes) > threshold)
    blamed = blamed[np.argsort(-np.abs(sizes[blamed]), kind="stable")]
    if len(blamed) and verdict.grade == "sound":
        verdict = Verdict("doubtful", "The estimate fits as a whole, but some readings stand out.")
        remarks.append("To find the wrong readings, use `diagnose` or `gridlens diagnose`.")
    rows = readings.iloc[blamed].assign(normalized_residual=sizes[blamed])
    formats = READING | {"value": "z,.6g", "estimate": "z,.6g", "normalized_residual": "+,.1f"}
    title = f"Suspects: normalized residual above {threshold:.1f}"
    return Findings(
        result, verdict, remarks, readings, blamed, [first_of(title, rows, formats, 10)]
    )


def _errors(title: str, rows: pd.DataFrame, formats: dict[str, str]) -> Listing:
    rows = rows.assign(identified=np.where(rows["identified"], "yes", "no"))
    return first_of(title, rows, formats | {"identified": ""}, _MOST)


def _of_diagnosis(found: Diagnosis) -> Findings:
    headline, *remarks = found.summary().split("\n")
    readings, grade = found.measurements, judge(found.result).grade
    if not found.explained:
        grade = "rejected"
    elif found.detected and grade == "sound":
        grade = "doubtful"
    if found.result.degrees_of_freedom <= 0:
        remarks.append("No reading is redundant, so a wrong one would not show.")
    sizes = {"value": "z,.6g", "error": "+z,.4g", "error_sigma": ",.3g"}
    place = {"element": "", "phase": ""}
    listings = [
        _errors("Statuses corrected", found.switch_errors, place | {"reported": "", "status": ""}),
        _errors("Taps corrected", found.tap_errors, place | {"reported": "g", "position": "g"}),
        _errors("Readings left out", found.errors, READING | sizes),
    ]
    devices = [*found.wrong_switches, *found.wrong_taps]
    blamed = np.flatnonzero(readings["diagnosis"].isin(["bad", "ambiguous"]))
    remarks += found.result.warnings
    return Findings(
        found.result, Verdict(grade, headline), remarks, readings, blamed, listings, devices
    )
