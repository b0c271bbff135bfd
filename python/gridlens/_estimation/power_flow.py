"""The power flow, with its outer loops for reactive limits and regulators."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._arrays import Complexes, Floats
from gridlens._engine.core import Solution, Status
from gridlens._engine.flow_problem import FlowProblem, SolvedFlow
from gridlens._engine.reactive_shares import SourceShares
from gridlens._errors import ConvergenceError, shortlist, warn
from gridlens._estimation.fit import COLLAPSED, why_stopped
from gridlens._estimation.regulators import moved_taps
from gridlens._estimation.result import Result
from gridlens._estimation.tables import no_limits, no_measurements
from gridlens._estimation.trace import Log
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of
from gridlens._network.phases import NEUTRAL

_MOST_ROUNDS = 100
_MOST_RELEASES = 3  # a generator that keeps leaving and meeting its limit then stays at it


@dataclass(frozen=True)
class FlowFit:
    """A power flow as a result's Fit. It has no readings."""

    circuit: Circuit
    flows: SolvedFlow
    solves: list[Log]
    objective: float = 0.0
    degrees_of_freedom: int = 0

    @property
    def iterations(self) -> int:
        return sum(map(len, self.solves))

    def logs(self) -> list[Log]:
        return self.solves

    def measurements(self) -> pd.DataFrame:
        return no_measurements()

    def limits(self) -> pd.DataFrame:
        return no_limits()

    def warnings(self) -> list[str]:
        return [COLLAPSED] if self.flows.solution.collapsed else []


def power_flow(
    network: Network,
    *,
    reactive_limits: bool = False,
    regulators: bool = False,
    tolerance: float = 1e-10,
    max_iterations: int = 50,
) -> Result:
    """Solve the network with its rated loads and their voltage laws.

    With `reactive_limits`, a generator that reaches a limit lets its voltage go. With
    `regulators`, taps move until each is within its band or at the end of its range, and the
    result's `taps` says where; the network itself is not changed. Raises ConvergenceError.
    """
    solver = FlowSolver(circuit_of(network), reactive_limits, regulators, tolerance, max_iterations)
    result = Result(solver.solve())
    warn(*result.warnings)
    return result


class FlowSolver:
    """Power flows on one analysis, each from the voltages and taps that the last one left."""

    def __init__(
        self,
        circuit: Circuit,
        reactive_limits: bool = False,
        regulators: bool = False,
        tolerance: float = 1e-10,
        max_iterations: int = 50,
    ) -> None:
        self._limited, self._regulated = reactive_limits, regulators
        self._rated, self._stop = circuit.load_phases.power, (tolerance, max_iterations)
        self._problem = FlowProblem(circuit, *self._stop)
        self._at_sources = SourceShares(circuit)

    def solve(self, factors: Floats | float = 1.0) -> FlowFit:
        """Solves with each load phase's rated power times its factor."""
        self._logs: list[Log] = []
        for _ in range(_MOST_ROUNDS):
            circuit, flow = self._problem.circuit, self._within_limits(self._rated * factors)
            model = moved_taps(circuit, flow) if self._regulated else None
            if model is None:
                self._at_sources.divide(flow.loads.imag, self._limited)
                return FlowFit(circuit, flow, self._logs)
            self._problem = FlowProblem(Circuit(model), *self._stop)
        reason = "the regulators keep hunting; a band may be narrower than a step"
        raise self._error(reason, flow, sum(map(len, self._logs)))

    def _within_limits(self, power: Complexes) -> SolvedFlow:
        controls = self._problem.controls
        pinned: Floats = np.full(len(controls.first_phase), np.nan)
        releases = np.zeros(len(pinned), dtype=np.int64)
        for _ in range(_MOST_ROUNDS):
            flow = self._problem.solve(pinned, power)
            if flow.solution.status != Status.converged:
                raise self._error(self._why_failed(flow.solution), flow, flow.solution.iterations)
            self._logs.append(flow.solution.log())
            if not self._limited:
                return flow
            drawn = flow.solution.load_powers().imag[controls.first_phase]
            voltage = np.append(flow.node_voltages(), 0)[controls.nodes]
            excess = np.abs(voltage[:, 0] - voltage[:, 1]) - controls.target
            allowed = np.clip(drawn, controls.lowest, controls.highest)
            reaching = np.isnan(pinned) & (np.abs(allowed - drawn) > 1e-8)
            recovered = (pinned == controls.lowest) & (excess > 1e-8)
            recovered |= (pinned == controls.highest) & (excess < -1e-8)
            leaving = recovered & (releases < _MOST_RELEASES) & (controls.lowest < controls.highest)
            if not (reaching.any() or leaving.any()):
                return flow
            releases += leaving
            pinned = np.where(reaching, allowed, np.where(leaving, np.nan, pinned))
        reason = "generators keep meeting and leaving their limits"
        raise self._error(reason, flow, sum(map(len, self._logs)))

    def _why_failed(self, solution: Solution) -> str:
        if solution.status == Status.contradiction:
            return "sources or generators that are tied together hold different voltages"
        circuit, count = self._problem.circuit, self._problem.circuit.conductor_count
        phases = circuit.live[:count] & (circuit.node_conductor < NEUTRAL)
        sag = np.where(phases, np.abs(solution.node_voltages()[:count]), np.inf)
        lowest = dict.fromkeys(circuit.bus_names[circuit.node_bus[np.argsort(sag)[:3]]])
        return (
            f"{why_stopped(solution)}. The load may be more than the network can carry; "
            f"the voltage fell furthest at bus {shortlist(lowest)}"
        )

    def _error(self, reason: str, flow: SolvedFlow, iterations: int) -> ConvergenceError:
        return ConvergenceError(
            f"no power flow: {reason}.",
            iterations=iterations,
            voltage=flow.node_voltages()[: self._problem.circuit.conductor_count],
            residuals=no_measurements(),
        )
