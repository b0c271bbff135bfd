"""A power flow, as an estimate with as many exact measurements as unknowns.

Each load phase's P and Q is a reading. A source is a voltage reading behind its impedance, and
a generator that holds its voltage trades its Q reading for a voltage reading.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gridlens._arrays import Complexes, Floats, Ints, offsets, spread
from gridlens._core import Solution, Status
from gridlens._engine.core_input import CoreCircuit
from gridlens._engine.reactive_shares import ReactiveShares
from gridlens._engine.sources import source_impedances
from gridlens._errors import InputError
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.primitives import is_symmetric, symmetric_branches
from gridlens._network.stamps import flatten


class VoltageControls:
    """The generator phases that hold a voltage. Those on the same two nodes form a group."""

    def __init__(self, circuit: Circuit, source_nodes: Ints) -> None:
        """`source_nodes` are held by a source with no impedance, which overrules a generator."""
        loads, holders = circuit.load_phases, circuit.model.voltage_holders()
        set_points = np.full(len(circuit.model.elements), np.nan)
        set_points[circuit.bases.elements(holders)] = [holder.vm_set_pu for holder in holders]
        vm = set_points[loads.element]
        at_source = np.isin(circuit.load_nodes[:, 0], source_nodes)
        self.load_phases = np.flatnonzero(~np.isnan(vm) & circuit.load_live & ~at_source)
        pairs = np.sort(circuit.load_nodes[self.load_phases], axis=1)
        _, first, self.group = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        self.first_phase: Ints = self.load_phases[first]
        self.nodes: Ints = pairs[first, ::-1]
        self.target: Floats = (vm * loads.nominal_voltage)[self.first_phase]
        self.shares = shares = ReactiveShares(circuit, holders, self.load_phases, self.group)
        self.lowest, self.highest = shares.totals(shares.lowest), shares.totals(shares.highest)


class FlowEquations:
    """The core's circuit and readings. No tap changes the readings."""

    def __init__(self, circuit: Circuit, arrays: CoreCircuit) -> None:
        """`arrays` have voltage laws, and any live load phases after the circuit's own."""
        self.arrays = self._behind_impedances(circuit, arrays)
        further = np.ones(len(arrays.load_from) - len(circuit.load_live), dtype=bool)
        self.drawing = np.flatnonzero(np.append(circuit.load_live & ~circuit.live_sources, further))
        self.sources = np.flatnonzero(circuit.live_sources)
        self.source_nodes: Ints = self.arrays.load_from[self.sources]
        self.controls = VoltageControls(circuit, self.source_nodes)
        blocks = [
            (Quantity.LOAD_POWER, Part.REAL, self.drawing[:, None]),
            (Quantity.LOAD_POWER, Part.IMAGINARY, self.drawing[:, None]),
            (Quantity.VOLTAGE, Part.MAGNITUDE, self.controls.nodes),
            (Quantity.VOLTAGE, Part.MAGNITUDE, self.source_nodes[:, None]),
            (Quantity.VOLTAGE, Part.ANGLE, self.source_nodes[:, None]),
        ]
        sizes = [len(items) for _, _, items in blocks]
        self.readings = Readings(
            quantity=np.repeat([quantity for quantity, _, _ in blocks], sizes),
            part=np.repeat([part for _, part, _ in blocks], sizes),
            item_start=offsets(np.concatenate([(items != NO_NODE).sum(1) for *_, items in blocks])),
            items=np.concatenate([items[items != NO_NODE] for _, _, items in blocks]),
            scale=np.ones(sum(sizes)),
            offset=np.zeros(sum(sizes)),
            sigma=np.zeros(sum(sizes)),
        )

    def values(self, power: Complexes, pinned: Floats, target: Floats, emf: Complexes) -> Floats:
        """The readings' values, from each load phase's power and the voltage of each of `sources`.

        `pinned` is the Q of each group of controls at a limit. The others have NaN there, and hold
        their `target`.
        """
        reactive = power.imag.copy()
        reactive[self.controls.load_phases] = 0
        reactive[self.controls.first_phase] = pinned
        values = [power.real[self.drawing], reactive[self.drawing]]
        values += [np.where(np.isnan(pinned), target, np.nan), np.abs(emf), np.angle(emf)]
        return np.concatenate(values)

    @cached_property
    def rows(self) -> Ints:
        """The reading of each load phase's P, of its Q and of its voltage, in three rows, or -1.

        A group of controls has one Q and one voltage.
        """
        controls, count = self.controls, len(self.drawing)
        rows = np.full((3, len(self.arrays.load_from)), -1)
        rows[:2, self.drawing] = np.arange(2 * count).reshape(2, count)
        rows[1, controls.load_phases] = rows[1, controls.first_phase[controls.group]]
        rows[2, controls.load_phases] = 2 * count + controls.group
        rows[2, self.sources] = 2 * count + len(controls.nodes) + np.arange(len(self.sources))
        return rows

    def voltages_behind(self, across: Complexes, power: Complexes) -> Complexes:
        """The voltage across each load phase, with a source's taken behind its impedance."""
        behind, first = across.copy(), 0
        for z in self._impedances:
            own = self._inner_loads[first : first + len(z)]
            drawn = np.divide(power[own], across[own], out=0 * power[own], where=across[own] != 0)
            behind[own] -= z @ drawn.conj()
            first += len(z)
        return behind

    def powers(self, solution: Solution) -> tuple[Complexes, Complexes]:
        """Of each load phase and at each node, with a source's as at its bus."""
        loads, nodes, controls = solution.load_powers(), solution.node_powers(), self.controls
        loads.imag[controls.load_phases] = controls.shares.divide(loads.imag[controls.first_phase])
        if len(self._inner_loads):
            loads[self._inner_loads] = solution.terminal_powers()[self._outer_terminals]
            np.add.at(nodes, self._outer_nodes, loads[self._inner_loads])
        return loads, nodes

    def _behind_impedances(self, circuit: Circuit, arrays: CoreCircuit) -> CoreCircuit:
        """Moves each source that has an impedance to new nodes, joined to its bus by a new line."""
        sources = [s for s in circuit.model.all_of(el.Source) if s.in_service and any(s.z_ohm)]
        behind = np.isin(circuit.load_phases.element, circuit.bases.elements(sources))
        self._inner_loads = loads = np.flatnonzero(behind)
        self._impedances = source_impedances(circuit, sources)
        for source, z in zip(sources, self._impedances, strict=True):
            _require_usable(source, z)
        sizes, impedance, phase, turn = _source_branches(self._impedances)
        count, outer = len(loads), arrays.load_from[loads]
        self._outer_nodes = outer
        inner = circuit.node_count + np.arange(count)
        load_from = arrays.load_from.copy()
        load_from[loads] = inner
        side, branch = spread([len(phase)] * 2)
        terminals = len(arrays.terminal_node) + np.arange(2 * count)
        self._outer_terminals = terminals[:count]
        return replace(
            arrays,
            island=np.append(arrays.island, arrays.island[outer]),
            terminal_node=np.concatenate([arrays.terminal_node, outer, inner]),
            impedance_block_size=np.append(arrays.impedance_block_size, sizes),
            impedance=np.append(arrays.impedance, impedance),
            entry_branch=np.append(arrays.entry_branch, arrays.impedance_block_size.sum() + branch),
            entry_terminal=np.append(
                arrays.entry_terminal, terminals[side * count + phase[branch]]
            ),
            entry_weight=np.append(arrays.entry_weight, (1 - 2 * side) * turn[branch]),
            entry_polarity=np.append(arrays.entry_polarity, 1 - 2 * side),
            load_from=load_from,
            reference_node=load_from[circuit.reference_loads],
        )


class SolvedFlow:
    """Its flows mean nothing unless it has `converged`."""

    def __init__(self, solution: Solution, equations: FlowEquations) -> None:
        self.solution, self._equations = solution, equations

    @property
    def converged(self) -> bool:
        return self.solution.status == Status.converged

    @cached_property
    def _powers(self) -> tuple[Complexes, Complexes]:
        return self._equations.powers(self.solution)

    def node_voltages(self) -> Complexes:
        return self.solution.node_voltages()

    def node_powers(self) -> Complexes:
        return self._powers[1]

    def terminal_currents(self) -> Complexes:
        return self.solution.terminal_currents()

    def terminal_powers(self) -> Complexes:
        return self.solution.terminal_powers()

    def load_powers(self) -> Complexes:
        return self._powers[0]


def _require_usable(source: el.Source, z: Complexes) -> None:
    if not np.isfinite(z).all():
        raise InputError(f"{source.name}: its impedance or admittance is not finite")
    if not is_symmetric(z) and np.linalg.matrix_rank(z) < len(z):
        raise InputError(f"{source.name}: an unsymmetric impedance matrix needs an inverse")


def _source_branches(impedances: list[Complexes]) -> tuple[Ints, Complexes, Ints, Complexes]:
    """The impedance blocks' sizes and matrices, and each branch's source phase and weight."""
    blocks, phases, weights, first = [], [], [], 0
    for z in impedances:
        count = len(z)
        block, turns = symmetric_branches(z)
        blocks.append(block)
        phases.append(np.tile(first + np.arange(count), len(turns)))
        weights.append(np.repeat(turns, count))
        first += count
    sizes = np.array(list(map(len, blocks)), dtype=np.int64)
    impedance = flatten((block.flat for block in blocks), complex)
    return sizes, impedance, flatten(phases, np.int64), flatten(weights, complex)
