"""Power flows at constant powers, on analyses that all results of one compiled network share."""

import threading
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._core import Estimator, SolverSettings, Status, find_sensitivities
from gridlens._engine.core_input import core_circuit, make_core
from gridlens._engine.flow_equations import FlowEquations, SolvedFlow
from gridlens._engine.options import least_squares_settings
from gridlens._engine.problem import Recent
from gridlens._engine.sensitivity import ParameterSet
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.tap_changes import TapChange


def _settings(start: str, *, near: bool = False) -> SolverSettings:
    settings = least_squares_settings(1e-8, 30, start)
    settings.assume_observable, settings.given_is_near = True, near
    # A change mostly moves a few voltages far, and the first factors then go on serving.
    settings.gauss_newton.refactor_above_unbalanced = 0.1
    return settings


_NEAR, _WARM, _FLAT = _settings("given", near=True), _settings("given"), _settings("flat")
_NEAR_PU = 0.02  # from the state that was factored: each step on those factors gains two digits
_CONSTANT_POWER = np.array([np.inf if x is None else x for x in astuple(el.VoltageLaw())])
# After so many analyses for new injections, the next has one at every conductor.
_MOST_ANALYSES = 3


@dataclass(frozen=True)
class Moves:
    """A unit of each `control` moves its `item` by this `amount`."""

    control: Ints
    item: Ints
    amount: Floats


@dataclass(frozen=True)
class Controls:
    """The fields of the core's `Controls`."""

    size: int
    of_readings: Moves
    of_parameters: Moves
    parameters: ParameterSet


@dataclass(frozen=True)
class Responses:
    """The fields of the core's `Responses`."""

    node: Ints
    voltage_weight: Complexes
    terminal: Ints
    current_weight: Complexes


class Pairs:
    """Pairs of live nodes. An injection across each follows the circuit's load phases."""

    def __init__(self, circuit: Circuit, nodes: Ints) -> None:
        self._width, self._first = circuit.node_count + 1, len(circuit.load_nodes)
        self._keys, first = np.unique(self._key(nodes), return_index=True)
        self.nodes: Ints = nodes[first]

    def _key(self, nodes: Ints) -> Ints:
        return np.asarray(nodes[:, 0] * self._width + nodes[:, 1] - NO_NODE)

    def find(self, nodes: Ints) -> Ints:
        """The number of each pair's injection among the load phases, or -1."""
        keys = self._key(nodes)
        place = np.searchsorted(self._keys, keys)
        return np.where(np.append(self._keys, -1)[place] == keys, self._first + place, -1)


class HeldFlow:
    """One topology with one set of taps. Threads may share it, and take turns."""

    def __init__(self, equations: FlowEquations, pairs: Pairs, core: Estimator) -> None:
        self.equations, self.pairs = equations, pairs
        self._core, self._lock = core, threading.Lock()
        self._factored: Complexes | None = None  # the start at which the core has its factors

    def retapped(self, change: TapChange) -> "HeldFlow":
        with self._lock:
            return HeldFlow(self.equations, self.pairs, self._core.changed(change))

    def solve(self, values: Floats, start: Complexes) -> SolvedFlow:
        """From these node voltages, with NaN for none, and if that fails from no load."""
        with self._lock:
            return self._solve(values, start)

    def sensitivities(
        self,
        values: Floats,
        start: Complexes,
        controls: Controls,
        responses_at: Callable[[SolvedFlow], Responses],
    ) -> tuple[SolvedFlow, Floats | None]:
        """A row for each control, unless there is no solution or its Jacobian is singular."""
        with self._lock:
            if not (solved := self._solve(values, start)).converged:
                return solved, None
            responses = responses_at(solved)
            matrix = np.empty((controls.size, len(responses.node)))
            found = find_sensitivities(self._core, controls, responses, matrix)
        return solved, matrix if found else None

    def _solve(self, values: Floats, start: Complexes) -> SolvedFlow:
        self._core.set_start(start)
        factored, self._factored = self._factored, None
        near = (
            factored is not None and not (np.abs((start - factored).view(float)) > _NEAR_PU).any()
        )
        solution = self._core.solve(values, None, _NEAR if near else _WARM)
        if solution.status != Status.converged or solution.collapsed:
            again = self._core.solve(values, None, _FLAT)
            solution = again if again.status == Status.converged else solution
        elif not (fresh := solution.log()["matrix"] != 0)[1:].any():
            self._factored = start if fresh[0] else factored
        return SolvedFlow(solution, self.equations)


class _Analysis:
    """Of one topology, for any taps. It keeps no circuit, since the circuit keeps it."""

    def __init__(self, circuit: Circuit, nodes: Ints, number: int = 1) -> None:
        self.pairs, self._number = (pairs := Pairs(circuit, nodes)), number
        arrays, first = core_circuit(circuit, pairs.nodes[:, 0]), len(circuit.load_nodes)
        kinds = el.Transformer, el.PiBranch, el.Shunt
        movable = circuit.bases.elements(x for kind in kinds for x in circuit.model.all_of(kind))
        arrays = replace(
            arrays,
            reduce=not arrays.balanced,
            changing_terminals=np.flatnonzero(np.isin(circuit.stamps.terminal_element, movable)),
            load_to=np.append(arrays.load_to[:first], pairs.nodes[:, 1]),
            load_law=np.zeros(len(arrays.load_to), np.int64),
            load_rated_voltage=np.ones(len(arrays.load_to)),
            laws=_CONSTANT_POWER,
        )
        equations = FlowEquations(circuit, arrays)
        self._flow = HeldFlow(equations, pairs, make_core(equations.arrays, equations.readings))
        self._weights, self._shunts = arrays.entry_weight, arrays.shunt_value
        self._retapped: Recent[HeldFlow] = Recent(most=2)

    def extended(self, circuit: Circuit, nodes: Ints) -> "_Analysis":
        """A new one, with injections across these pairs of nodes too."""
        wanted = [self.pairs.nodes, nodes]
        if self._number >= _MOST_ANALYSES:
            wanted.append(circuit.wye_pairs(np.flatnonzero(circuit.live_phases)))
        return _Analysis(circuit, np.vstack(wanted), self._number + 1)

    def flow_for(self, circuit: Circuit) -> HeldFlow:
        weights, shunts = circuit.stamps.entry_weight, circuit.stamps.shunt_value
        entries, stepped = (
            np.flatnonzero(now != before) if now is not before else np.empty(0, np.int64)
            for now, before in ((weights, self._weights), (shunts, self._shunts))
        )
        if not (len(entries) or len(stepped)):
            return self._flow
        changed = entries, weights[entries], stepped, shunts[stepped]
        change, key = TapChange(circuit.model, *changed), tuple(x.tobytes() for x in changed)
        return self._retapped.get(key, lambda: self._flow.retapped(change))


def held_flow(circuit: Circuit, nodes: Ints) -> HeldFlow:
    """One with injections across at least these pairs of live nodes."""
    topology = circuit.terminal_node, circuit.suppliers, circuit.stamps.shunt_value == 0
    key = (bool(len(nodes)), *(x.tobytes() for x in topology))
    recent: Recent[_Analysis] = circuit.analyses.setdefault(HeldFlow, Recent())
    analysis = recent.get(key, lambda: _Analysis(circuit, nodes))
    if (analysis.pairs.find(nodes) < 0).any():
        recent.put(key, analysis := analysis.extended(circuit, nodes))
    return analysis.flow_for(circuit)
