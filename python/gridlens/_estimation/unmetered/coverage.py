"""How a table's readings bear on the injections, and which of those are scaled together."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from gridlens._arrays import Flags, Ints, spread
from gridlens._engine.problem import Problem
from gridlens._engine.tracking import Coverage, Ratings
from gridlens._estimation.unmetered.injections import Injections
from gridlens._estimation.unmetered.services import lowest_voltages
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part, Readings, Site
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import NEUTRAL


def ratings_for(problem: Problem, injections: Injections) -> Ratings:
    """The core's, for this problem's state of the switches."""
    circuit, readings, count = problem.circuit, problem.binding.readings, len(problem.table)
    at_nodes = _injections_at_nodes(circuit, injections)
    live: Flags = at_nodes.sum(axis=0) > 0
    node = np.zeros(injections.count, dtype=np.int64)
    at_node, at_injection = at_nodes.nonzero()
    node[at_injection[::-1]] = at_node[::-1]
    island = np.maximum(circuit.island[node], 0)
    phase_group = 3 * circuit.island + _feeding_phases(circuit)

    (row, _), item = spread(readings.sizes), readings.items
    on_load, on_node, flow_node = _places(circuit, readings, injections)
    nodes = _pairs(row[on_node], item[on_node], (count, circuit.node_count))
    lone = on_node & (readings.sizes == 1)[row]
    # The share of each injection's power that is in each reading.
    shares = _pairs(row[on_load], injections.of_load[item[on_load]], (count, injections.count))
    shares = csr_array(shares + nodes @ at_nodes)
    share_row, share_injection = shares.nonzero()
    plain = injections.is_load & ~injections.is_declared & live
    only_loads = (shares @ ~plain == 0) & (readings.part == Part.REAL)
    row_island = np.zeros(count, dtype=np.int64)
    row_island[share_row] = island[share_injection]
    served = injections.of_load >= 0
    coverage = Coverage(
        node_count=circuit.node_count,
        live=live,
        island=island,
        phase_group=np.maximum(phase_group[node], 0),
        part=readings.part,
        is_p_or_q=problem.table.each(Kind.is_p_or_q),
        to_kw=readings.scale * circuit.bases.kva,
        rated=np.where(only_loads, shares @ injections.rated[0], 0),
        row_island=row_island,
        limited=problem.table.limited,
        share_row=share_row,
        share_injection=share_injection,
        share_is_whole=((np.diff(shares.indptr) == 1) & (shares.sum(axis=1) > 0.99))[share_row],
        lone_row=row[lone],
        lone_node=item[lone],
        at_node=at_node,
        at_injection=at_injection,
        flow_row=row[flow_node != NO_NODE],
        flow_group=phase_group[flow_node[flow_node != NO_NODE]],
        services=np.column_stack([injections.of_load, circuit.load_nodes])[served],
        lowest_voltages=lowest_voltages(circuit)[served],
    )
    return Ratings(injections, coverage)


def _places(
    circuit: Circuit, readings: Readings, injections: Injections
) -> tuple[Flags, Flags, Ints]:
    """For each item of a reading: whether it is of a load, or of a node's loads, or else the node
    that it feeds from a source or through a branch."""
    (row, _), item = spread(readings.sizes), readings.items
    on_load = readings.flows_at(Site.LOAD)[row]
    on_source = on_load & np.isin(item, np.flatnonzero(injections.of_load < 0))
    on_node = readings.flows_at(Site.NODE)[row]
    supplied = circuit.load_nodes[circuit.load_live & (injections.of_load < 0), 0]
    at_supply = on_node & np.isin(item, supplied)
    flow_node = np.where(at_supply, item, NO_NODE)
    flow_node[on_source] = circuit.load_nodes[item[on_source], 0]
    on_terminal = readings.flows_at(Site.TERMINAL)[row]
    flow_node[on_terminal] = circuit.terminal_node[item[on_terminal]]
    return on_load & ~on_source, on_node & ~np.isin(row, row[at_supply]), flow_node


def _pairs(rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    at = rows.astype(np.int32), columns.astype(np.int32)
    return coo_array((np.ones(len(rows)), at), shape=shape).tocsr().sign()


def _injections_at_nodes(circuit: Circuit, injections: Injections) -> csr_array:
    """The share of each live injection at each phase conductor: 1 if wye, a half if delta."""
    live = circuit.load_live & (injections.of_load >= 0)
    phase = (circuit.load_nodes != NO_NODE) & (circuit.load_phases.conductors != NEUTRAL)
    load, side = np.nonzero(phase & live[:, None])
    fed = circuit.live[injections.declared]
    touches = _pairs(
        np.append(circuit.load_nodes[load, side], injections.declared[fed]),
        np.append(injections.of_load[load], np.flatnonzero(injections.is_declared)[fed]),
        (circuit.node_count, injections.count),
    )
    return csr_array(touches.multiply(1 / np.maximum(touches.sum(axis=0), 1)))


def conductor_graph(circuit: Circuit) -> csr_array:
    """Nodes and then series branches, with each branch joined to its nodes other than neutrals."""
    stamps, count = circuit.stamps, circuit.node_count
    node = circuit.terminal_node[stamps.entry_terminal]
    passable = (node != NO_NODE) & ~np.isin(node, np.flatnonzero(circuit.node_conductor == NEUTRAL))
    size = count + int(stamps.impedance_block_size.sum())
    return _pairs(node[passable], count + stamps.entry_branch[passable], (size, size))


def _feeding_phases(circuit: Circuit) -> Ints:
    """For each node, the phase from 0 that feeds it at the nearest three-phase bus.

    A split-phase secondary numbers its conductors 1 and 2 whichever phase it hangs from.
    """
    phase = circuit.node_conductor < NEUTRAL
    full = np.flatnonzero(phase & (np.bincount(circuit.node_bus, phase) == 3)[circuit.node_bus])
    if not len(full):
        return np.zeros(circuit.node_count, dtype=np.int64)
    nearest = dijkstra(conductor_graph(circuit), False, full, True, True, min_only=True)[2]
    nearest = nearest[: circuit.node_count]
    return np.where(nearest < 0, 0, circuit.node_conductor[np.maximum(nearest, 0)] - 1)
