"""The power flow, with its outer loops for reactive limits and regulators."""

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._engine.flow_equations import SolvedFlow
from gridlens._engine.flow_problem import FlowProblem
from gridlens._engine.reactive_shares import SourceShares
from gridlens._errors import warn
from gridlens._estimation.flow_fit import FlowFit, no_flow
from gridlens._estimation.regulators import moved_taps
from gridlens._estimation.result import Result
from gridlens._estimation.trace import Log
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of

_MOST_ROUNDS = 100
_MOST_RELEASES = 3  # a generator that keeps leaving and meeting its limit then stays at it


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
        self._given, self._problem = circuit, FlowProblem(circuit, *self._stop)
        self._at_sources = SourceShares(circuit)

    def solve(self, factors: Floats | float = 1.0) -> FlowFit:
        """Solves with each load phase's rated power times its factor."""
        self._logs: list[Log] = []
        for _ in range(_MOST_ROUNDS):
            circuit, flow = self._problem.circuit, self._within_limits(self._rated * factors)
            model = moved_taps(circuit, flow) if self._regulated else None
            if model is None:
                self._at_sources.divide(flow.load_powers().imag, self._limited)
                return FlowFit(circuit, flow, self._logs, self._given)
            self._problem = FlowProblem(Circuit(model), *self._stop)
        reason = "the regulators keep hunting; a band may be narrower than a step"
        raise no_flow(circuit, flow.solution, reason, sum(map(len, self._logs)))

    def _within_limits(self, power: Complexes) -> SolvedFlow:
        controls = self._problem.controls
        pinned: Floats = np.full(len(controls.first_phase), np.nan)
        releases = np.zeros(len(pinned), dtype=np.int64)
        for _ in range(_MOST_ROUNDS):
            flow = self._problem.solve(pinned, power)
            if not flow.converged:
                raise no_flow(self._problem.circuit, flow.solution)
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
        raise no_flow(self._problem.circuit, flow.solution, reason, sum(map(len, self._logs)))
