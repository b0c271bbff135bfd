"""Switches whose status can change without a new analysis."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gridlens._arrays import Flags, Ints
from gridlens._network import elements as el
from gridlens._network import settings
from gridlens._network.circuit import NO_NODE, Circuit

# A switch that draws more charging current than this, in per unit, is treated as any other line.
_MOST_CHARGING = 1e-5


class Contact(IntEnum):
    """As in the core."""

    OPEN = 0
    CLOSED = 1
    UNKNOWN = 2
    FEEDING = 3  # unknown, and needed to reach a source


@dataclass(frozen=True)
class Statuses:
    """The fields of the core's `Statuses`."""

    contact: Ints
    island: Ints
    reference_node: Ints


def switch_elements(circuit: Circuit) -> Ints:
    """The numbers of the switches that can be breakers."""
    stamps = circuit.stamps
    switches = circuit.bases.elements(s for s in circuit.model.all_of(el.Line) if s.switch)
    charged = stamps.shunt_row[np.abs(stamps.shunt_value) > _MOST_CHARGING]
    return np.setdiff1d(switches, stamps.terminal_element[charged])


def pole_ends(circuit: Circuit, lines: Ints) -> Ints:
    """For each conductor of these lines, its end at terminal 1 and at terminal 2."""
    stamps = circuit.stamps
    ends = np.flatnonzero(np.isin(stamps.terminal_element, lines))
    return ends.reshape(2, -1).T


class Breakers:
    """A *breaker* for each pole of some switches. Arrays have an item a breaker."""

    def __init__(self, given: Circuit, switches: Ints, held_open: Flags | None = None) -> None:
        """Those `held_open` are compiled as open, and have no equation."""
        stamps = given.stamps
        self.given, self.switches = given, switches
        self.terminals = ends = pole_ends(given, switches)
        self.element: Ints = stamps.terminal_element[ends[:, 0]]
        self.pole: Ints = stamps.terminal_conductor[ends[:, 0]]
        self.in_network: Ints = np.asarray(stamps.terminal_closed[ends].all(axis=1), dtype=np.int64)
        strand = np.zeros(len(stamps.terminal_element), dtype=np.int64)
        strand[stamps.entry_terminal] = stamps.entry_branch
        self.branch: Ints = strand[ends[:, 0]]
        closed = stamps.terminal_closed.copy()
        closed[ends] = True if held_open is None else ~held_open[:, None]
        self.closed = given.reconnected(closed)
        """The circuit that the core is built on. Its `model` is still the given one."""

    @cached_property
    def apart(self) -> Circuit:
        """With every breaker open, so with every source that any statuses make a reference."""
        return self.closed.opened(self.terminals.ravel())

    def switched(self, contact: Ints) -> tuple[Circuit, Statuses]:
        """The circuit under these statuses, with unknown ones as closed, and its supply."""
        circuit = supply = self._with_open(contact == Contact.OPEN)
        circuit.require_neutrals()
        circuit.model = circuit.model.copy()
        changed = np.flatnonzero((contact != Contact.OPEN) != self.in_network)
        for k in changed.tolist():
            name = circuit.element_names[self.element[k]]
            settings.set_pole(circuit.model, name, int(self.pole[k]), contact[k] != Contact.OPEN)
        unknown = contact >= Contact.UNKNOWN
        if unknown.any():
            sure = self._with_open(contact != Contact.CLOSED)
            spare = unknown & self._sides_live(sure).all(axis=1)
            supply = self._with_open((contact == Contact.OPEN) | spare)
            contact = np.select([spare, unknown], [Contact.UNKNOWN, Contact.FEEDING], contact)
        island = supply.island[: self.closed.node_count]
        return circuit, Statuses(contact, island, supply.load_nodes[supply.reference_loads, 0])

    def beside_dead(self, circuit: Circuit) -> Flags:
        """The breakers that have a dead side in a circuit from `switched`."""
        return np.asarray(~self._sides_live(circuit).all(axis=1))

    def can_hold(self, statuses: Statuses) -> bool:
        """Whether the core built on `closed` serves: what dies must part cleanly from the rest."""
        closed, stamps = self.closed, self.closed.stamps
        offered = closed.load_nodes[self.apart.reference_loads, 0]
        if not np.isin(statuses.reference_node, offered).all():
            return False
        # By node, and last for ground: 1 if live, -1 if these statuses kill it.
        life = np.append(np.where(statuses.island >= 0, 1, -1 * closed.live), 0)
        if life.min() == 0:
            return True
        at_end = life[closed.terminal_node]
        at_end[self.terminals] = 0
        coupling = np.repeat(
            np.arange(len(stamps.impedance_block_size)), stamps.impedance_block_size
        )
        entries = coupling[stamps.entry_branch], at_end[stamps.entry_terminal]
        legs = life[closed.load_nodes[closed.load_live]]
        return not (
            np.isin(entries[0][entries[1] < 0], entries[0][entries[1] > 0]).any()
            or (at_end[stamps.shunt_row] * at_end[stamps.shunt_column] < 0).any()
            or (legs.prod(axis=1) < 0).any()
        )

    def _with_open(self, opened: Flags) -> Circuit:
        return self.closed.opened(self.terminals[opened].ravel())

    def _sides_live(self, circuit: Circuit) -> Flags:
        nodes = circuit.terminal_bus_node[self.terminals]
        return np.asarray(circuit.live[nodes] | (nodes == NO_NODE))
