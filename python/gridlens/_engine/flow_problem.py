"""The power flow of a circuit whose loads follow their voltage laws."""

from dataclasses import replace

import numpy as np

from gridlens._arrays import Complexes, Floats
from gridlens._core import Start
from gridlens._engine.core_input import core_circuit, make_core
from gridlens._engine.flow_equations import FlowEquations, SolvedFlow
from gridlens._engine.options import least_squares_settings
from gridlens._network.circuit import Circuit


class FlowProblem:
    """The first solve starts from the network's stored voltages, and each other from the last."""

    def __init__(self, circuit: Circuit, tolerance: float, max_iterations: int) -> None:
        self._settings = least_squares_settings(tolerance, max_iterations, "given")
        self._settings.assume_observable = True
        self.circuit = circuit
        loads = circuit.load_phases
        arrays = replace(
            core_circuit(circuit, np.empty(0, np.int64)),
            load_law=loads.law,
            load_rated_voltage=loads.rated_voltage,
            laws=loads.laws,
        )
        self._equations = equations = FlowEquations(circuit, arrays)
        self.controls = equations.controls
        self._core = make_core(equations.arrays, equations.readings)
        start = np.full(len(equations.arrays.island), complex(np.nan))  # which means no load
        stored = _stored_voltages(circuit)
        start[: len(stored)] = stored
        self._core.set_start(start)

    def solve(self, pinned: Floats, power: Complexes) -> SolvedFlow:
        """Solve with each load phase rated at `power`. The solution's status says if it failed.

        `pinned` is the Q of each group of controls at a limit, and NaN for the others.
        """
        equations = self._equations
        emf = self.circuit.load_phases.supply_voltage(equations.sources)
        values = equations.values(power, pinned, self.controls.target, emf)
        flow = SolvedFlow(self._core.solve(values, None, self._settings), equations)
        if flow.converged:
            self._settings.start = Start.previous
        return flow


def _stored_voltages(circuit: Circuit) -> Complexes:
    if not circuit.model.balanced:
        return np.empty(0, complex)
    stored = [(bus.vm_start_pu, bus.va_start_deg) for bus in circuit.model.buses.values()]
    magnitude, angle = np.array(stored, dtype=float).reshape(-1, 2).T
    usable = (magnitude > 0).all() and np.isfinite(angle).all() and (angle != angle[:1]).any()
    return magnitude * np.exp(1j * np.deg2rad(angle)) if usable else np.empty(0, complex)
