"""A power flow as a result's fit, or else as an error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridlens._engine.core import Solution, Status
from gridlens._engine.flow_equations import SolvedFlow
from gridlens._errors import ConvergenceError, shortlist
from gridlens._estimation.fit import COLLAPSED, why_stopped
from gridlens._estimation.held import HeldPowers
from gridlens._estimation.tables import Flows, no_limits, no_measurements
from gridlens._estimation.trace import Log
from gridlens._network.circuit import Circuit
from gridlens._network.phases import NEUTRAL


@dataclass(frozen=True)
class FlowFit:
    """It has no readings."""

    circuit: Circuit
    solved: SolvedFlow
    solves: list[Log]
    base: Circuit  # as it was given, before anything moved

    objective = 0.0
    degrees_of_freedom = 0

    @property
    def flows(self) -> Flows:
        return self.solved

    @property
    def iterations(self) -> int:
        return sum(map(len, self.solves))

    @property
    def doubtful(self) -> bool:
        return bool(self.warnings())

    def logs(self) -> list[Log]:
        return self.solves

    def held_powers(self) -> HeldPowers:
        return HeldPowers.declared(self.solved.load_powers(), np.empty(0, np.int64))

    def measurements(self) -> pd.DataFrame:
        return no_measurements()

    def limits(self) -> pd.DataFrame:
        return no_limits()

    def warnings(self) -> list[str]:
        return [COLLAPSED] if self.solved.solution.collapsed else []


def no_flow(
    circuit: Circuit, solution: Solution, reason: str = "", iterations: int = 0
) -> ConvergenceError:
    """The reason and the iterations are by default those of the solution, which has failed."""
    return ConvergenceError(
        f"no power flow: {reason or _why_failed(circuit, solution)}.",
        iterations=iterations or solution.iterations,
        voltage=solution.node_voltages()[: circuit.conductor_count],
        residuals=no_measurements(),
    )


def _why_failed(circuit: Circuit, solution: Solution) -> str:
    if solution.status == Status.contradiction:
        return "sources or generators that are tied together hold different voltages"
    count = circuit.conductor_count
    phases = circuit.live[:count] & (circuit.node_conductor < NEUTRAL)
    sag = np.where(phases, np.abs(solution.node_voltages()[:count]), np.inf)
    lowest = dict.fromkeys(circuit.bus_names[circuit.node_bus[np.argsort(sag)[:3]]])
    return (
        f"{why_stopped(solution)}. The load may be more than the network can carry; "
        f"the voltage fell furthest at bus {shortlist(lowest)}"
    )
