"""A result as the state that stability is judged at."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridlens._analysis.stability.passive import Passive, real_form
from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._engine.flow_equations import VoltageControls
from gridlens._errors import InputError, shortlist
from gridlens._estimation.result import Result, fit_of
from gridlens._estimation.solved import require_whole

NO_VOLTAGE = 1e-6  # per unit; no power can be drawn across less
# How readily an undetermined power takes up a mismatch, relative to the largest rating.
_FREE, _LEAST_SHARE = 1e3, 1e-4
_DAMPING = 1e-9
_IMBALANCE = 0.01  # of the largest current that an injection draws


@dataclass(frozen=True)
class State:
    variables: Complexes  # of the passive matrix
    power: Complexes  # drawn by each injection


class Solved:
    """A result's network, its voltage controls and its state.

    Its injections are the live load phases of loads and generators, and then any that a reading
    declares at a bare node or that `what_if` added.
    """

    def __init__(self, result: Result) -> None:
        _require_whole(result)
        self.result, circuit, flows = result, fit_of(result).circuit, fit_of(result).flows
        self.passive = passive = Passive(circuit)
        self.controls = VoltageControls(circuit, circuit.load_nodes[passive.ideal_source, 0])
        start, finish = np.append(result.voltage, 0)[circuit.load_nodes].T
        drawing = circuit.load_live & (np.abs(start - finish) > NO_VOLTAGE)
        self.load_phases: Ints = np.flatnonzero(drawing & ~circuit.load_phases.is_source)
        held = fit_of(result).held_powers()
        further = held.further[held.further != 0]
        pairs = circuit.load_nodes[self.load_phases], held.pairs[held.further != 0]
        self.pairs: Ints = np.concatenate(pairs)
        self.incidence = passive.incidence(self.pairs)
        names = circuit.element_names[circuit.load_phases.element[self.load_phases]]
        is_load = [name.lower().startswith("load.") for name in names]
        self.is_load: Flags = np.append(np.array(is_load, bool), ~(further.real < 0))
        self.holding: Ints = np.searchsorted(self.load_phases, self.controls.load_phases)

        variables = np.zeros(passive.size, dtype=complex)
        variables[: len(passive.nodes)] = flows.node_voltages()[passive.nodes]
        power = np.append(flows.load_powers()[self.load_phases], further)
        self._rated: Complexes = np.pad(
            circuit.load_phases.power[self.load_phases], (0, len(further))
        )
        guess = State(variables, self._guessed(power))
        self.state = Balancer(self, guess, np.isnan(power.view(float))).balanced(variables)

    def _guessed(self, power: Complexes) -> Complexes:
        """Starts each undetermined power at its rating, scaled for a load like the known loads."""
        known = self.is_load & ~np.isnan(power.real)
        rated = self._rated.real[known].sum()
        level = power.real[known].sum() / rated if rated > 0 else 1.0
        guess = self._rated * np.where(self.is_load, level, 1.0)
        parts = power.view(float)
        return np.where(np.isnan(parts), guess.view(float), parts).view(complex)

    def shares(self) -> Floats:
        """Each injection's shares of a P and Q mismatch: by rating, but a control's Q is free."""
        size = np.stack([np.abs(self._rated.real), np.abs(self._rated)], axis=1)
        shares = np.maximum(size / (size.max(initial=0) or 1), _LEAST_SHARE)
        shares[self.holding, 1] = _FREE
        return np.ravel(shares)

    def drawn(self, state: State) -> Complexes:
        """The current of each injection."""
        return np.asarray(np.conj(state.power / (self.incidence @ state.variables)))

    def mismatch(self, state: State) -> Complexes:
        """Each node's current balance, then the voltage of each branch with a current variable."""
        drawn = self.drawn(state) @ self.incidence
        return np.asarray(self.passive.matrix @ state.variables + drawn)

    def warnings(self) -> list[str]:
        """The result's own warnings, and one if its voltages and powers are not of one state."""
        found, passive = list(self.result.warnings), self.passive
        left = np.abs(self.mismatch(self.state)[: len(passive.nodes)])
        largest = np.abs(self.drawn(self.state)).max(initial=0)
        if nodes := passive.nodes[left > _IMBALANCE * largest + 1e-6].tolist():
            found.append(
                f"the currents do not balance at bus {shortlist(passive.circuit.buses_of(nodes))}, "
                "so the state is only roughly a solution of this network."
            )
        return found


class Balancer:
    """Finds the branch-current variables and undetermined powers that go with given voltages.

    Where that leaves a choice, as between a load and a generator under one meter, it stays as near
    to `near` as it can. `undetermined` marks each injection's P and Q in turn.
    """

    def __init__(self, solved: Solved, near: State, undetermined: Flags) -> None:
        self._solved, self._near = solved, near
        self._count = count = len(solved.passive.nodes)
        self._across = solved.incidence @ near.variables
        # An injection's current is conj(S / u), so the unknowns are its P and minus its Q.
        by_power = solved.incidence.T @ sparse.diags_array(1 / np.conj(self._across))
        columns = sparse.hstack([solved.passive.matrix[:, count:], by_power], format="csr")[:count]
        self._currents = currents = solved.passive.size - count
        shares = np.append(np.full(2 * currents, _FREE), solved.shares() * undetermined)
        self._moving = np.flatnonzero(shares)
        self._scale = np.sqrt(shares[self._moving])
        self._columns = real_form(columns)[:, self._moving] @ sparse.diags_array(self._scale)
        damping = _DAMPING * sparse.eye_array(len(self._moving))
        self._factors = splu((self._columns.T @ self._columns + damping).tocsc())

    def balanced(self, voltages: Complexes) -> State:
        """`voltages` start with those of the live nodes."""
        solved, count = self._solved, self._count
        variables = np.append(voltages[:count], self._near.variables[count:])
        turn = solved.incidence @ variables / self._across
        power = self._near.power * turn  # at the same currents
        for _ in range(3):  # each pass takes out what the damping left
            left = solved.mismatch(State(variables, power))[:count].view(float)
            change = np.zeros(self._currents + len(power), dtype=complex)
            step = self._factors.solve(left @ self._columns)
            change.view(float)[self._moving] = self._scale * step
            variables[count:] -= change[: self._currents]
            power -= np.conj(change[self._currents :]) * turn
        return State(variables, power)


def _require_whole(result: Result) -> None:
    if not isinstance(result, Result):
        kind = type(result).__name__
        raise InputError(f"expected a Result, such as estimate or power_flow returns, not {kind}")
    require_whole(fit_of(result), result.voltage, "stability")
