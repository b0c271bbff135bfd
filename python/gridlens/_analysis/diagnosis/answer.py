"""What `diagnose` found in one snapshot."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridlens._analysis.answers import answers_format
from gridlens._analysis.diagnosis.hypotheses import elements
from gridlens._analysis.diagnosis.linearization import in_use, residuals
from gridlens._analysis.diagnosis.statuses import (
    WrongStatus,
    mark_status_rows,
    reversed_poles,
    switch_errors,
)
from gridlens._analysis.diagnosis.taps import WrongTap, mark_tap_rows, moved_taps, tap_errors
from gridlens._analysis.diagnosis.verdict import Verdict
from gridlens._analysis.diagnosis.wording import RATED, Wording
from gridlens._arrays import Flags
from gridlens._display import Displayed
from gridlens._errors import shortlist
from gridlens._estimation.result import Result
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._pickles import Pickled, register


class Diagnosis(Displayed, Pickled):
    """What `diagnose` found. Readings go by their ids, in the table's order."""

    def __init__(self, verdict: Verdict, threshold: float, *, rated: bool = False) -> None:
        """`rated` says that the ratings were taken though the caller did not ask for them."""
        self._rated = rated
        self._findings, self._alternatives = verdict.findings, verdict.alternatives
        self._faults, self._explained = verdict.faults, verdict.explained
        fit = verdict.findings.fit
        table = fit.problem.table
        self._table = replace(table, sigma=table.sigma / verdict.sigma_scale)  # as stated
        self.threshold = threshold
        """The normalized residual from which a reading was suspected."""
        switches = sorted(elements(f for f in verdict.faults if isinstance(f, WrongStatus)))
        self.wrong_switches: list[str] = [name for name in switches if not self._alternatives[name]]
        """The switches whose status is wrong, with nothing else that would explain as much."""
        moved = elements(fault for fault in verdict.faults if isinstance(fault, WrongTap))
        self.wrong_taps: list[str] = sorted(name for name in moved if not self._alternatives[name])
        """The transformers whose tap is wrong, with nothing else that would explain as much."""
        self._wording = wording = Wording(verdict)
        self.unmetered_loads: list[str] = wording.unmetered_loads
        """The likeliest bus of each load that the network lacks, if no other cause fits as well."""
        self.wrong_impedances: list[str] = wording.wrong_impedances
        """The likeliest elements whose impedance is wrong, if no other cause fits as well."""
        self.sigma_scale: float = verdict.sigma_scale
        """How many times wider the sigmas would have to be. It is 1 if they are not blamed."""
        self.result = Result(fit)
        """The estimate with all that was found corrected, and no reading in `errors`."""
        if doubts := wording.warnings():
            self.result.warnings.extend(doubts)

    @cached_property
    def detected(self) -> bool:
        """Whether the readings failed a test, be the cause named or not."""
        return bool(self._alternatives) or not self.explained

    @cached_property
    def explained(self) -> bool:
        """Whether the readings that are left pass the chi-square and residual tests.

        They are tested with their stated sigmas.
        """
        return self._explained

    @cached_property
    def cosine(self) -> float:
        """The cosine of the geometric test: near 1 if `errors` account for the whole misfit."""
        return self._findings.cosine

    @cached_property
    def bad_measurements(self) -> list[Any]:
        """The readings that are wrong, with no other that would explain the misfit as well."""
        return self._wording.ids(
            sorted(row for row in self._findings.rows if not self._alternatives[row])
        )

    @cached_property
    def ambiguous(self) -> list[list[Any]]:
        """Groups of suspects that the readings cannot tell apart, each with one that is wrong.

        `result` takes the first of each group as the wrong one.
        """
        return [
            self._wording.ids([one, *others])
            for one, others in self._alternatives.items()
            if others
        ]

    @cached_property
    def uncheckable(self) -> list[Any]:
        """The critical readings: the estimate follows them, so no error in them can show."""
        return self._wording.ids(np.flatnonzero(self._unchecked).tolist())

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """Every reading against the cleaned estimate, with what was found of it in `diagnosis`."""
        fit = self._findings.fit
        verdicts = np.where(self._unchecked, "uncheckable", "").astype(object)
        for blamed, others in self._alternatives.items():
            rows = [row for row in (blamed, *others) if not isinstance(row, str)]
            verdicts[rows] = "ambiguous" if others else "bad"
        residual = np.where(in_use(fit) | (verdicts != ""), residuals(fit), np.nan)
        verdicts[np.isinf(fit.sigmas) & np.isfinite(self._table.sigma) & (verdicts == "")] = "void"
        verdicts[fit.problem.binding.settings] = ""
        frame = fit.measurements().assign(sigma=self._table.sigma, residual=residual)
        frame = frame.assign(diagnosis=verdicts)
        mark_status_rows(frame, self.switch_errors)
        mark_tap_rows(frame, self.tap_errors)
        return frame

    @cached_property
    def errors(self) -> pd.DataFrame:
        """A row for each reading left out, with the size of its error and the evidence for it."""
        found = self._findings
        rows, columns = found.rows, [*NAMING_COLUMNS, "value", "sigma"]
        frame = self._table.frame.iloc[rows][columns].assign(
            error=residuals(found.fit)[rows],
            error_sigma=found.spreads,
            cosine_without=found.cosines_without,
            identified=np.array([not self._alternatives[row] for row in rows], dtype=bool),
        )
        return frame.iloc[np.argsort(rows)].reset_index(drop=True)

    @cached_property
    def switch_errors(self) -> pd.DataFrame:
        """A row for each pole of a switch whose status was reversed.

        The columns are element, phase, reported, status and identified.
        """
        poles = reversed_poles(self._findings.fit.problem, self._faults)
        return switch_errors(poles, [element in self.wrong_switches for element, *_ in poles])

    @cached_property
    def tap_errors(self) -> pd.DataFrame:
        """A row for each tap that was moved: element, phase, reported, position, identified."""
        taps = moved_taps(self._faults)
        return tap_errors(taps, [element in self.wrong_taps for element, *_ in taps])

    def summary(self) -> str:
        """A few lines for a person."""
        return self._summary

    @cached_property
    def _summary(self) -> str:
        lines = [self._wording.headline()]
        if self.wrong_switches:
            lines.append(f"wrong status: {shortlist(self.wrong_switches)}")
        if self.wrong_taps:
            lines.append(f"wrong tap: {shortlist(self.wrong_taps)}")
        lines += self._wording.model_lines()
        if self.bad_measurements:
            lines.append(f"wrong: {shortlist(self.bad_measurements)}")
        lines += [f"wrong, one of: {shortlist(group)}" for group in self.ambiguous]
        if self.uncheckable:
            lines.append(f"cannot be checked: {shortlist(self.uncheckable)}")
        return "\n".join(lines + [RATED] * self._rated)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _unchecked(self) -> Flags:
        return in_use(self._findings.fit) & ~self._findings.testable


_ANSWERS = {
    bool: "detected explained",
    float: "threshold sigma_scale cosine",
    str: "_summary",
    list: "bad_measurements ambiguous uncheckable wrong_switches wrong_taps unmetered_loads "
    "wrong_impedances",
    pd.DataFrame: "measurements errors switch_errors tap_errors",
    Result: "result",
}
register(Diagnosis, answers_format("diagnosis", 1, _ANSWERS))
