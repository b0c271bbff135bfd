"""A power flow, as an estimate with as many exact measurements as unknowns.

Each load phase's P and Q is a reading. A source is a voltage reading behind its impedance, and
a generator that holds its voltage trades its Q reading for a voltage reading.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridlens._arrays import Complexes, Flags, Floats, Ints, offsets, spread
from gridlens._core import Solution, Start, Status
from gridlens._engine.core_input import CoreCircuit, core_circuit, make_core
from gridlens._engine.options import least_squares_settings
from gridlens._engine.reactive_shares import ReactiveShares
from gridlens._errors import InputError
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.primitives import is_symmetric, symmetric_branches
from gridlens._network.stamps import flatten


@dataclass(frozen=True)
class SolvedFlow:
    solution: Solution
    loads: Complexes
    nodes: Complexes

    def node_voltages(self) -> Complexes:
        return self.solution.node_voltages()

    def node_powers(self) -> Complexes:
        return self.nodes

    def terminal_currents(self) -> Complexes:
        return self.solution.terminal_currents()

    def terminal_powers(self) -> Complexes:
        return self.solution.terminal_powers()

    def load_powers(self) -> Complexes:
        return self.loads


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


class FlowProblem:
    """The first solve starts from the network's stored voltages, and each other from the last."""

    def __init__(self, circuit: Circuit, tolerance: float, max_iterations: int) -> None:
        self._settings = least_squares_settings(tolerance, max_iterations, "given")
        self._settings.assume_observable = True
        self.circuit = circuit
        loads = circuit.load_phases
        arrays = self._behind_impedances(core_circuit(circuit, np.empty(0, np.int64)))
        arrays = replace(
            arrays, load_law=loads.law, load_rated_voltage=loads.rated_voltage, laws=loads.laws
        )

        self._drawing = np.flatnonzero(circuit.load_live & ~circuit.live_sources)
        self._sources = np.flatnonzero(circuit.live_sources)
        source_nodes = arrays.load_from[self._sources]
        self.controls = controls = VoltageControls(circuit, source_nodes)
        blocks = [
            (Quantity.LOAD_POWER, Part.REAL, self._drawing[:, None]),
            (Quantity.LOAD_POWER, Part.IMAGINARY, self._drawing[:, None]),
            (Quantity.VOLTAGE, Part.MAGNITUDE, controls.nodes),
            (Quantity.VOLTAGE, Part.MAGNITUDE, source_nodes[:, None]),
            (Quantity.VOLTAGE, Part.ANGLE, source_nodes[:, None]),
        ]
        sizes = [len(items) for _, _, items in blocks]
        readings = Readings(
            quantity=np.repeat([quantity for quantity, _, _ in blocks], sizes),
            part=np.repeat([part for _, part, _ in blocks], sizes),
            item_start=offsets(np.concatenate([(items != NO_NODE).sum(1) for *_, items in blocks])),
            items=np.concatenate([items[items != NO_NODE] for _, _, items in blocks]),
            scale=np.ones(sum(sizes)),
            offset=np.zeros(sum(sizes)),
            sigma=np.zeros(sum(sizes)),
        )
        self._core = make_core(arrays, readings)
        stored = _stored_voltages(circuit)  # the nodes that have none start from no load
        self._core.set_start(np.append(stored, np.full(len(arrays.island) - len(stored), np.nan)))

    def _behind_impedances(self, arrays: CoreCircuit) -> CoreCircuit:
        """Moves each source that has an impedance to new nodes, joined to its bus by a new line."""
        circuit = self.circuit
        sources = [s for s in circuit.model.all_of(el.Source) if s.in_service and any(s.z_ohm)]
        behind = np.isin(circuit.load_phases.element, circuit.bases.elements(sources))
        self._inner_loads = loads = np.flatnonzero(behind)
        sizes, impedance, phase, turn = _source_branches(circuit, sources)
        count, outer = len(loads), arrays.load_from[loads]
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

    def solve(self, pinned: Floats, power: Complexes) -> SolvedFlow:
        """Solve with each load phase rated at `power`. The solution's status says if it failed.

        `pinned` is the Q of each group of controls at a limit, and NaN for the others.
        """
        circuit, controls = self.circuit, self.controls
        emf = circuit.load_phases.supply_voltage(self._sources)
        reactive = power.imag.copy()
        reactive[controls.load_phases] = 0
        reactive[controls.first_phase] = pinned
        held: Flags = np.isnan(pinned)
        values = [power.real[self._drawing], reactive[self._drawing]]
        values += [np.where(held, controls.target, np.nan), np.abs(emf), np.angle(emf)]
        solution = self._core.solve(np.concatenate(values), None, self._settings)
        if solution.status != Status.converged:
            return SolvedFlow(solution, np.empty(0, complex), np.empty(0, complex))
        self._settings.start = Start.previous

        loads, nodes = solution.load_powers(), solution.node_powers()
        loads.imag[controls.load_phases] = controls.shares.divide(loads.imag[controls.first_phase])
        loads[self._inner_loads] = solution.terminal_powers()[self._outer_terminals]
        np.add.at(nodes, circuit.load_nodes[self._inner_loads, 0], loads[self._inner_loads])
        return SolvedFlow(solution, loads, nodes)


def _source_branches(
    circuit: Circuit, sources: list[el.Source]
) -> tuple[Ints, Complexes, Ints, Complexes]:
    """The impedance blocks' sizes and matrices, and each branch's source phase and weight."""
    blocks, phases, weights, first = [], [], [], 0
    ohms = circuit.bases.ohm[circuit.bases.buses(source.bus for source in sources)]
    for source, ohm in zip(sources, ohms, strict=True):
        count = len(source.nodes)
        z = np.reshape(source.z_ohm, (count, count)) / ohm + 0j
        if not np.isfinite(z).all():
            raise InputError(f"{source.name}: its impedance or admittance is not finite")
        if not is_symmetric(z) and np.linalg.matrix_rank(z) < count:
            raise InputError(f"{source.name}: an unsymmetric impedance matrix needs an inverse")
        block, turns = symmetric_branches(z)
        blocks.append(block)
        phases.append(np.tile(first + np.arange(count), len(turns)))
        weights.append(np.repeat(turns, count))
        first += count
    sizes = np.array(list(map(len, blocks)), dtype=np.int64)
    impedance = flatten((block.flat for block in blocks), complex)
    return sizes, impedance, flatten(phases, np.int64), flatten(weights, complex)


def _stored_voltages(circuit: Circuit) -> Complexes:
    if not circuit.model.balanced:
        return np.empty(0, complex)
    stored = [(bus.vm_start_pu, bus.va_start_deg) for bus in circuit.model.buses.values()]
    magnitude, angle = np.array(stored, dtype=float).reshape(-1, 2).T
    usable = (magnitude > 0).all() and np.isfinite(angle).all() and (angle != angle[:1]).any()
    return magnitude * np.exp(1j * np.deg2rad(angle)) if usable else np.empty(0, complex)
