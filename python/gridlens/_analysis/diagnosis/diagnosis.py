"""Which readings and switch statuses are wrong, and the estimate with those put right."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.budget import Budget
from gridlens._analysis.diagnosis.hypotheses import BaseCase, HypothesisSource, elements
from gridlens._analysis.diagnosis.linearization import in_use, residuals
from gridlens._analysis.diagnosis.model_candidates import ModelCandidates
from gridlens._analysis.diagnosis.search import default_threshold
from gridlens._analysis.diagnosis.statuses import WrongStatus, status_candidates
from gridlens._analysis.diagnosis.taps import TapCandidates, WrongTap, mark_tap_rows, tap_errors
from gridlens._analysis.diagnosis.verdict import Judge, Verdict
from gridlens._analysis.diagnosis.wording import Wording
from gridlens._arguments import is_number, require_choice, require_count, require_flag
from gridlens._arrays import Flags
from gridlens._display import Displayed
from gridlens._engine.devices import Selection, select
from gridlens._engine.options import Options, Unmetered
from gridlens._errors import InputError, shortlist, warn
from gridlens._estimation.result import Result
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.kinds import Kind
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, NetworkData, circuit_of
from gridlens._progress import progress_bar

Test = Literal["geometric", "residual"]


class Diagnosis(Displayed):
    """What `diagnose` found. Readings go by their ids, in the table's order."""

    def __init__(self, verdict: Verdict, threshold: float) -> None:
        self._findings, self._alternatives = verdict.findings, verdict.alternatives
        self._faults, self._explained = verdict.faults, verdict.explained
        fit = verdict.findings.fit
        self._statuses = [fault for fault in verdict.faults if isinstance(fault, WrongStatus)]
        table = fit.problem.table
        self._table = replace(table, sigma=table.sigma / verdict.sigma_scale)  # as stated
        self.threshold = threshold
        """The normalized residual from which a reading was suspected."""
        switches = sorted(elements(self._statuses))
        self.wrong_switches: list[str] = [name for name in switches if not self._alternatives[name]]
        """The switches whose status is wrong, with nothing else that would explain as much."""
        moved = elements(fault for fault in verdict.faults if isinstance(fault, WrongTap))
        self.wrong_taps: list[str] = sorted(name for name in moved if not self._alternatives[name])
        """The transformers whose tap is wrong, with nothing else that would explain as much."""
        self._wording = wording = Wording(verdict)
        self.unmetered_loads: list[str] = wording.unmetered_loads
        """The likeliest bus of each load that the network lacks, if no other cause fits as well."""
        self.wrong_impedances: list[str] = wording.wrong_impedances
        """Likewise the likeliest elements whose impedance is wrong."""
        self.sigma_scale: float = verdict.sigma_scale
        """How many times wider the sigmas would have to be. It is 1 if they are not blamed."""
        self.result = Result(fit)
        """The estimate with all that was found corrected, and no reading in `errors`."""
        if doubts := wording.warnings():
            self.result.warnings.extend(doubts)

    @property
    def detected(self) -> bool:
        """Whether the readings failed a test, be the cause named or not."""
        return bool(self._alternatives) or not self.explained

    @property
    def explained(self) -> bool:
        """Whether the readings that are left pass both tests, with their stated sigmas."""
        return self._explained

    @property
    def cosine(self) -> float:
        """Near 1 if `errors` make nearly all the misfit that the corrected network leaves."""
        return self._findings.cosine

    @cached_property
    def bad_measurements(self) -> list[Any]:
        """The readings that are wrong, with no other that would explain the misfit as well."""
        return self._wording.ids(
            sorted(row for row in self._findings.rows if not self._alternatives[row])
        )

    @cached_property
    def ambiguous(self) -> list[list[Any]]:
        """Groups that hold one wrong thing. `result` takes the first of each as wrong."""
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
        for pole in self.switch_errors.itertuples():
            reports = frame["phase"].isin(["", pole.phase]) & self._table.each(Kind.is_status)
            reports &= frame["element"].str.lower() == str(pole.element).lower()
            frame["estimate"] = frame["estimate"].mask(reports, int(str(pole.status) == "closed"))
            frame.loc[reports, "diagnosis"] = "bad" if pole.identified else "ambiguous"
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
        """element, phase, reported, status, identified: a row for each pole that was reversed."""
        problem = self._findings.fit.problem
        faults = sorted(self._statuses, key=lambda fault: (fault.element, fault.breaker))
        poles, circuit = [fault.breaker for fault in faults], problem.circuit
        breakers = problem.breakers
        terminals = poles if breakers is None else breakers.terminals[poles, 0]
        words, closed = np.array(["open", "closed"], dtype=object), problem.contact[poles] % 2
        names = np.array([fault.element for fault in faults], dtype=object)
        return pd.DataFrame(
            {
                "element": names,
                "phase": circuit.node_phases[circuit.terminal_bus_node[terminals]],
                "reported": words[1 - closed],
                "status": words[closed],
                "identified": np.isin(names, self.wrong_switches),
            }
        )

    @cached_property
    def tap_errors(self) -> pd.DataFrame:
        """element, phase, reported, position, identified: a row for each tap that was moved."""
        return tap_errors(self._faults, self.wrong_taps)

    def summary(self) -> str:
        """A few lines for a person."""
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
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _unchecked(self) -> Flags:
        return in_use(self._findings.fit) & ~self._findings.testable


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
    unmetered: Unmetered = "unknown",
    progress: bool | None = None,
) -> Diagnosis:
    """Find what is wrong with one snapshot's readings or with the network, and correct it.

    `test="geometric"` names all the errors together; `"residual"` removes the largest normalized
    residual and estimates again, one reading at a time. `threshold` is the normalized residual that
    makes a suspect: by default it grows with the table, so that a clean one seldom has any. At most
    `max_errors` readings are left out, and as many switches reversed. With `topology=False` every
    status is taken as right. `taps` says which taps may be wrong, as for `estimate`.
    `method="decoupled"` estimates by that method, tests the active readings apart from the
    reactive ones, and takes every tap, impedance and sigma as right. A progress bar shows if
    standard error is a terminal, or as `progress` says. `unmetered` is as for `estimate`.

    Raises as `estimate` does. Each of the result's `warnings` is also issued as a GridlensWarning.
    """
    require_choice("test", test, "geometric", "residual")
    if threshold is not None and not (is_number(threshold) and 0 < threshold < 1e3):
        raise InputError(f"threshold must be a number between 0 and 1000, not {threshold!r}")
    require_count("max_errors", max_errors, 1)
    require_flag("topology", topology)
    require_choice("method", method, "wls", "decoupled")
    circuit = circuit_of(network)
    table = table_for(circuit, measurements)
    options = test, threshold, max_errors, topology, taps, method, unmetered
    with progress_bar("diagnosing", "steps", None, progress) as bar:
        found = find_errors(circuit, table, *options, model=True, report=bar.update)
    warn(*found.result.warnings)
    return found


def find_errors(
    circuit: Circuit,
    table: Table,
    test: Test = "geometric",
    threshold: float | None = None,
    max_errors: int = 100,
    topology: bool = True,
    taps: Selection = "estimate",
    method: str = "wls",
    unmetered: str = "unknown",
    *,
    model: bool = False,
    report: Callable[[int], object] = lambda _: None,
) -> Diagnosis:
    """As `diagnose`, with its arguments read and checked. `report` is told of its steps.

    Only with `model` may it blame an unmetered load, an impedance or the sigmas.
    """
    switched = topology and any(line.switch for line in circuit.model.all_of(el.Line))
    options = Options.given(
        method=method, status_sigma=0 if switched else None, unmetered=unmetered
    )
    reported = BaseCase(NetworkData(circuit.model, circuit), table, options, Budget(report))
    devices, full = select(circuit.model, taps, "hold"), method == "wls"

    def of_devices(case: BaseCase) -> list[HypothesisSource]:
        statuses: list[HypothesisSource] = [status_candidates] if switched else []
        return [*statuses, TapCandidates(case, devices)] if devices and full else statuses

    tapped = {device.name for device in devices}
    of_model = ModelCandidates(circuit, tapped) if model and full else None
    if threshold is None:
        threshold = default_threshold(int(np.isfinite(table.value + table.sigma).sum()))
    judge = Judge(reported, of_devices, of_model, test == "geometric", threshold, max_errors)
    return Diagnosis(judge.verdict(), threshold)
