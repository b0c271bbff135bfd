"""The power flow, with its outer loops for reactive limits and regulators."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens import _core
from gridlens._arrays import Complexes, Floats
from gridlens._engine.core_input import make_options
from gridlens._errors import ConvergenceError, GridlensWarning
from gridlens._estimation.fit import COLLAPSED
from gridlens._estimation.flow_problem import FlowProblem, SolvedFlow
from gridlens._estimation.regulators import moved_taps
from gridlens._estimation.result import Result
from gridlens._estimation.tables import no_limits, no_measurements
from gridlens._network.circuit import Circuit
from gridlens._network.network import Network, circuit_of

_MOST_ROUNDS = 100
_MOST_RELEASES = 3  # a generator that keeps leaving and meeting its limit then stays at it


@dataclass
class _Tally:
    iterations: int = 0
    objective: float = 0.0
    degrees_of_freedom: int = 0
    collapsed: bool = False

    def measurements(self) -> pd.DataFrame:
        return no_measurements()

    def limits(self) -> pd.DataFrame:
        return no_limits()

    def warnings(self) -> list[str]:
        return [COLLAPSED] if self.collapsed else []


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
    circuit = circuit_of(network)
    solver = FlowSolver(circuit, reactive_limits, regulators, tolerance, max_iterations)
    result = solver.solve(circuit.load_phases.power)
    for text in result.warnings:
        warnings.warn(text, GridlensWarning, stacklevel=2)
    return result


class FlowSolver:
    """Power flows on one analysis, each from the voltages and taps that the last one left."""

    def __init__(
        self,
        circuit: Circuit,
        reactive_limits: bool,
        regulators: bool,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._limited, self._regulated = reactive_limits, regulators
        self._options = make_options(tolerance, max_iterations)
        self._options.assume_observable = True
        self._analyse(circuit)

    def _analyse(self, circuit: Circuit) -> None:
        self._problem = FlowProblem(circuit)
        self._problem.set_start(_stored_voltages(circuit))
        self._options.start = _core.Start.given

    def solve(self, power: Complexes) -> Result:
        """`power` stands in for each leg's rated power."""
        tally = _Tally()
        for _ in range(_MOST_ROUNDS):
            circuit = self._problem.circuit
            flow = _solve_within_limits(self._problem, power, self._options, self._limited, tally)
            model = moved_taps(circuit, flow) if self._regulated else None
            if model is None:
                tally.collapsed = flow.solution.collapsed
                return Result(circuit, flow, tally)
            self._analyse(Circuit(model))
        raise _unsettled(
            "the regulators keep hunting; a band may be narrower than a step", circuit, flow, tally
        )


def _stored_voltages(circuit: Circuit) -> Complexes:
    if not circuit.model.balanced:
        return np.empty(0, complex)
    stored = [(bus.vm_start_pu, bus.va_start_deg) for bus in circuit.model.buses.values()]
    magnitude, angle = np.array(stored, dtype=float).reshape(-1, 2).T
    usable = (magnitude > 0).all() and np.isfinite(angle).all() and (angle != angle[:1]).any()
    return magnitude * np.exp(1j * np.deg2rad(angle)) if usable else np.empty(0, complex)


def _solve_within_limits(
    problem: FlowProblem,
    power: Complexes,
    options: _core.SolverSettings,
    limited: bool,
    tally: _Tally,
) -> SolvedFlow:
    controls = problem.controls
    pinned: Floats = np.full(len(controls.leader), np.nan)
    releases = np.zeros(len(pinned), dtype=np.int64)
    for _ in range(_MOST_ROUNDS):
        flow = problem.solve(options, pinned, power)
        options.start = _core.Start.previous
        tally.iterations += flow.solution.iterations
        if not limited:
            return flow
        drawn = flow.solution.load_powers().imag[controls.leader]
        voltage = np.append(flow.node_voltages(), 0)[controls.nodes]
        excess = np.abs(voltage[:, 0] - voltage[:, 1]) - controls.target
        allowed = np.clip(drawn, controls.lowest, controls.highest)
        reaching = np.isnan(pinned) & (np.abs(allowed - drawn) > 1e-8)
        recovered = ((pinned == controls.lowest) & (excess > 1e-8)) | (
            (pinned == controls.highest) & (excess < -1e-8)
        )
        leaving = recovered & (releases < _MOST_RELEASES) & (controls.lowest < controls.highest)
        if not (reaching.any() or leaving.any()):
            return flow
        releases += leaving
        pinned = np.where(reaching, allowed, np.where(leaving, np.nan, pinned))
    raise _unsettled(
        "generators keep meeting and leaving their limits", problem.circuit, flow, tally
    )


def _unsettled(reason: str, circuit: Circuit, flow: SolvedFlow, tally: _Tally) -> ConvergenceError:
    return ConvergenceError(
        f"no power flow: {reason}.",
        iterations=tally.iterations,
        voltage=flow.node_voltages()[: circuit.conductor_count],
        residuals=no_measurements(),
    )
