"""Reads a table of changes or controls, and ties each row to what it acts on."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints, flags_at
from gridlens._engine.problem import Recent
from gridlens._estimation.control.rows import Rows, read_rows
from gridlens._io.problems import Problem
from gridlens._measurements.kinds import KIND_NAMES, Kind
from gridlens._measurements.placing import Placer
from gridlens._measurements.readings import Part, Site
from gridlens._network import elements as el
from gridlens._network.circuit import NO_NODE, Circuit
from gridlens._network.phases import NEUTRAL

_POWER, _VOLTAGE = map(KIND_NAMES.index, ("p_kw", "vm_pu"))
_MOST_KEPT = 64  # tables whose places are remembered


class Actions:
    """The rows of `changes` or, if not `valued`, of `controls`.

    A row of a power or a voltage acts on load phases, or at a bus on pairs of nodes. `row` has an
    item for each of `load_phases`, and then one for each of `pairs`.
    """

    def __init__(self, circuit: Circuit, rows: Rows, *, valued: bool) -> None:
        self.table = table = read_rows(rows, valued=valued)
        self.is_power, self.is_voltage = table.each(Kind.is_p_or_q), table.each(Kind.in_per_unit)
        self.settings: Ints = np.flatnonzero(table.each(Kind.is_setting))
        self.part: Ints = np.where(self.is_voltage, 2, table.each(Kind.part_number) != Part.REAL)
        """Of each row: 0 for P, 1 for Q and 2 for a voltage."""
        self.unit = np.where(self.is_power, table.each(Kind.unit_size) / circuit.bases.kva, 1.0)
        """Of each row's value, in per unit."""
        # A loop names the same things again and again.
        places = table.kind, table.element, table.terminal, table.phase
        key = (
            valued,
            *table.element_names,
            None,
            *table.phase_names,
            *(x.tobytes() for x in places),
        )
        recent: Recent[list[Ints]] = circuit.analyses.setdefault(Actions, Recent(_MOST_KEPT))
        load_row, self.load_phases, *at_buses = recent.get(
            key, lambda: self._place(circuit, valued)
        )
        if valued:
            table.refuse(self._wrong_values())
        bus_row, self.pairs = self._pairs(circuit, *at_buses)
        self.row: Ints = np.append(load_row, bus_row)

    def refuse(self, items: Flags, column: str, problem: str) -> None:
        """Raises for the rows of these items of `row`. `problem` has {} for the element."""
        if items.any():
            self.table.refuse([self._problem(self.row[items], column, problem)])

    def rows_without(self, items: Flags) -> Ints:
        """Those of `row` that have none of these items."""
        return np.extract(np.bincount(self.row, items)[self.row] == 0, self.row)

    def _problem(self, rows: Ints | Flags, column: str, problem: str) -> Problem:
        table = self.table
        return flags_at(len(table), rows), column, lambda k: problem.format(table.element_of(k))

    def _place(self, circuit: Circuit, valued: bool) -> list[Ints]:
        """Rows with their load phases, and then rows with their nodes."""
        table, placer = self.table, self._placer(circuit)
        problem = "the flow in {} follows from the rest; name a load, a generator or a bus"
        at_branch = self._problem(
            self.is_power & (placer.site == Site.TERMINAL), "element", problem
        )
        table.refuse([self._wrong_kinds(valued), at_branch, *placer.problems])
        row, item = placer.items()
        of_load = placer.site[row] == Site.LOAD
        of_source = flags_at(len(table), row[of_load][circuit.load_phases.is_source[item[of_load]]])
        table.refuse(self._wrong_places(circuit, placer.site, of_source, valued))
        return [row[of_load], item[of_load], row[~of_load], item[~of_load]]

    def _placer(self, circuit: Circuit) -> Placer:
        """A row with no phase is of them all, as a power's is. One that is between two phases of a
        bus names two nodes, as a voltage's does.
        """
        table = self.table
        at_bus = np.array([x.startswith("bus.") for x in table.element_names], bool)[table.element]
        kind = np.where(at_bus & (table.phases != ""), _VOLTAGE, _POWER)
        kind[table.phases == "mean"] = _POWER
        kind[self.settings] = table.kind[self.settings]
        return Placer(circuit, replace(table, kind=kind))

    def _wrong_kinds(self, valued: bool) -> Problem:
        known = self.is_power | self.is_voltage | self.table.each(Kind.is_tap)
        if not valued:
            return (
                ~known,
                "kind",
                "a control is p_kw, q_kvar, tap or vm_pu; for a switch, use what_if",
            )
        known |= self.table.each(Kind.is_status)
        return ~known, "kind", "a change is of p_kw, q_kvar, tap, closed or vm_pu"

    def _wrong_values(self) -> list[Problem]:
        value = self.table.value
        return [
            (np.isnan(value), "value", "a change needs its new value"),
            (self.is_voltage & (value <= 0), "value", "a voltage must be above zero"),
        ]

    def _wrong_places(
        self, circuit: Circuit, site: Ints, of_source: Flags, valued: bool
    ) -> list[Problem]:
        table, elements = self.table, circuit.model.elements
        unfit, holds_none = self.is_voltage & ~of_source, np.zeros(len(table), dtype=bool)
        for k in np.flatnonzero(unfit & (site == Site.LOAD)).tolist():
            record = elements[table.element_of(k)]
            holds_none[k] = isinstance(record, el.Injection) and record.vm_set_pu is None
            unfit[k] = holds_none[k] and table.element_of(k).startswith("load.")
        holds_none &= ~unfit & (not valued)
        return [
            self._problem(unfit, "element", "{} is no source or generator"),
            self._problem(holds_none, "kind", "{} holds no voltage, so its control is q_kvar"),
            self._problem(
                self.is_power & of_source, "kind", "{} supplies what is drawn; change its vm_pu"
            ),
        ]

    def _pairs(self, circuit: Circuit, row: Ints, node: Ints) -> tuple[Ints, Ints]:
        """A row with a phase has its node, and then any second. The others have all of a bus's."""
        if not len(row):
            return row, np.empty((0, 2), np.int64)
        second = np.append(False, row[1:] == row[:-1]) & (self.table.phases[row] != "")
        pairs = circuit.wye_pairs(node)
        pairs[np.flatnonzero(second) - 1, 1] = node[second]
        taken = ~second & (circuit.node_conductor[node] != NEUTRAL)
        neutral = flags_at(len(self.table), row) & ~flags_at(len(self.table), row[taken])
        self.table.refuse([self._problem(neutral, "phase", "a power at {} needs a phase")])
        return row[taken], pairs[taken]

    def labels(self) -> pd.Index:
        """Each row's id, or else its kind, element and phase."""
        table, echo = self.table, self.table.echo
        if echo.ids is not None:
            return pd.DataFrame(columns=table.ids).columns
        kinds = np.array(KIND_NAMES, dtype=object)[table.kind]
        elements = np.array(echo.element_spellings, dtype=object)[echo.element]
        terminals = (str(number or "") for number in table.terminal.tolist())
        cells = zip(kinds, elements, terminals, table.phases, strict=True)
        return pd.Index([" ".join(filter(None, row)) for row in cells], dtype=object)


def is_live(circuit: Circuit, pairs: Ints) -> Flags:
    return np.asarray((circuit.live[pairs] | (pairs == NO_NODE)).all(axis=1))
