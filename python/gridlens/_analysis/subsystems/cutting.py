"""Each subsystem as a network and a measurement table of its own.

A cut bus, with its loads, stays in the subsystem above it. There, each branch that leaves it
becomes an ideal line of the same name to an unknown load. Below, a copy of the bus is the source.
The readings of the bus's voltage and of that branch's flow serve on both sides.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from gridlens._analysis.subsystems.tree import Tree
from gridlens._arrays import Floats, Ints, grouped
from gridlens._errors import InputError
from gridlens._measurements.kinds import Kind
from gridlens._measurements.loading import load_table
from gridlens._measurements.readings import Part, Quantity, Readings
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.circuit import Circuit
from gridlens._network.model import Model
from gridlens._network.phases import GROUND, NEUTRAL
from gridlens._network.records import Records

_FLOWS = (Quantity.TERMINAL_CURRENT, Quantity.TERMINAL_POWER)
_MARK = "\N{BLACK SCISSORS}"  # keeps the names of added buses and elements apart from the user's


@dataclass
class Subsystem:
    """What it owns, by number in the whole network and table, and what it needs to be solved."""

    name: str
    model: Model
    buses: Ints
    elements: Ints
    rows: Ints
    borrowed: list[Ints] = field(default_factory=list)

    @property
    def all_rows(self) -> Ints:
        return np.concatenate([self.rows, *self.borrowed])


class Cutting:
    def __init__(
        self, circuit: Circuit, tree: Tree, cuts: Ints, table: Table, readings: Readings
    ) -> None:
        self._circuit, self._table, self._readings = circuit, table, readings
        self._records = list(circuit.model.elements.values())
        self.owner, heads = tree.split(cuts)
        bus_owner, element_owner = self.owner[: len(circuit.bus_names)], self.owner[tree.vertex]
        targets = circuit.targets(table.element_names)
        self._target = targets[table.element]
        # A setting has no items, and is in the circuit already.
        self._metering = np.flatnonzero(readings.sizes > 0)
        row_owner = np.append(element_owner, bus_owner)[self._target]
        row_owner[table.each(Kind.is_setting)] = -1
        groups = (grouped(each, len(heads) + 1) for each in (bus_owner, element_owner, row_owner))
        self.subsystems = [self._subsystem(*owned) for owned in zip(*groups, strict=True)]

        self._rows_on = grouped(self._target[self._metering], circuit.target_count)
        self._pmus: list[tuple[int, Ints, Ints, Ints]] = []
        terminal_vertex = tree.vertex[circuit.stamps.terminal_element[tree.live_terminals]]
        terminals_of = grouped(terminal_vertex, tree.root + 1)
        for head, below in zip(heads, self.subsystems[1:], strict=True):
            bus, terminals = tree.parent[head], tree.live_terminals[terminals_of[head]]
            terminals = terminals[circuit.stamps.terminal_bus[terminals] == bus]
            self._cut(bus, terminals, self.subsystems[self.owner[bus]], below)

    def _subsystem(self, buses: Ints, elements: Ints, rows: Ints) -> Subsystem:
        whole = self._circuit.model
        records = [r for k in elements if not isinstance(r := self._records[k], el.Regulator)]
        names = [*self._circuit.bus_names[buses], *(b for r in records for b in el.buses_of(r))]
        model = replace(
            whole,
            buses=Records({key: whole.buses[key] for key in map(str.lower, names)}),
            elements=Records({record.name.lower(): record for record in records}),
        )
        return Subsystem("at the source", model, buses, elements, rows)

    def _cut(self, bus: int, terminals: Ints, above: Subsystem, below: Subsystem) -> None:
        circuit, stamps = self._circuit, self._circuit.stamps
        record = circuit.model.buses[circuit.bus_names[bus].lower()]
        branches = np.unique(stamps.terminal_element[terminals])
        below.name = f"below {circuit.element_names[branches[0]]}"
        if (stamps.terminal_conductor[terminals] >= NEUTRAL).any():
            raise InputError(
                f"cannot cut at bus {record.name}: {circuit.element_names[branches[0]]} has a "
                "neutral wire there, which a PMU does not read. Choose other cuts."
            )
        nodes = np.unique(circuit.terminal_bus_node[terminals])
        voltages = self._rows_within(len(self._records) + bus, nodes, (Quantity.VOLTAGE,))
        below.borrowed.append(voltages)
        flows = []
        for branch in branches:
            own = terminals[stamps.terminal_element[terminals] == branch]
            flows.append(self._rows_within(branch, own, _FLOWS))
            conductors = tuple(np.unique(stamps.terminal_conductor[own]).tolist())
            _add_outlet(above.model, circuit.element_names[branch], record, conductors)
        above.borrowed += flows
        self._pmus.append((bus, nodes, terminals, np.concatenate([voltages, *flows])))

        # Only a start: the PMU gives the angles.
        phases = circuit.node_conductor[nodes]
        angles = tuple((120.0 * (1 - phases)).tolist())
        feed = el.Source(
            f"vsource.{_MARK}", record.name, tuple(phases.tolist()), (1.0,) * len(nodes), angles
        )
        below.model.add(feed)

    def _rows_within(self, target: int, items: Ints, quantities: tuple[Quantity, ...]) -> Ints:
        """The rows on `target` that read these quantities at these items, and at no others.

        A mean is left out: it counts an open phase, which the other side of the cut lacks.
        """
        readings, allowed = self._readings, set(items.tolist())
        rows = self._metering[self._rows_on[target]]
        rows = rows[np.isin(readings.quantity[rows], quantities)]
        rows, start = rows[readings.part[rows] != Part.MEAN_MAGNITUDE], readings.item_start
        inside = [allowed.issuperset(readings.items[start[k] : start[k + 1]]) for k in rows]
        return np.asarray(rows[np.array(inside, bool)])

    def table_of(self, subsystem: Subsystem) -> Table:
        """Its own rows and then those it borrows, which on an outlet are at terminal 1."""
        whole, rows = self._table, subsystem.all_rows
        frame = whole.frame.iloc[rows].reset_index(drop=True)
        frame.loc[(frame.index >= len(subsystem.rows)) & frame["terminal"].notna(), "terminal"] = 1
        return replace(load_table(frame), file=whole.file, rows=whole.rows[rows])

    def require_whole_means(self, subsystem: Subsystem, bound: Readings) -> None:
        """Refuses a mean that has fewer phases in the subsystem's own readings, `bound`."""
        rows, wrong = subsystem.rows, np.zeros(len(self._table), dtype=bool)
        fewer = bound.sizes[: len(rows)] < self._readings.sizes[rows]
        wrong[rows] = fewer & (self._readings.part[rows] == Part.MEAN_MAGNITUDE)
        problem = "this mean includes a dead phase that is beyond a cut; give single phases"
        self._table.refuse([(wrong, "phase", problem)])

    def require_pmus(self, values: Floats, sigmas: Floats) -> None:
        """Each cut needs its voltage phasors, and the flow on each conductor that leaves it."""
        circuit, readings = self._circuit, self._readings
        present = np.isfinite(values + sigmas) & (readings.sizes == 1)
        for bus, nodes, terminals, rows in self._pmus:
            rows = rows[present[rows]]
            items = readings.items[readings.item_start[rows]]
            read = set(zip(readings.quantity[rows], readings.part[rows], items, strict=True))
            name = circuit.bus_names[bus]
            if not all(_has(read, Quantity.VOLTAGE, node) for node in nodes):
                raise InputError(
                    f"the cut at bus {name} has no PMU: it needs the magnitude and angle of each "
                    f"phase's voltage, on bus.{name}"
                )
            for terminal in terminals:
                if not any(_has(read, quantity, terminal) for quantity in _FLOWS):
                    element = circuit.element_names[circuit.stamps.terminal_element[terminal]]
                    raise InputError(
                        f"the cut at bus {name} has no PMU on {element}: "
                        "it needs each phase's current phasor, or P and Q, at that bus"
                    )


def _has(read: set[tuple[int, int, int]], quantity: Quantity, item: int) -> bool:
    is_power = quantity == Quantity.TERMINAL_POWER
    parts = (Part.REAL, Part.IMAGINARY) if is_power else (Part.MAGNITUDE, Part.ANGLE)
    return all((quantity, part, item) in read for part in parts)


def _add_outlet(model: Model, branch: str, bus: el.Bus, nodes: el.Nodes) -> None:
    """The load is on a bus of its own, so that it is no part of the cut bus's power."""
    beyond = f"{bus.name}{_MARK}{branch}"
    model.add_bus(el.Bus(beyond, bus.base_kv))
    model.put(el.Line(branch, bus.name, beyond, nodes, nodes, (0j,) * len(nodes) ** 2))
    pairs = tuple((node, GROUND) for node in nodes)
    model.add(el.Injection(f"load.{beyond}", beyond, pairs, (0j,) * len(nodes)))
