"""A solved state as what a power flow from it holds: powers, positions and voltages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints
from gridlens._engine.held_flow import HeldFlow, held_flow
from gridlens._estimation.control.actions import Actions, is_live
from gridlens._estimation.solved import Fit, require_whole
from gridlens._network.circuit import Circuit

_AT_LIMIT = 1e-7  # in per unit, of a generator's Q and of its voltage


@dataclass(frozen=True)
class Case:
    """A power flow to solve, with the reading that each item of some Actions moves, or -1."""

    circuit: Circuit
    flow: HeldFlow
    values: Floats
    start: Complexes
    reading: Ints
    amount: Floats  # by which a unit of the row's value moves it


@dataclass(frozen=True)
class Undetermined:
    """The places of the P and Q that a state leaves open, in its powers as pairs of floats."""

    nodes: Ints
    terminals: Ints
    loads: Ints


class OperatingPoint:
    """Arrays have an item for each of the circuit's load phases."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.circuit = fit, (circuit := fit.circuit)
        solved = fit.flows.node_voltages()[: circuit.node_count].copy()
        self.held = held = fit.held_powers()
        solved[held.pairs[np.isnan(held.further), 0]] = np.nan  # as subsystems may leave them
        require_whole(fit, solved, "a power flow from it")
        self._voltage = np.full(circuit.node_count + 1, complex(np.nan))  # and last ground's
        self._voltage[: len(solved)] = np.where(circuit.live[: len(solved)], solved, np.nan)
        self._voltage[-1] = 0

        self._flow = held_flow(circuit, held.pairs[is_live(circuit, held.pairs)])
        equations, controls = self._flow.equations, self._flow.equations.controls
        self.power = np.where(circuit.load_live, held.loads, circuit.load_phases.power)
        start, finish = self._voltage[circuit.load_nodes].T
        across = np.where(circuit.load_live, start - finish, 0)
        self._behind = equations.voltages_behind(across, self.power)
        reactive = controls.shares.totals(self.power.imag[controls.load_phases])
        at_limit = np.abs(reactive - [controls.lowest, controls.highest]).min(axis=0) < _AT_LIMIT
        at_limit &= np.abs(np.abs(across[controls.first_phase]) - controls.target) > _AT_LIMIT
        self._at_limit = np.zeros(len(across), dtype=bool)
        self._at_limit[controls.load_phases] = at_limit[controls.group]

    def case(self, circuit: Circuit, actions: Actions) -> Case:
        """This state's powers and voltages in `circuit`, which may have other settings."""
        held, flow, added = self.held, self._flow, is_live(circuit, actions.pairs)
        at = flow.pairs.find(actions.pairs)
        if circuit is self.circuit and (at[added] >= 0).all():
            values, start = self._unchanged
        else:
            pairs = np.vstack([held.pairs[is_live(circuit, held.pairs)], actions.pairs[added]])
            flow = held_flow(circuit, pairs)
            values, start = self._values(circuit, flow), self._start(circuit, flow)
            at = flow.pairs.find(actions.pairs)
        at = np.append(actions.load_phases, at)
        live = np.append(circuit.load_live[actions.load_phases], added)
        reading = np.where(live, flow.equations.rows[actions.part[actions.row], at], -1)
        _refuse_what_follows(actions, live, reading, values)
        return Case(circuit, flow, values, start, reading, self._amounts(actions, live))

    @cached_property
    def undetermined(self) -> Undetermined | None:
        flows, circuit = self.fit.flows, self.circuit

        def places(powers: Complexes, count: int) -> Ints:
            return np.flatnonzero(np.isnan(powers[:count].view(float)))

        nodes = places(flows.node_powers(), circuit.conductor_count)
        loads = places(flows.load_powers(), len(circuit.load_nodes))
        # A flow is undetermined only between nodes whose powers are.
        count = len(circuit.terminal_node)
        terminals = places(flows.terminal_powers(), count) if len(nodes) else nodes
        return Undetermined(nodes, terminals, loads) if len(nodes) or len(loads) else None

    @cached_property
    def _unchanged(self) -> tuple[Floats, Complexes]:
        return self._values(self.circuit, self._flow), self._start(self.circuit, self._flow)

    def _values(self, circuit: Circuit, flow: HeldFlow) -> Floats:
        """Whatever is live in `circuit` and was not here has its rating or its set point."""
        held, equations, controls = self.held, flow.equations, flow.equations.controls
        power = np.append(self.power, np.zeros(len(flow.pairs.nodes), complex))
        further = is_live(circuit, held.pairs)
        power[flow.pairs.find(held.pairs[further])] = held.further[further]
        own = controls.load_phases
        reactive = controls.shares.totals(self.power.imag[own])
        pinned = np.where(controls.shares.totals(~self._at_limit[own]) == 0, reactive, np.nan)
        seen = np.zeros(len(pinned))
        np.maximum.at(seen, controls.group, np.abs(self._behind[own]))
        emf = self._behind[equations.sources]
        emf = np.where(emf != 0, emf, circuit.load_phases.supply_voltage(equations.sources))
        return equations.values(power, pinned, np.where(seen > 0, seen, controls.target), emf)

    def _amounts(self, actions: Actions, live: Flags) -> Floats:
        """A power is shared equally among its row's live phases, and each takes a voltage whole."""
        row = actions.row
        phases = np.maximum(np.bincount(row, live)[row], 1)
        nominal = self.circuit.load_phases.nominal_voltage[actions.load_phases]
        nominal = np.append(nominal, np.ones(len(actions.pairs)))
        return np.where(actions.is_voltage[row], nominal, actions.unit[row] / phases)

    def _start(self, circuit: Circuit, flow: HeldFlow) -> Complexes:
        """An open terminal starts from the voltage that it had, whether it was open or not."""
        count = circuit.conductor_count
        start = np.full(len(flow.equations.arrays.island), complex(np.nan))
        start[:count] = self._voltage[:count]
        loose = np.flatnonzero(circuit.terminal_node >= count)
        start[circuit.terminal_node[loose]] = self._voltage[self.circuit.terminal_node[loose]]
        emf = self._behind[flow.equations.sources]
        start[flow.equations.source_nodes] = np.where(emf != 0, emf, np.nan)
        return start


def _refuse_what_follows(actions: Actions, live: Flags, reading: Ints, values: Floats) -> None:
    is_power = actions.is_power[actions.row]
    follows = live & is_power & (reading < 0)
    actions.refuse(follows, "kind", "{} stands in for a source, and supplies what is drawn")
    follows = live & is_power & np.isnan(values[reading])
    actions.refuse(follows, "kind", "{} holds a voltage, so its Q follows; change its vm_pu")
    overruled = live & ~is_power & (reading < 0)
    actions.refuse(overruled, "kind", "a source holds the voltage at {}; change that")
