"""Finds the place in a circuit that each row's element, terminal and phase name."""

from collections.abc import Callable

import numpy as np

from gridlens._arrays import Flags, Ints, flags_at, matches
from gridlens._errors import InputError, shortlist
from gridlens._io.problems import Problem, suggestion
from gridlens._measurements.kinds import Kind
from gridlens._measurements.readings import Site
from gridlens._measurements.table import Table
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import GROUND, NEUTRAL, NODE_LIMIT, naming_nodes, parse_nodes

_MEAN = "mean"


def _phase_nodes(name: str) -> tuple[int, int]:
    """The one or two nodes of a phase label: 0 for none, and -1 if it is no label."""
    try:
        nodes = () if name == _MEAN else parse_nodes(name)
    except InputError:
        return -1, -1
    fine = len(nodes) <= 2 and len(set(nodes)) == len(nodes) and nodes[:1] != (GROUND,)
    first, second, *_ = (*nodes, GROUND, GROUND) if fine else (-1, -1)
    return first, second


def _unordered(first: Ints, second: Ints) -> Ints:
    return np.asarray(np.maximum(first, second) * NODE_LIMIT + np.minimum(first, second))


def placing_problems(circuit: Circuit | None) -> Callable[[Table], list[Problem]]:
    """Gives the rows of a table that the circuit, if there is one, has no place for."""
    return lambda table: [] if circuit is None else Placer(circuit, table).problems


class Placer:
    """Arrays have an item a row, and mean nothing for rows that have a problem."""

    def __init__(self, circuit: Circuit, table: Table) -> None:
        self._circuit, self._table = circuit, table
        self._analog, self._voltage = table.each(Kind.is_analog), table.each(Kind.of_voltage)
        self.is_mean: Flags = np.array([n == _MEAN for n in table.phase_names], bool)[table.phase]
        # With no phase named, a power is the total over every conductor.
        self._summed = table.each(Kind.has_total) & ~self.is_mean
        count = len(table)
        self.problems: list[Problem] = []
        self.placed = np.ones(count, dtype=bool)
        self.bus = np.full(count, -1)
        self.line_to_line = np.zeros(count, dtype=bool)
        self.backwards = np.zeros(
            count, dtype=bool
        )  # the row's current is against its load phase's
        self.phase_count = np.zeros(count, dtype=np.int64)
        self._found: list[tuple[Ints, Ints]] = [(self.bus[:0], self.bus[:0])]
        self._find_targets()
        self._read_phases()
        analog = self.placed & self._analog
        self._place_at_terminals(np.flatnonzero(analog & (self.site == Site.TERMINAL)))
        self._place_at_loads(np.flatnonzero(analog & (self.site == Site.LOAD)))
        self.declared = self._place_at_nodes(np.flatnonzero(analog & (self.site == Site.NODE)))

    @property
    def averaged(self) -> Flags:
        """The rows that read a mean over several phases. A mean of one is a plain magnitude."""
        return self.is_mean & (self.phase_count > 1)

    def items(self) -> tuple[Ints, Ints]:
        """Pairs of a row and a node, terminal conductor or load phase that it meters, by row."""
        row, item = (np.concatenate(column) for column in zip(*self._found, strict=True))
        order = np.argsort(row, kind="stable")
        return row[order], item[order]

    def _reject(self, rows: Ints | Flags, column: str, say: Callable[[int], str]) -> None:
        # `say` refers to this object, so keeping it makes a reference cycle.
        if rows.any() if rows.dtype == bool else len(rows):
            mask = flags_at(len(self.placed), rows)
            self.problems.append((mask & self.placed, column, say))
            self.placed = self.placed & ~mask

    def _find_targets(self) -> None:
        circuit, table, named = self._circuit, self._table, self._table.element_of
        self._target = circuit.targets(table.element_names)[table.element]
        site = np.full(circuit.target_count + 1, Site.NOWHERE.value)
        site[circuit.stamps.terminal_element] = Site.TERMINAL
        site[circuit.load_phases.element] = Site.LOAD
        site[len(circuit.model.elements) : -1] = Site.NODE
        self.site: Ints = site[self._target]

        def unknown(row: int) -> str:
            name = named(row)
            known = [*circuit.model.elements, *(f"bus.{bus}" for bus in circuit.model.buses)]
            bare = name.partition(".")[2] or name
            labels = circuit.model.labels.items()
            if ids := [key for key, label in labels if label.lower() in (name, bare)]:
                return f"the network has no {name}; that is the label of {shortlist(ids, 3)}"
            if name.startswith("switch.") and bare.isdigit():
                return (
                    f"the network has no {name}; pandapower's switch on a line or transformer is "
                    "a closed row on that branch, with its terminal"
                )
            same = [other for other in known if other.partition(".")[2] in (name, bare)]
            kin = [other for other in known if other[:2] == name[:2]]
            advice = suggestion(name, same, 0) if "." not in name else ""
            advice = advice or suggestion(name, kin or known, 0.75) or suggestion(name, same, 0)
            return f"the network has no {name}{advice}"

        self._reject(self._target < 0, "element", unknown)
        self._reject(
            self._analog & (self.site == Site.NOWHERE),
            "element",
            lambda row: f"{named(row)} is a control, with no voltage or flow of its own",
        )
        self._reject(
            self._analog & (self.site != Site.TERMINAL) & (table.terminal > 1),
            "terminal",
            lambda row: f"{named(row)} is not a branch, so leave its terminal empty",
        )

    def _read_phases(self) -> None:
        table, label = self._table, self._table.phase_of
        nodes = np.array([_phase_nodes(name) for name in table.phase_names], dtype=np.int64)
        self._phase_nodes = nodes.reshape(-1, 2)
        self._first, self._second = (column[table.phase] for column in self._phase_nodes.T)
        self._reject(
            self.is_mean & ~table.each(Kind.is_magnitude),
            "phase",
            lambda _: "only a magnitude has a mean over phases; leave it empty for a total power",
        )
        self._reject(
            self._first < 0,
            "phase",
            lambda row: f"'{label(row)}' is not a phase: expected a, b, c, n, ab, bc, ca or mean",
        )
        if self._circuit.model.balanced:
            self._reject(
                self._first > 0, "phase", lambda _: "leave it empty: the network is balanced"
            )
        self._reject(
            (self._second > 0) & (self.site != Site.LOAD) & ~self._voltage,
            "phase",
            lambda row: f"'{label(row)}' names a voltage or a load's phase; give one phase here",
        )

    def _choose(self, rows: Ints, row: Ints, fits: Flags, neutral: Flags) -> Flags:
        """Which conductors are metered, of those listed against `row`. Each of `rows` needs one."""
        unnamed, summed = self._first[row] == 0, self._summed[row]
        alone = np.bincount(row, minlength=len(self.placed))[row] == 1
        taken: Flags = np.where(unnamed, summed | alone | ~neutral, fits)
        number = np.bincount(row[taken], minlength=len(self.placed))[rows]
        self.phase_count[rows] = number
        self._reject(rows[number == 0], "phase", self._lacks)
        self._reject(
            rows[(number > 1) & ~(self._summed | self.is_mean)[rows]],
            "phase",
            lambda row: f"{self._table.element_of(row)} has several phases: say which",
        )
        return taken & self.placed[row]

    def _lacks(self, row: int) -> str:
        circuit, target = self._circuit, self._target[row]
        if self.site[row] == Site.LOAD:
            phases = circuit.load_labels[circuit.load_phases.element == target]
        elif self.site[row] == Site.NODE:
            phases = circuit.node_phases[circuit.node_bus == target - len(circuit.model.elements)]
        else:
            stamps, node = circuit.stamps, circuit.terminal_bus_node
            terminal = max(self._table.terminal[row], 1)
            here = (stamps.terminal_element == target) & (stamps.terminal_number == terminal)
            phases = circuit.node_phases[node[here & (node >= 0)]]
        name, label = self._table.element_of(row), self._table.phase_of(row)
        return f"{name} has no phase '{label}' there, only {', '.join(phases)}"

    def _add_voltages(self, row: Ints, node: Ints, against: Ints, conductor: Ints) -> None:
        """`against` is the node to subtract, whose conductor number is `conductor`."""
        self._reject(row[(conductor != GROUND) & (against == NO_NODE)], "phase", self._lacks)
        self.line_to_line[row] = (conductor != GROUND) & (conductor != NEUTRAL)
        paired = (against != NO_NODE) | self.averaged[row]
        listed = np.column_stack([np.ones(len(row), bool), paired])
        self._found.append((np.repeat(row, 1 + paired), np.column_stack([node, against])[listed]))

    def _place_at_terminals(self, rows: Ints) -> None:
        if not len(rows):
            return
        circuit, stamps, terminal = self._circuit, self._circuit.stamps, self._table.terminal
        terminals = np.zeros(circuit.target_count, dtype=np.int64)
        np.maximum.at(terminals, stamps.terminal_element, stamps.terminal_number)
        has = terminals[self._target[rows]]
        self._reject(
            rows[(terminal[rows] > has) | ((terminal[rows] == 0) & (has > 1))],
            "terminal",
            lambda row: (
                f"{self._table.element_of(row)} needs a terminal "
                f"from 1 to {terminals[self._target[row]]}"
            ),
        )
        rows = rows[self.placed[rows]]
        width = terminals.max(initial=0) + 1
        keys = stamps.terminal_element * width + stamps.terminal_number
        keys[stamps.terminal_conductor == GROUND] = -1
        asker, item = matches(keys, self._target[rows] * width + np.maximum(terminal[rows], 1))
        row, conductor = rows[asker], stamps.terminal_conductor[item]
        taken = self._choose(rows, row, conductor == self._first[row], conductor == NEUTRAL)
        row, item = row[taken], item[taken]
        self.bus[row] = stamps.terminal_bus[item]
        voltage = self._voltage[row]
        flowing = ~voltage & stamps.terminal_closed[item]
        self._found.append((row[flowing], item[flowing]))
        row, item = row[voltage], item[voltage]
        against = circuit.find_nodes(self.bus[row], self._second[row])
        self._add_voltages(row, circuit.terminal_bus_node[item], against, self._second[row])

    def _place_at_loads(self, rows: Ints) -> None:
        if not len(rows):
            return
        circuit, loads = self._circuit, self._circuit.load_phases
        first, second = naming_nodes(*loads.conductors.T)
        # Each load phase is listed under its label, and again under none.
        asked = self._phase_nodes[self._phase_nodes[:, 0] > 0]
        labels = np.unique(np.append(0, _unordered(*naming_nodes(*asked.T))))
        own, width = _unordered(first, second), len(labels) + 1
        label = np.searchsorted(labels, own)
        label[np.append(labels, -1)[label] != own] = len(labels)
        keys = np.append(loads.element * width + label, loads.element * width)
        wanted = np.searchsorted(labels, _unordered(*naming_nodes(*self._phase_nodes.T)))
        asker, load = matches(keys, self._target[rows] * width + wanted[self._table.phase[rows]])
        row, load = rows[asker], load - len(own) * (load >= len(own))
        taken = self._choose(rows, row, np.ones(len(row), bool), np.zeros(len(row), bool))
        row, load = row[taken], load[taken]
        self.bus[row] = loads.bus[load]
        leading = np.where(self._first[row] > 0, self._first[row], first[load])
        backwards = (loads.conductors[load, 0] != leading).astype(np.int64)
        voltage = self._voltage[row]
        self.backwards[row[~voltage]] = backwards[~voltage]
        self._found.append((row[~voltage], load[~voltage]))
        row, load, side = row[voltage], load[voltage], backwards[voltage]
        node, against = circuit.load_nodes[load, side], circuit.load_nodes[load, 1 - side]
        self._add_voltages(row, node, against, loads.conductors[load, 1 - side])

    def _place_at_nodes(self, rows: Ints) -> Ints:
        """Returns the bare nodes at which these rows declare an injection."""
        if not len(rows):
            return rows
        circuit = self._circuit
        self.bus[rows] = self._target[rows] - len(circuit.model.elements)
        asker, node = matches(circuit.node_bus, self.bus[rows])
        row, conductor = rows[asker], circuit.node_conductor[node]
        taken = self._choose(rows, row, conductor == self._first[row], conductor == NEUTRAL)
        row, node = row[taken], node[taken]
        voltage = self._voltage[row]
        second = self._second[row[voltage]]
        against = circuit.find_nodes(self.bus[row[voltage]], second)
        self._add_voltages(row[voltage], node[voltage], against, second)

        row, node = row[~voltage], node[~voltage]
        self._found.append((row, node))
        loaded = np.zeros(circuit.node_count + 1, dtype=bool)
        loaded[circuit.load_nodes[circuit.load_live]] = True
        sees_a_load = np.bincount(row, loaded[node], len(self.placed)) > 0
        bare = ~sees_a_load[row] & circuit.live[node] & (circuit.node_conductor[node] != NEUTRAL)
        return np.unique(node[bare])
