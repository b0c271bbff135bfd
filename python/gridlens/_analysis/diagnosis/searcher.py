"""The full search of one snapshot, under the options of a diagnosis."""

from dataclasses import dataclass, replace
from functools import cached_property

from gridlens._analysis.diagnosis.budget import Budget
from gridlens._analysis.diagnosis.hypotheses import BaseCase, HypothesisSource
from gridlens._analysis.diagnosis.model_candidates import ModelCandidates
from gridlens._analysis.diagnosis.rescaling import HeadMeters, with_runners_up
from gridlens._analysis.diagnosis.statuses import status_candidates
from gridlens._analysis.diagnosis.taps import TapCandidates
from gridlens._analysis.diagnosis.verdict import Judge, Verdict
from gridlens._engine.devices import Device, Selection, select
from gridlens._engine.options import Options, Unmetered
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit
from gridlens._network.network import NetworkData


@dataclass(frozen=True)
class Searcher:
    circuit: Circuit
    threshold: float
    geometric: bool = True
    max_errors: int = 100
    topology: bool = True
    taps: Selection = "estimate"
    method: str = "wls"
    model: bool = False  # whether it may blame an unmetered load, an impedance or the sigmas

    @cached_property
    def switched(self) -> bool:
        """Whether any status may be wrong."""
        return self.topology and bool(self.circuit.model.switches())

    @cached_property
    def devices(self) -> list[Device]:
        """The taps that may be wrong."""
        devices = select(self.circuit.model, self.taps, "hold")
        return devices if self.method == "wls" else []

    def base_case(self, table: Table, unmetered: Unmetered, budget: Budget) -> BaseCase:
        status_sigma = 0 if self.switched else None
        options = Options.given(method=self.method, status_sigma=status_sigma, unmetered=unmetered)
        return BaseCase(NetworkData(self.circuit.model, self.circuit), table, options, budget)

    def verdict(self, table: Table, unmetered: Unmetered, budget: Budget) -> Verdict:
        case, tapped = self.base_case(table, unmetered, budget), {d.name for d in self.devices}
        of_model = None
        if self.model and self.method == "wls":
            of_model = ModelCandidates(self.circuit, tapped)
        limits = self.threshold, self.max_errors
        verdict = Judge(case, self._of_devices, of_model, self.geometric, *limits).verdict()
        if unmetered == "ratings":
            findings, fitter = verdict.findings, case.corrected(verdict.faults).fitter()
            verdict = replace(
                verdict,
                findings=HeadMeters().unchecked(findings, fitter),
                alternatives=with_runners_up(verdict.alternatives, findings, fitter),
            )
        return verdict

    def _of_devices(self, case: BaseCase) -> list[HypothesisSource]:
        statuses: list[HypothesisSource] = [status_candidates] if self.switched else []
        return [*statuses, TapCandidates(case, self.devices)] if self.devices else statuses
