"""A network compiled to numbered nodes and per-unit arrays."""

from collections.abc import Iterable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gridlens._arrays import Flags, Ints, Names, components, flags_at, group_starts, ranks
from gridlens._errors import InputError, shortlist
from gridlens._network import elements as el
from gridlens._network.admittance_stamps import admittance_stamps
from gridlens._network.line_stamps import line_stamps
from gridlens._network.load_phases import compile_load_phases
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL, NODE_LIMIT, load_phase_labels, node_labels
from gridlens._network.stamps import (
    Bases,
    Stamps,
    join,
    pi_stamps,
    require_of_elements,
    shunt_stamps,
)
from gridlens._network.transformer_stamps import transformer_stamps

NO_NODE = -1  # ground
_LARGEST = 1e100  # in per unit


def compile_stamps(model: Model, bases: Bases) -> Stamps:
    branches, shunts = model.all_of(el.PiBranch), model.all_of(el.Shunt)
    parts = [line_stamps(bases) if model.elements.has(el.Line) else Stamps()]
    parts += [pi_stamps(branches, bases)] if branches else []
    parts += transformer_stamps(model.all_of(el.Transformer), bases)
    parts += [shunt_stamps(shunts, bases)] if shunts else []
    parts += admittance_stamps(model.all_of(el.Admittance), bases, model.balanced)
    return join(parts)


class Circuit:
    """An unchanging view of a model.

    The first `conductor_count` nodes are the buses' conductors, by bus and then by number.
    After them comes a node for each open terminal, which keeps its voltage but touches no bus.
    """

    def __init__(self, model: Model) -> None:
        self.model = model = model.copy()
        with np.errstate(all="ignore"):
            self.bases = bases = Bases(model)
            self.stamps = compile_stamps(model, bases)
            self.load_phases = compile_load_phases(model, bases)
        self.analyses: dict[type, Any] = {}
        """For later layers to keep what they work out. Copies with other settings share it."""
        self._check_range()
        self._number_nodes()
        self.connect(self.stamps.terminal_closed)
        self.require_neutrals()

    def __getstate__(self) -> dict[str, Any]:
        """Loading compiles the model again, so it undoes `reconnected` and `opened`."""
        return {"model": self.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Circuit.__init__(self, state["model"])

    def __copy__(self) -> "Circuit":
        other = object.__new__(Circuit)
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: object) -> "Circuit":
        return self

    def reconnected(self, terminal_closed: Flags) -> "Circuit":
        """A copy with just these terminal conductors closed. Its `model` is left as it is."""
        other = copy(self)
        other.connect(terminal_closed)
        return other

    def opened(self, terminals: Ints, suppliers: Ints | None = None) -> "Circuit":
        """A copy with these terminal conductors open too. Existing nodes keep their numbers."""
        other, closed = copy(self), self.stamps.terminal_closed.copy()
        loose = terminals[closed[terminals] & (self.terminal_node[terminals] != NO_NODE)]
        closed[terminals] = False
        other.stamps = replace(self.stamps, terminal_closed=closed)
        other.node_count = self.node_count + len(loose)
        other.terminal_node = self.terminal_node.copy()
        other.terminal_node[loose] = np.arange(self.node_count, other.node_count)
        other.trace_supply(suppliers)
        return other

    def require_neutrals(self) -> None:
        loads, reached = self.load_phases, np.append(self.live, True)[self.load_nodes]
        on_neutral = loads.in_service & (loads.conductors[:, 1] >= NEUTRAL)
        if (floating := on_neutral & reached[:, 0] & ~reached[:, 1]).any():
            name = self.element_names[loads.element[np.argmax(floating)]]
            raise InputError(
                f"{name}: its neutral is connected to nothing; earth it or use a delta"
            )

    def _check_range(self) -> None:
        """Finite ratings can still overflow on their way to per unit."""
        stamps = self.stamps
        numbers = stamps.impedance, stamps.entry_weight, stamps.shunt_value, self.load_phases.power
        if sum(np.vdot(values, values).real for values in numbers) < _LARGEST**2:
            return
        entry_element = stamps.terminal_element[stamps.entry_terminal]
        branch_element = np.zeros(stamps.impedance_block_size.sum(), dtype=np.int64)
        branch_element[stamps.entry_branch] = entry_element
        row_length = np.repeat(stamps.impedance_block_size, stamps.impedance_block_size)
        for values, owner in (
            (stamps.impedance, np.repeat(branch_element, row_length)),
            (stamps.entry_weight, entry_element),
            (stamps.shunt_value, stamps.terminal_element[stamps.shunt_row]),
            (self.load_phases.power, self.load_phases.element),
        ):
            problem = "its per-unit value is out of range"
            require_of_elements(np.abs(values) < _LARGEST, owner, self.model, problem)

    def _number_nodes(self) -> None:
        stamps, loads = self.stamps, self.load_phases
        bus = np.append(stamps.terminal_bus, np.repeat(loads.bus, 2))
        conductor = np.append(stamps.terminal_conductor, loads.conductors)
        bus, conductor = bus[conductor != GROUND], conductor[conductor != GROUND]
        bare = np.flatnonzero(~flags_at(len(self.bases.kv), bus))
        usual = np.arange(1, 2 if self.model.balanced else 4)
        keys = np.sort(np.append(bus * NODE_LIMIT + conductor, bare[:, None] * NODE_LIMIT + usual))
        self._keys = keys[group_starts(keys)]
        self.node_bus, self.node_conductor = np.divmod(self._keys, NODE_LIMIT)
        self.conductor_count = len(self._keys)
        self._first_nodes = np.flatnonzero(group_starts(self.node_bus))  # of each bus
        self.terminal_bus_node = self.find_nodes(stamps.terminal_bus, stamps.terminal_conductor)
        self.load_nodes = self.find_nodes(loads.bus[:, None], loads.conductors)

    def connect(self, terminal_closed: Flags) -> None:
        """Gives each open terminal a node of its own. Only for a circuit that is being made."""
        self.stamps = replace(self.stamps, terminal_closed=terminal_closed)
        loose = ~self.stamps.terminal_closed & (self.terminal_bus_node != NO_NODE)
        self.node_count = self.conductor_count + int(loose.sum())
        self.terminal_node = self.terminal_bus_node
        if loose.any():
            self.terminal_node = self.terminal_node.copy()
            self.terminal_node[loose] = np.arange(self.conductor_count, self.node_count)
        self.trace_supply()

    def trace_supply(self, suppliers: Ints | None = None) -> None:
        """Finds the live nodes, the islands, and each island's reference source.

        `suppliers` are the load phases that energize their nodes, if that is settled already.
        """
        stamps, loads, count = self.stamps, self.load_phases, self.node_count
        node = self.terminal_node[stamps.entry_terminal]
        branch, node = stamps.entry_branch[node != NO_NODE], node[node != NO_NODE]
        anchor = np.zeros(stamps.impedance_block_size.sum(), dtype=np.int64)
        anchor[branch] = node
        apart = node != anchor[branch]
        piece = components(count, node[apart], anchor[branch[apart]])
        pieces = int(piece.max(initial=0)) + 1

        supply = self._choose_suppliers(piece) if suppliers is None else suppliers
        self.suppliers: Ints = supply
        supply_piece = piece[self.load_nodes[supply, 0]]
        fed = flags_at(pieces, supply_piece)
        if (self.node_conductor >= NEUTRAL).any():
            fed |= self._neutrals_in_use(piece, fed, anchor)
        self.live: Flags = fed[piece]

        reached = np.append(self.live, True)[self.load_nodes]
        self.load_live: Flags = loads.in_service & reached[:, 0] & reached[:, 1]

        live = np.flatnonzero(self.live[: self.conductor_count])
        same_bus = np.flatnonzero(~group_starts(self.node_bus[live]))
        pairs = np.sort(piece[live[same_bus]] * pieces + piece[live[same_bus - 1]])
        merged = components(pieces, *np.divmod(pairs[group_starts(pairs)], pieces))
        self.island: Ints = np.where(fed, ranks(flags_at(pieces, merged[fed]))[merged], -1)[piece]

        _, first, group = np.unique(supply_piece, return_index=True, return_inverse=True)
        leading = supply[loads.bus[supply] == loads.bus[supply[first]][group]]
        distinct = np.unique(self.load_nodes[leading, 0], return_index=True)[1]
        self.reference_loads: Ints = leading[np.sort(distinct)]

    def _choose_suppliers(self, piece: Ints) -> Ints:
        """The sources. If the largest piece has none, a backup slack there supplies it, and a
        source that is left with nothing to feed has tripped.
        """
        loads = self.load_phases
        sources = np.flatnonzero(loads.is_source & loads.in_service)
        if not len(loads.backups):
            return sources
        at, main = piece[self.load_nodes[:, 0]], np.bincount(piece).argmax()
        backups = loads.backups[at[loads.backups] == main]
        if main in at[sources] or not len(backups):
            return sources
        drawing = loads.in_service & ~loads.is_source
        drawing[loads.backups] = False
        return np.append(sources[np.isin(at[sources], at[drawing])], backups[0])

    def _neutrals_in_use(self, piece: Ints, fed: Flags, anchor: Ints) -> Flags:
        """By piece. A neutral wire is in use wherever it is earthed, even if no winding reaches it.

        `anchor` is a node of each series branch.
        """
        stamps, conductors = self.stamps, piece[: self.conductor_count]
        fed_bus = flags_at(len(self.bases.kv), self.node_bus[fed[conductors]])
        earthed = self.terminal_node[stamps.shunt_row[stamps.shunt_value != 0]]
        to_ground = self.terminal_node[stamps.entry_terminal] == NO_NODE
        earthed = np.append(earthed, anchor[stamps.entry_branch[to_ground]])
        neutrals = conductors[(self.node_conductor >= NEUTRAL) & fed_bus[self.node_bus]]
        return flags_at(len(fed), neutrals) & flags_at(len(fed), piece[earthed[earthed != NO_NODE]])

    def find_nodes(self, bus: Ints, conductor: Ints) -> Ints:
        """The node of each conductor; NO_NODE for ground and for one that the bus lacks."""
        keys, known = bus * NODE_LIMIT + conductor, np.append(self._keys, -1)
        # Most buses number their conductors from 1 with no gap, and the others need a search.
        place = np.minimum(self._first_nodes[bus] + (conductor - 1), len(self._keys))
        missed = (known[place] != keys) & (conductor != GROUND)
        place[missed] = np.searchsorted(self._keys, keys[missed])
        return np.where(known[place] == keys, place, NO_NODE)

    def wye_pairs(self, nodes: Ints) -> Ints:
        """Each conductor's node beside its bus's live neutral, or else ground."""
        neutral = self.find_nodes(self.node_bus[nodes], np.full_like(nodes, NEUTRAL))
        return np.column_stack([nodes, np.where(self.live[neutral], neutral, NO_NODE)])

    def bus_numbers(self, names: Iterable[str | int]) -> Ints:
        """The numbers of the buses that a user names."""
        listed = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        keys = [str(name).strip().lower() for name in listed]
        numbers = self.bases.bus_number.find(keys)
        if unknown := [key for key, number in zip(keys, numbers, strict=True) if number < 0]:
            raise InputError(f"the network has no bus {shortlist(unknown)}")
        return numbers

    def buses_of(self, nodes: list[int]) -> list[str]:
        """The buses of `nodes`. Open terminals count only if no node is a bus's own conductor."""
        bus = np.zeros(self.node_count + 1, dtype=np.int64)
        bus[self.terminal_node] = self.stamps.terminal_bus
        bus[: self.conductor_count] = self.node_bus
        own = [node for node in nodes if node < self.conductor_count]
        return list(self.bus_names[np.unique(bus[own or nodes])])

    @property
    def live_phases(self) -> Flags:
        """By conductor: whether it is energized, and no neutral."""
        return np.asarray(self.live[: self.conductor_count] & (self.node_conductor != NEUTRAL))

    @property
    def live_sources(self) -> Flags:
        """By load phase: whether it is a source's that is in service, or stands in for one."""
        return self.load_live & flags_at(len(self.load_live), self.suppliers)

    @property
    def target_count(self) -> int:
        return len(self.model.elements) + len(self.model.buses)

    def targets(self, names: Iterable[str]) -> Ints:
        """The number of each element, named in lower case, and -1 for an unknown one.

        A bus is named `bus.name`, and buses are counted on after the elements.
        """
        wanted = list(names)
        found = self.bases.element_number.find(wanted)
        others = [k for k in np.flatnonzero(found < 0).tolist() if wanted[k].startswith("bus.")]
        bus = self.bases.bus_number.find([wanted[k].removeprefix("bus.") for k in others])
        found[others] = np.where(bus < 0, -1, len(self.model.elements) + bus)
        return found

    @cached_property
    def terminal_order(self) -> Ints:
        """The terminal conductors by element, terminal and conductor, as in tables and pickles."""
        stamps = self.stamps
        keys = stamps.terminal_conductor, stamps.terminal_number, stamps.terminal_element
        return np.lexsort(keys)

    @cached_property
    def bus_names(self) -> Names:
        return np.array(self.model.buses.names(), dtype=object)

    @cached_property
    def element_names(self) -> Names:
        return np.array(self.model.elements.names(), dtype=object)

    @cached_property
    def node_phases(self) -> Names:
        return node_labels(self.node_conductor, balanced=self.model.balanced)

    @cached_property
    def load_labels(self) -> Names:
        enters, leaves = self.load_phases.conductors.T
        return load_phase_labels(enters, leaves, balanced=self.model.balanced)
