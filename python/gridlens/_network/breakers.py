"""Switches whose status can change without a new analysis."""

from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gridlens._arrays import Flags, Ints, spread
from gridlens._network import settings
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.tap_changes import TapChange

# A switch that draws more charging current than this, in per unit, is treated as any other line.
_MOST_CHARGING = 1e-5


class Contact(IntEnum):
    """A breaker's status, numbered as in the core."""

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
    switches = circuit.bases.elements(circuit.model.switches())
    charged = stamps.shunt_row[np.abs(stamps.shunt_value) > _MOST_CHARGING]
    return np.setdiff1d(switches, stamps.terminal_element[charged])


def pole_terminals(circuit: Circuit, lines: Ints) -> Ints:
    """For each conductor of these lines, its terminal conductors at terminals 1 and 2."""
    return np.flatnonzero(np.isin(circuit.stamps.terminal_element, lines)).reshape(2, -1).T


class Breakers:
    """A *breaker* for each pole of some switches. Arrays have an item a breaker."""

    def __init__(self, given: Circuit, switches: Ints, held_open: Flags | None = None) -> None:
        """Those `held_open` are compiled as open, and have no equation."""
        stamps = given.stamps
        self.given, self.switches = given, switches
        self.terminals = terminals = pole_terminals(given, switches)
        self.element: Ints = stamps.terminal_element[terminals[:, 0]]
        self.pole: Ints = stamps.terminal_conductor[terminals[:, 0]]
        self.in_network: Ints = np.asarray(
            stamps.terminal_closed[terminals].all(axis=1), dtype=np.int64
        )
        branch = np.zeros(len(stamps.terminal_element), dtype=np.int64)
        branch[stamps.entry_terminal] = stamps.entry_branch
        self.branch: Ints = branch[terminals[:, 0]]
        closed = stamps.terminal_closed.copy()
        closed[terminals] = True if held_open is None else ~held_open[:, None]
        self.closed = given.reconnected(closed)
        """The circuit that the core is built on. Its `model` is still the given one."""

    @cached_property
    def apart(self) -> Circuit:
        """The circuit with all breakers open, whose references cover those of any statuses."""
        return self.closed.opened(self.terminals.ravel(), self.closed.suppliers)

    def retapped(self, change: TapChange) -> "Breakers":
        other = copy(self)
        other.given, other.closed = change.applied_to(self.given), change.applied_to(self.closed)
        other.apart = self.apart  # only its supply is used
        return other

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
        """Whether the core that was built on `closed` can solve under these statuses.

        It cannot if an impedance block, a shunt or a load would join a live node to a dead one.
        """
        closed, stamps = self.closed, self.closed.stamps
        offered = closed.load_nodes[self.apart.reference_loads, 0]
        if not np.isin(statuses.reference_node, offered).all():
            return False
        # By node, and last for ground: 1 if live, -1 if these statuses de-energize it.
        life = np.append(np.where(statuses.island >= 0, 1, -1 * closed.live), 0)
        if life.min() == 0:
            return True
        life_at = life[closed.terminal_node]
        life_at[self.terminals] = 0
        block, _ = spread(stamps.impedance_block_size)
        entries = block[stamps.entry_branch], life_at[stamps.entry_terminal]
        loads = life[closed.load_nodes[closed.load_live]]
        return not (
            np.isin(entries[0][entries[1] < 0], entries[0][entries[1] > 0]).any()
            or (life_at[stamps.shunt_row] * life_at[stamps.shunt_column] < 0).any()
            or (loads.prod(axis=1) < 0).any()
        )

    def _with_open(self, opened: Flags) -> Circuit:
        return self.closed.opened(self.terminals[opened].ravel())

    def _sides_live(self, circuit: Circuit) -> Flags:
        nodes = circuit.terminal_bus_node[self.terminals]
        return np.asarray(circuit.live[nodes] | (nodes == NO_NODE))
