"""Which readings and switch statuses are wrong, and the estimate with those put right."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gridlens._analysis.diagnosis.hypotheses import BaseCase, HypothesisSource, elements
from gridlens._analysis.diagnosis.linearization import in_use, residuals
from gridlens._analysis.diagnosis.search import default_threshold
from gridlens._analysis.diagnosis.statuses import WrongStatus, status_candidates
from gridlens._analysis.diagnosis.taps import TapCandidates, WrongTap, mark_tap_rows, tap_errors
from gridlens._analysis.diagnosis.verdict import Suspect, Verdict, judge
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

Test = Literal["geometric", "residual"]


class Diagnosis(Displayed):
    """What `diagnose` found. Readings go by their ids, in the table's order."""

    def __init__(self, verdict: Verdict, threshold: float) -> None:
        self._findings, self._alternatives = verdict.findings, verdict.alternatives
        self._faults = verdict.faults
        fit = verdict.findings.fit
        self._statuses = [fault for fault in verdict.faults if isinstance(fault, WrongStatus)]
        self._table = fit.problem.table
        self.threshold = threshold
        """The normalized residual from which a reading was suspected."""
        switches = sorted(elements(self._statuses))
        self.wrong_switches: list[str] = [name for name in switches if not self._alternatives[name]]
        """The switches whose status is wrong, with nothing else that would explain as much."""
        moved = elements(fault for fault in verdict.faults if isinstance(fault, WrongTap))
        self.wrong_taps: list[str] = sorted(name for name in moved if not self._alternatives[name])
        """The transformers whose tap is wrong, with nothing else that would explain as much."""
        self.result = Result(fit)
        """The estimate with the statuses in `switch_errors`, and no reading in `errors`."""
        if doubts := self._warnings():
            self.result.warnings.extend(doubts)

    @property
    def detected(self) -> bool:
        """Whether the readings failed a test, be the cause named or not."""
        return bool(self._alternatives) or not self.explained

    @property
    def explained(self) -> bool:
        """Whether the readings that are left pass both tests."""
        return self._findings.settled

    @property
    def cosine(self) -> float:
        """Near 1 if `errors` make nearly all the misfit that the corrected network leaves."""
        return self._findings.cosine

    @cached_property
    def bad_measurements(self) -> list[Any]:
        """The readings that are wrong, with no other that would explain the misfit as well."""
        return self._ids(sorted(row for row in self._findings.rows if not self._alternatives[row]))

    @cached_property
    def ambiguous(self) -> list[list[Any]]:
        """Groups that hold a wrong reading or switch. `result` takes the first of each as wrong."""
        return [self._ids([one, *others]) for one, others in self._alternatives.items() if others]

    @cached_property
    def uncheckable(self) -> list[Any]:
        """The critical readings: the estimate follows them, so no error in them can show."""
        return self._ids(np.flatnonzero(self._unchecked).tolist())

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
        lines = [self._headline()]
        if self.wrong_switches:
            lines.append(f"wrong status: {shortlist(self.wrong_switches)}")
        if self.wrong_taps:
            lines.append(f"wrong tap: {shortlist(self.wrong_taps)}")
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

    def _ids(self, suspects: Sequence[Suspect]) -> list[Any]:
        ids = iter(self._table.ids[[row for row in suspects if not isinstance(row, str)]].tolist())
        return [suspect if isinstance(suspect, str) else next(ids) for suspect in suspects]

    def _headline(self) -> str:
        count, corrected = len(self._findings.rows), sorted(elements(self._faults))
        readings = "1 reading" if count == 1 else f"{count} readings"
        if not self.explained:
            done = [f"{shortlist(corrected)} corrected"] if corrected else []
            done += [f"{readings} left out"] if count else []
            return f"The readings do not fit{', even with ' if done else ''}{' and '.join(done)}."
        if corrected:
            also = f" and leaving out {readings}" if count else ""
            return f"Correcting {shortlist(corrected)}{also} explains the misfit."
        if not count:
            return "No bad reading was detected."
        return f"Leaving out {readings} explains the misfit (cosine {self.cosine:.4f})."

    def _warnings(self) -> list[str]:
        doubts = []
        for blamed, others in self._alternatives.items():
            if others:
                group = self._ids([blamed, *others])
                plain = not any(isinstance(suspect, str) for suspect in (blamed, *others))
                doubts.append(
                    f"{'readings' if plain else 'errors in'} {shortlist(group)} cannot be told "
                    f"apart{', and one is wrong' if plain else ''}. This estimate "
                    f"{'corrects' if isinstance(blamed, str) else 'leaves out'} {group[0]}, "
                    "which may be the wrong choice."
                )
        if not self.explained:
            doubts.append(
                "bad readings do not explain the misfit, so any that are named may be good. Check "
                "the network's switches, taps and impedances, and the readings' units and sigmas."
            )
        return doubts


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
) -> Diagnosis:
    """Find the wrong readings and switch statuses in one snapshot, and estimate without them.

    `test="geometric"` names all the errors together; `"residual"` removes the largest normalized
    residual and estimates again, one reading at a time. `threshold` is the normalized residual that
    makes a suspect: by default it grows with the table, so that a clean one seldom has any. At most
    `max_errors` readings are left out, and as many switches reversed. With `topology=False` every
    status is taken as right. `taps` says which taps may be wrong, as for `estimate`.
    `method="decoupled"` estimates by that method, tests the active readings apart from the
    reactive ones, and takes every tap as right. `unmetered` is as for `estimate`.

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
    found = find_errors(
        circuit, table, test, threshold, max_errors, topology, taps, method, unmetered
    )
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
) -> Diagnosis:
    """As `diagnose`, with its arguments read and checked."""
    switched = topology and any(line.switch for line in circuit.model.all_of(el.Line))
    options = Options.given(
        method=method, status_sigma=0 if switched else None, unmetered=unmetered
    )
    base_case = BaseCase(NetworkData(circuit.model, circuit), table, options)
    sources: list[HypothesisSource] = [status_candidates] if switched else []
    if (devices := select(circuit.model, taps, "hold")) and method == "wls":
        sources.append(TapCandidates(base_case, devices))
    if threshold is None:
        threshold = default_threshold(int(np.isfinite(table.value + table.sigma).sum()))
    verdict = judge(base_case, sources, test == "geometric", threshold, max_errors)
    return Diagnosis(verdict, threshold)
