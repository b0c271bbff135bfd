"""The problem that a snapshot's taps and switch statuses make."""

from collections.abc import Sequence

import numpy as np

from gridlens._arrays import Flags, Floats, Ints, matches
from gridlens._engine.problem import Formulation, Problem, Recent
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import Kind
from gridlens._measurements.settings import apply_settings, with_settings
from gridlens._measurements.table import Table
from gridlens._network import elements as el
from gridlens._network.bonds import LEAST_SIEMENS
from gridlens._network.breakers import Breakers, Contact, switch_elements
from gridlens._network.circuit import Circuit
from gridlens._network.phases import NEUTRAL, parse_nodes
from gridlens._network.settings import has_tap_table
from gridlens._network.tap_changes import TapChangers


def lost_settings(table: Table, rows: Ints, values: Floats) -> Ints:
    """Those of these rows of settings that have no value, where no other row stands in.

    A row that the table itself switches off, by an infinite sigma, does not count.
    """
    if not np.isnan(values[rows]).any():
        return rows[:0]
    rows = rows[table.sigma[rows] != np.inf]
    missing = np.isnan(values[rows])
    # A status with no phase or terminal is that of every pole at every end, and a tap with no
    # terminal is the usual one.
    is_tap = table.each(Kind.is_tap)[rows]
    has_phase = np.array([bool(name) for name in table.phase_names])[table.phase[rows]]
    device = 2 * table.element[rows] + is_tap
    pole = np.where(is_tap, 0, has_phase * (1 + table.phase[rows]))
    part = table.terminal[rows] * (pole.max(initial=0) + 1) + pole
    place = device * (part.max(initial=0) + 1) + part
    covered = np.isin(place, place[~missing]) | np.isin(device, device[~missing & (part == 0)])
    return np.asarray(rows[~covered])


def _keeps_analysis(element: el.Element | None, metered: bool) -> bool:
    """Whether a move of its tap changes only numbers that a changed copy of a problem can take.

    A tap table moves impedances too. A shunt's steps decide whether its star point is live, whether
    it is a bond, and which voltages a meter on it depends on.
    """
    if not isinstance(element, el.Shunt):
        return isinstance(element, el.Transformer | el.PiBranch) and not has_tap_table(element)
    if metered or not element.in_service or max(element.nodes, default=NEUTRAL) >= NEUTRAL:
        return False
    siemens = np.abs(element.steps_siemens).sum(axis=0).reshape(len(element.nodes), -1)
    return bool(np.triu(siemens, 1).max() <= LEAST_SIEMENS)


class Switching:
    """A switch with a `closed` row is a breaker, and with a `status_sigma` every switch is.

    Any other setting is compiled into the circuit, so each of its values has its own problem. One
    that differs from the last only in its taps and shunts' steps is a changed copy of that.
    """

    def __init__(self, circuit: Circuit, table: Table, formulation: Formulation) -> None:
        self._circuit, self._table, self._formulation = circuit, table, formulation
        self.binding = bind(circuit, table)
        rows = np.flatnonzero(table.each(Kind.is_status))
        self._breakers: Breakers | None = None
        self._row = self._breaker = np.empty(0, np.int64)
        if len(rows) or formulation.status_sigma is not None:
            self._find_breakers(rows)
        self._compiled: Ints = np.setdiff1d(self.binding.settings, self._row)
        if formulation.parameters is not None:
            self._compiled = np.setdiff1d(self._compiled, formulation.parameters.rows)
        self._analyses: Recent[Problem] = Recent()
        self._is_tap: Flags = table.each(Kind.is_tap)[self._compiled]
        if self._is_tap.any():
            element = table.element[self._compiled]
            metered = np.isin(element, table.element[~table.each(Kind.is_setting)])
            units = (circuit.model.elements.get(table.element_names[k]) for k in element)
            self._is_tap &= np.fromiter(map(_keeps_analysis, units, metered), bool)
        self._taps: TapChangers | None = None
        if self._is_tap.any() and formulation.parameters is None:
            named = circuit.targets(table.element_names)[
                table.element[self._compiled[self._is_tap]]
            ]
            self._taps = TapChangers(circuit, np.unique(named))
        self._last: tuple[bytes, Problem] | None = None  # with its settings other than taps

    def _find_breakers(self, rows: Ints) -> None:
        circuit, table = self._circuit, self._table
        named = circuit.targets(table.element_names)
        element, switches = named[table.element[rows]], switch_elements(circuit)
        if self._formulation.status_sigma is None:
            switches = np.intersect1d(switches, element)
        if not len(switches):
            return
        self._breakers = breakers = Breakers(circuit, switches)
        poles = np.array([(*parse_nodes(table.phase_of(row)), 0)[0] for row in rows], np.int64)
        asker, breaker = matches(breakers.element, element)
        pole = poles[asker]
        fits = (pole == 0) | (pole == breakers.pole[breaker])
        self._row, self._breaker = rows[asker[fits]], breaker[fits]
        self._shared = np.unique(self._row[np.bincount(self._breaker)[self._breaker] > 1])

    def problem_for(self, values: Floats, flipped: Sequence[int] = ()) -> Problem:
        """A setting that is missing among `values` is as in the network.

        The breakers `flipped` are the reverse of whatever is reported.
        """
        given = values[self._compiled]
        problem = self._analyses.get(given.tobytes(), lambda: self._analyse(given))
        if self._breakers is None:
            return problem
        reported = self._reported(values)
        contact, known = self._breakers.in_network.copy(), ~np.isnan(reported)
        contact[self._breaker[known]] = reported[known]
        contact[list(flipped)] ^= 1
        return problem.switched(contact)

    def unreported(self, values: Floats) -> Flags:
        """The breakers that have rows, but no value in any."""
        missing = np.zeros(0 if self._breakers is None else len(self._breakers.pole), dtype=bool)
        missing[self._breaker] = True
        missing[self._breaker[~np.isnan(self._reported(values))]] = False
        return missing

    def lost(self, values: Floats, problem: Problem | None = None) -> Ints:
        """The rows with no value whose setting `problem` takes from the network."""
        rows = lost_settings(self._table, self._compiled, values)
        if self._breakers is None:
            return rows
        assumed = self.unreported(values)
        if problem is not None and problem.breakers is not None:
            assumed &= problem.contact != Contact.UNKNOWN
        statuses = self._row[assumed[self._breaker]]
        return np.union1d(rows, statuses[self._table.sigma[statuses] != np.inf])

    def fill(self, values: Floats) -> None:
        """Gives each row of an unreported breaker the network's status, if its poles agree."""
        if self._breakers is not None:
            missing, size = self.unreported(values)[self._breaker], len(values)
            rows, status = self._row[missing], self._breakers.in_network[self._breaker[missing]]
            closed = np.bincount(rows, status, size)[rows] / np.bincount(rows, None, size)[rows]
            values[rows] = np.where(closed % 1 == 0, closed, np.nan)

    def _reported(self, values: Floats) -> Floats:
        reported = np.where(self._table.sigma[self._row] == np.inf, np.nan, values[self._row])
        odd = ~(np.isnan(reported) | (reported == Contact.OPEN) | (reported == Contact.CLOSED))
        if len(self._row) and (odd.any() or len(self._shared)):
            rows = np.union1d(self._row[odd], self._shared)
            # It raises the error that says what is wrong.
            apply_settings(self._circuit.model, self._table, rows, values[rows])
        return reported

    def _analyse(self, given: Floats) -> Problem:
        others, last = given[~self._is_tap].tobytes(), self._last
        if self._taps is not None and last is not None and last[0] == others:
            model = apply_settings(self._circuit.model, self._table, self._compiled, given)
            problem = last[1].retapped(self._taps.change_to(model))
        else:
            problem = self._compile(given)
        self._last = others, problem
        return problem

    def _compile(self, given: Floats) -> Problem:
        circuit, table = self._circuit, self._table
        binding, breakers = self.binding, self._breakers
        circuit = with_settings(circuit, table, self._compiled, given)
        if breakers is not None and circuit is not self._circuit:
            breakers = Breakers(circuit, breakers.switches)
        if breakers is not None:
            circuit = breakers.closed
        if circuit is not self._circuit:
            binding = bind(circuit, table)
        tapped = None if self._taps is None else self._taps.terminals
        return Problem(circuit, table, binding, self._formulation, breakers, tapped=tapped)
