"""Which injections a snapshot's readings cover, and which of the others are scaled together."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra

from gridlens._arrays import Flags, Floats, Ints, spread
from gridlens._engine.problem import Problem
from gridlens._estimation.unmetered.injections import Injections
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Part, Site
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import NEUTRAL


@dataclass(frozen=True)
class Numbers:
    """An item for each row of the analysed table, in its units. NaN is none."""

    values: Floats
    lower: Floats
    upper: Floats


@dataclass(frozen=True)
class Gaps:
    """By P and Q, and by injection."""

    metered: Flags  # by a reading, or by the table's own limits
    unmetered: Flags  # live, and not metered
    headed: Flags  # in a group whose flow some meter reads
    group: Ints  # the powers whose total the readings give: a phase of an island, or one meter's
    pool: Ints  # the same, with an island's phases together


class Coverage:
    """How a problem's readings bear on the injections, in one state of the switches."""

    def __init__(self, problem: Problem, injections: Injections) -> None:
        circuit, readings, count = problem.circuit, problem.binding.readings, len(problem.table)
        self._is_p_or_q = problem.table.each(Kind.is_p_or_q)
        self._part = readings.part
        self._to_kw = readings.scale * circuit.bases.kva
        self._at_nodes = at_nodes = _injections_at_nodes(circuit, injections)
        self._live: Flags = at_nodes.sum(axis=0) > 0
        node = np.zeros(injections.count, dtype=np.int64)
        where, injection = at_nodes.nonzero()
        node[injection[::-1]] = where[::-1]
        self.island: Ints = np.maximum(circuit.island[node], 0)
        phase_group = 3 * circuit.island + _feeding_phases(circuit)
        self._phase_group = np.maximum(phase_group[node], 0)

        sizes = readings.sizes
        row, _ = spread(sizes)
        item = readings.items
        on_load = readings.flows_at(Site.LOAD)[row]
        on_source = on_load & np.isin(item, np.flatnonzero(injections.of_load < 0))
        on_load &= ~on_source
        on_node = readings.flows_at(Site.NODE)[row]
        supplied = circuit.load_nodes[circuit.load_live & (injections.of_load < 0), 0]
        at_supply = on_node & np.isin(item, supplied)
        on_node &= ~np.isin(row, row[at_supply])
        flow_node = np.where(at_supply, item, NO_NODE)
        flow_node[on_source] = circuit.load_nodes[item[on_source], 0]
        on_terminal = readings.flows_at(Site.TERMINAL)[row]
        flow_node[on_terminal] = circuit.terminal_node[item[on_terminal]]
        self._flow_row = row[flow_node != NO_NODE]
        self._flow_group = phase_group[flow_node[flow_node != NO_NODE]]
        nodes = _pairs(row[on_node], item[on_node], (count, circuit.node_count))
        self._lone_nodes = csr_array(nodes.multiply((sizes == 1)[:, None]).T)
        # The share of each injection's power that is in each reading.
        shares = _pairs(row[on_load], injections.of_load[item[on_load]], (count, injections.count))
        shares = csr_array(shares + nodes @ at_nodes)
        self._row, self._injection = shares.nonzero()
        self._alone = ((np.diff(shares.indptr) == 1) & (shares.sum(axis=1) > 0.99))[self._row]

        plain = injections.is_load & ~injections.is_declared & self._live
        only_loads = (shares @ ~plain == 0) & (self._part == Part.REAL)
        self._rated = np.where(only_loads, shares @ injections.rated[0], 0)
        self._row_island = np.zeros(count, dtype=np.int64)
        self._row_island[self._row] = self.island[self._injection]
        self._last: tuple[bytes, Gaps] | None = None

    def gaps(self, numbers: Numbers) -> Gaps:
        known = ~(np.isnan(numbers.values) & np.isnan(numbers.upper - numbers.lower))
        if self._last is None or self._last[0] != known.tobytes():
            self._last = known.tobytes(), self._find_gaps(known)
        return self._last[1]

    def _find_gaps(self, known: Flags) -> Gaps:
        real, imaginary, magnitude, angle = (
            self._covers(known & (self._part == part))
            for part in (Part.REAL, Part.IMAGINARY, Part.MAGNITUDE, Part.ANGLE)
        )
        metered = np.array([real, imaginary]) | (magnitude & angle)
        is_factor = self._part == Part.POWER_FACTOR
        metered |= self._covers(known & is_factor) & np.array([magnitude, real | magnitude])
        group = np.array([self._phase_group] * 2)
        # A total's power factor gives its Q from a P, and both from a magnitude.
        of_total = (known & is_factor)[self._row] & ~self._alone
        sizes = (Part.MAGNITUDE, Part.MEAN_MAGNITUDE)
        for half, parts in enumerate((sizes, (*sizes, Part.REAL))):
            sized = self._injection[(known & np.isin(self._part, parts))[self._row]]
            given = of_total & np.isin(self._injection, sized)
            group[half, self._injection[given]] = -1 - self._row[given]
        summed = (known & self._is_p_or_q)[self._row] & ~self._alone
        row = self._row[summed]
        group[self._part[row], self._injection[summed]] = -1 - row
        headed = (group < 0) | np.isin(
            group, self._flow_group[(known & ~is_factor)[self._flow_row]]
        )
        pool = np.where(group < 0, group, self.island)
        return Gaps(
            metered & self._live, ~metered & self._live, headed, _numbered(group), _numbered(pool)
        )

    def _covers(self, rows: Flags) -> Flags:
        """The injections that these readings give alone, or give at each of their nodes."""
        covered: Flags = (self._lone_nodes @ rows > 0) @ self._at_nodes > 0.99
        covered[self._injection[self._alone & rows[self._row]]] = True
        return covered

    def metered_level(self, numbers: Numbers) -> Floats:
        """By injection: what its island's metered loads draw over their rating, or NaN."""
        drawn = numbers.values * self._to_kw
        rows = (self._rated > 0) & ~np.isnan(drawn)
        island, count = self._row_island[rows], self.island.max(initial=0) + 1
        total, rated = (np.bincount(island, x[rows], count) for x in (drawn, self._rated))
        return np.asarray(total / np.where(rated > 0, rated, np.nan))[self.island]

    def given_limits(self, numbers: Numbers) -> tuple[Floats, Floats]:
        """The table's own limits on single injections, NaN where it has none."""
        lower, upper = np.full((2, 2, len(self.island)), np.nan)
        limited = ~(np.isnan(numbers.lower) & np.isnan(numbers.upper))[self._row] & self._alone
        row = self._row[limited]
        at = self._part[row], self._injection[limited]
        np.fmax.at(lower, at, numbers.lower[row] * self._to_kw[row])
        np.fmin.at(upper, at, numbers.upper[row] * self._to_kw[row])
        return lower, upper


def _numbered(labels: Ints) -> Ints:
    """Numbers from 0 for these labels, with P's apart from Q's."""
    return np.unique(2 * labels + [[0], [1]], return_inverse=True)[1].reshape(labels.shape)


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
