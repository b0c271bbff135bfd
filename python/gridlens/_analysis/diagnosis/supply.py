"""Readings that contradict the supply outright, which needs no estimate to see.

A wrong status that kills or feeds a section is no small error: multipliers say little about it, and
the estimate may fail. Evidence here is a sum of squared residuals in sigmas, like an objective.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gridlens._analysis.diagnosis.hypotheses import Evidence
from gridlens._arrays import Flags, Floats, Ints, components
from gridlens._engine.problem import Problem
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Quantity, Site
from gridlens._network.breakers import Breakers, Contact
from gridlens._network.circuit import NO_NODE
from gridlens._network.phases import NEUTRAL

_DEAD = 0.2  # per unit: a voltmeter that reads less says that its conductor is dead
_MOST_REGIONS = 30
_FORECAST = 0.03  # a power whose sigma is over this share of it is not from a meter
_FINEST = 1e-6  # per unit: the sigma that stands in for an exact reading's


def dead_voltmeters(problem: Problem, values: Floats) -> Flags:
    """The rows that read next to no voltage on a phase that is taken to be live."""
    circuit, readings = problem.circuit, problem.binding.readings
    dead = problem.table.each(Kind.is_voltmeter)
    dead &= (readings.sizes > 0) & (values * readings.scale < _DEAD)
    nodes = readings.items[readings.item_start[:-1][dead]]
    dead[dead] = circuit.live[nodes] & (circuit.node_conductor[nodes] < NEUTRAL)
    return np.asarray(dead)


def void_forecasts(reported: Problem, corrected: Problem) -> Flags:
    """The forecasts of loads that a correction cuts off. They assumed a supply, and are void."""
    table, readings = corrected.table, corrected.binding.readings
    lost = reported.circuit.load_live & ~corrected.circuit.load_live
    coarse = table.each(Kind.is_power) & (table.sigma > _FORECAST * np.abs(table.value))
    rows = np.flatnonzero(coarse & (table.sigma < np.abs(table.value) / 3))
    rows = rows[np.isin(readings.quantity[rows], (Quantity.LOAD_POWER, Quantity.NODE_POWER))]
    rows = rows[readings.sizes[rows] > 0]
    item = readings.items[readings.item_start[rows]]
    void = np.zeros(len(table), dtype=bool)
    void[rows] = np.where(
        readings.quantity[rows] == Quantity.LOAD_POWER,
        np.isin(item, np.flatnonzero(lost)),
        np.isin(item, corrected.circuit.load_nodes[lost]),
    )
    return void


class Supply:
    """Tests statuses against readings. A *zone* is the nodes joined with every breaker open."""

    def __init__(self, evidence: Evidence, breakers: Breakers) -> None:
        problem, snapshot = evidence.problem, evidence.snapshot
        circuit, readings = problem.circuit, problem.binding.readings
        self._breakers, self._contact = breakers, problem.contact
        self._live = np.append(circuit.live[: circuit.conductor_count], True)  # the last is ground
        self._sides = circuit.terminal_bus_node[breakers.terminals]

        sigmas = problem.table.sigma if snapshot.sigmas is None else snapshot.sigmas
        usable = np.isfinite(snapshot.values + sigmas) & ~problem.table.each(Kind.is_direction)
        rows = np.flatnonzero(usable & (readings.sizes > 0))
        item = readings.items[readings.item_start[rows]]
        at_terminal = readings.flows_at(Site.TERMINAL)[rows]
        at_load = readings.flows_at(Site.LOAD)[rows]
        self._terminal = np.where(at_terminal, item, -1)
        self._node = node = item.copy()
        node[at_terminal] = circuit.terminal_bus_node[item[at_terminal]]
        node[at_load] = np.append(circuit.load_nodes[:, 0], problem.binding.declared)[item[at_load]]

        size = snapshot.values[rows] * readings.scale[rows]
        sigma = np.maximum(np.abs(sigmas[rows] * readings.scale[rows]), _FINEST)
        on_phase = np.append(circuit.node_conductor < NEUTRAL, False)[node]
        self._voltmeter = problem.table.each(Kind.is_voltmeter)[rows] & on_phase
        self._live_evidence, self._dead_evidence = (
            np.where(np.abs(residual) > evidence.threshold, residual**2, 0)
            for residual in (size / sigma, (1 - size) / sigma)
        )
        self._dead_evidence *= dead_voltmeters(problem, snapshot.values)[rows]

    def against_open(self) -> Floats:
        """By open breaker, the evidence of a flow through it, or of supply in a part behind it."""
        terminals, opened = self._breakers.terminals, self._contact == Contact.OPEN
        rows = self._terminal >= 0
        flows = np.bincount(self._terminal[rows], self._live_evidence[rows], terminals.max() + 1)
        through = flows[terminals].sum(axis=1)
        live = self._live[self._sides]
        lost = self._live_evidence * ~self._live[self._node]
        if not lost.any():
            return np.asarray(opened * live.any(axis=1) * through)
        part = self._joined(~opened)[self._zone]
        beyond = np.bincount(part[self._node], lost, part.max() + 1)[part[self._sides]].sum(axis=1)
        return np.asarray(opened * live.any(axis=1) * (through + beyond))

    def against_closed(self) -> Iterator[tuple[Ints, float]]:
        """Sets of closed breakers that would cut off voltmeters that read nothing.

        A region spreads from those voltmeters as far as zones that are known to be live. Its whole
        border may be open, or one breaker inside it. Last come all the borders together.
        """
        if not self._dead_evidence.any():
            return
        zone, closed, circuit = self._zone, self._contact == Contact.CLOSED, self._breakers.closed
        metered, count = zone[self._node], zone.max() + 1
        reads_dead = self._dead_evidence > 0
        votes = np.bincount(metered, self._voltmeter * np.where(reads_dead, -1, 1), count)
        fed = votes > 0
        sources = zone[circuit.load_nodes[self._breakers.apart.reference_loads, 0]]
        # With a backup slack, the network outlives a source.
        fed[sources] = votes[sources] >= 0 if len(circuit.load_phases.backups) else True
        sides = zone[self._sides]
        region = self._joined(closed & ~fed[sides].any(axis=1))
        weights = np.bincount(region[metered], self._dead_evidence * ~fed[metered], count)
        for dead in np.argsort(-weights)[: min(np.count_nonzero(weights), _MOST_REGIONS)]:
            within = closed * (region[sides] == dead).sum(axis=1)
            yield np.flatnonzero(within == 1), weights[dead]
            for inner in np.flatnonzero((within == 2) & (votes[sides] == 0).any(axis=1)):
                yield np.array([inner]), weights[dead]
        borders = np.flatnonzero(closed & ((weights[region[sides]] > 0).sum(axis=1) == 1))
        yield borders, weights.sum()

    def alike(self, breakers: Ints) -> Ints:
        """The closed breakers that only idle zones separate from these: either may be open."""
        if not self._idle.any():
            return np.empty(0, np.int64)
        sides, region = self._zone[self._sides], self._idle_regions
        beside = region[sides[breakers][self._idle[sides[breakers]]]]
        touching = np.isin(region[sides], beside).any(axis=1)
        return np.flatnonzero(touching & (self._contact == Contact.CLOSED))

    @cached_property
    def _idle(self) -> Flags:
        """The zones that have readings, and all of them next to zero."""
        metered, count = self._zone[self._node], self._zone.max() + 1
        evidence = np.bincount(metered, self._live_evidence, count)
        return np.asarray((np.bincount(metered, None, count) > 0) & (evidence == 0))

    @cached_property
    def _idle_regions(self) -> Ints:
        within = self._idle[self._zone[self._sides]].all(axis=1)
        return self._joined(within & (self._contact == Contact.CLOSED))

    @cached_property
    def _zone(self) -> Ints:
        """By node, and last for ground."""
        apart = self._breakers.apart
        node = apart.terminal_node[apart.stamps.entry_terminal]
        branch = apart.node_count + apart.stamps.entry_branch[node != NO_NODE]
        pieces = components(branch.max() + 1, node[node != NO_NODE], branch)
        return np.append(pieces[: apart.conductor_count], pieces.max() + 1)

    def _joined(self, by: Flags) -> Ints:
        """By zone, its component under these breakers."""
        first, second = self._zone[self._sides[by & (self._sides != NO_NODE).all(axis=1)]].T
        return components(self._zone.max() + 1, first, second)
