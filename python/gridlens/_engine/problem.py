"""One topology with one measurement table, analysed once and solved many times."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar
from weakref import ref

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gridlens._arrays import Complexes, Floats, Ints
from gridlens._core import (
    Criticality,
    Estimator,
    Linearized,
    SeriesScores,
    Solution,
    SolverSettings,
    Topology,
)
from gridlens._engine.core_input import core_circuit, make_core, with_breakers
from gridlens._engine.options import Options
from gridlens._engine.parameters import Parameters
from gridlens._engine.sources import Sources
from gridlens._engine.workspace import Workspace
from gridlens._measurements.binding import Binding, bind
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.table import Table
from gridlens._network.breakers import Breakers, Contact, Statuses
from gridlens._network.circuit import Circuit
from gridlens._network.tap_changes import TapChange

_Item = TypeVar("_Item")


class Recent(Generic[_Item]):
    """A cache of the last few items made. Threads may share it."""

    def __init__(self, most: int = 4) -> None:
        self._most = most
        self._items: dict[Hashable, _Item] = {}

    def get(self, key: Hashable, make: Callable[[], _Item]) -> _Item:
        item = self._items.get(key)
        if item is None:
            self.put(key, item := make())
        return item

    def put(self, key: Hashable, item: _Item) -> None:
        self._items = dict([*list(self._items.items())[1 - self._most :], (key, item)])


@dataclass(frozen=True)
class Formulation:
    """The options that shape an analysis."""

    branch_currents: bool = False
    status_sigma: float | None = None
    parameters: Parameters | None = None  # the taps and capacitors to estimate
    unmetered: Table | None = None  # powers outside the table, which may be guessed or limited
    reduce: bool = True  # False saves a second analysis where statistics by node are sure to follow
    inputs: tuple[Circuit, Table, Options] | None = None  # a Fitter's, for its results' pickles
    source_priors: bool = False  # whether to append readings of the sources' voltages


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The numbers of one solve, in the table's units."""

    values: Floats
    sigmas: Floats | None  # None for the table's
    lower: Floats  # of the limited rows alone
    upper: Floats
    appended: Floats | None = None  # the values and sigmas of what Parameters or Sources adds
    guesses: Floats | None = None  # the same of the formulation's unmetered powers, which come next

    @property
    def first_limit(self) -> int:
        """Where the limited powers start among a solution's readings."""
        added = (x.shape[1] for x in (self.appended, self.guesses) if x is not None)
        return len(self.values) + sum(added)

    def with_priors(self, priors: Floats, of_sources: int) -> "Snapshot":
        """With these values and sigmas of the sources' voltages and then of the powers."""
        return replace(self, appended=priors[:, :of_sources], guesses=priors[:, of_sources:])

    def for_core(self) -> tuple[Floats, Floats | None]:
        if (self.appended is None and self.guesses is None) or self.sigmas is None:
            return self.values, self.sigmas
        added = np.hstack([x for x in (self.appended, self.guesses) if x is not None])
        return np.append(self.values, added[0]), np.append(self.sigmas, added[1])


@dataclass(frozen=True)
class KnownState:
    """The fields of the core's `KnownState`, in per unit."""

    node_voltages: Complexes
    node_powers: Complexes
    load_powers: Complexes
    terminal_currents: Complexes


SpareSolver = Callable[[Snapshot, SolverSettings], Solution]


class Problem:
    """With `breakers`, `circuit` is their closed one, and only what `switched` gives is solved."""

    def __init__(
        self,
        circuit: Circuit,
        table: Table,
        binding: Binding,
        formulation: Formulation,
        breakers: Breakers | None = None,
        sources: Circuit | None = None,
        tapped: Ints | None = None,
    ) -> None:
        """`tapped` are the terminals of the transformers that `retapped` may be given."""
        self.circuit, self.table, self.binding = circuit, table, binding
        self.formulation, self.breakers = formulation, breakers
        self.contact: Ints = np.empty(0, np.int64)
        """Each breaker's status, as a `Contact`."""
        rows, readings = table.limited, binding.readings
        width = table.upper[rows] - table.lower[rows]
        arrays = replace(
            core_circuit(circuit, binding.declared),
            branch_currents=formulation.branch_currents,
            status_sigma=formulation.status_sigma or 0.0,
        )
        if (parameters := formulation.parameters) is not None:
            arrays, readings = parameters.extend(circuit, arrays, readings)
            self.binding = replace(binding, settings=parameters.unread(binding.settings))
        if formulation.source_priors:
            readings = readings.followed_by(Sources.of(circuit).readings())
        if (unmetered := formulation.unmetered) is not None:
            rows = np.append(rows, len(readings.part) + np.arange(len(unmetered)))
            width = np.append(width, unmetered.upper - unmetered.lower)
            readings = readings.followed_by(bind(circuit, unmetered).readings)
        self.limited = rows
        """The readings that have limits: rows of the table, and then any unmetered powers."""
        if len(rows):
            readings = readings.with_limits(rows, width)
        if breakers is not None:
            arrays = with_breakers(arrays, breakers, sources or breakers.apart)
        # A balanced grid has few buses to eliminate, and its flat start counts on them all.
        reduced = replace(arrays, reduce=formulation.reduce and not arrays.balanced)
        if tapped is not None:
            reduced = replace(reduced, changing_terminals=tapped)
        self.core_input = arrays, readings
        self.workspace = Workspace(
            make_core(reduced, readings), partial(make_core, *self.core_input)
        )
        self.statuses: Statuses | None = None
        self.topology: Topology | None = None
        # A problem owns those that were switched from it. Each of those has a childless copy of it
        # and a weak reference to the others, so that none waits for the cycle collector.
        self.parent: Problem | None = None
        self.children: Recent[Problem] | None = Recent()
        self.siblings: ref[Recent[Problem]] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        """Shares the analysis. Problems that shared a workspace share its copy."""
        other = memo[id(self)] = copy(self)
        own = self.workspace, self.parent, self.children
        other.workspace, other.parent, other.children = deepcopy(own, memo)
        siblings = deepcopy(self.siblings() if self.siblings else None, memo)
        other.siblings = None if siblings is None else ref(siblings)
        return other

    def limit_names(self) -> pd.DataFrame:
        """The columns that say which power each limit is on."""
        tables = [table for table in (self.table, self.formulation.unmetered) if table is not None]
        parts = [table.frame.iloc[table.limited][NAMING_COLUMNS] for table in tables]
        return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)

    def retapped(self, change: TapChange) -> "Problem":
        """The same analysis with other taps. It must be none that `switched` gave."""
        other, (arrays, readings) = copy(self), self.core_input
        other.breakers = self.breakers and self.breakers.retapped(change)
        other.circuit = other.breakers.closed if other.breakers else change.applied_to(self.circuit)
        stamps = other.circuit.stamps
        arrays = replace(arrays, entry_weight=stamps.entry_weight, shunt_value=stamps.shunt_value)
        with self.core_in_use() as core:
            other.workspace = Workspace(core.changed(change), partial(make_core, arrays, readings))
        other.core_input, other.children = (arrays, readings), Recent()
        return other

    def switched(self, contact: Ints) -> "Problem":
        """The same analysis under other statuses of the breakers."""
        contact = np.minimum(contact, Contact.UNKNOWN)
        cache = (self.siblings() if self.siblings else self.children) or Recent()
        return cache.get(contact.tobytes(), lambda: (self.parent or self).under(contact, cache))

    def under(self, contact: Ints, siblings: "Recent[Problem]") -> "Problem":
        """A new problem for `switched`, which will be kept among `siblings`."""
        breakers = self.breakers
        assert breakers is not None
        circuit, statuses = breakers.switched(contact)
        if breakers.can_hold(statuses):
            other = copy(self)
        else:
            other, circuit, statuses = self._without_dead(circuit, contact)
        other.circuit, other.contact, other.parent = circuit, contact, copy(self)
        other.children = other.parent.children = None
        other.siblings = ref(siblings)
        other.statuses, other.topology = statuses, Topology(other.workspace.core, statuses)
        return other

    def _without_dead(self, circuit: Circuit, contact: Ints) -> tuple["Problem", Circuit, Statuses]:
        """An analysis of its own, with what is dead in `circuit` left out."""
        assert self.breakers is not None
        held = (contact == Contact.OPEN) & self.breakers.beside_dead(circuit)
        breakers = Breakers(self.breakers.given, self.breakers.switches, held)
        circuit, statuses = breakers.switched(contact)
        closed = breakers.closed
        not_conducting = np.isin(statuses.contact, (Contact.OPEN, Contact.UNKNOWN))
        sources = closed.opened(breakers.terminals[not_conducting].ravel(), circuit.suppliers)
        binding = bind(closed, self.table)
        problem = Problem(closed, self.table, binding, self.formulation, breakers, sources)
        return problem, circuit, statuses

    @contextmanager
    def core_in_use(self, *, whole: bool = False) -> Iterator[Estimator]:
        """The core that solves, or the one with every bus. No other thread uses it meanwhile."""
        with self.workspace.lock:
            if self.topology is not None:
                self.workspace.core.set_topology(self.topology)
            yield self.workspace.whole(self.statuses) if whole else self.workspace.core

    def solve(
        self, snapshot: Snapshot, settings: SolverSettings, known: KnownState | None = None
    ) -> Solution:
        """A `known` state stands in for the previous solution, if the settings start from that."""
        with self.workspace.lock:  # spelt out, since a context manager would cost a small solve 5%
            if self.topology is not None:
                self.workspace.core.set_topology(self.topology)
            core, (values, sigmas) = self.workspace.core, snapshot.for_core()
            if known is not None:
                core.start_near(known)
            return core.solve(values, sigmas, settings, snapshot.lower, snapshot.upper)

    def solve_batch(
        self,
        values: Floats,
        sigmas: Floats | None,
        lower: Floats,
        upper: Floats,
        settings: SolverSettings,
        threads: int,
        voltage: Complexes,
        scores: SeriesScores | None = None,
    ) -> NDArray[np.void]:
        with self.core_in_use(whole=scores is not None) as core:
            return self.workspace.batches.solve(
                core, values, sigmas, lower, upper, settings, threads, voltage, scores
            )

    @contextmanager
    def linearized(
        self, snapshot: Snapshot, solution: Solution, *, whole: bool = True
    ) -> Iterator[Linearized]:
        """The statistics at `solution`, which hold only inside the block. Solve nothing there.

        Those by reading are right even if it is not `whole`.
        """
        with self.core_in_use(whole=whole) as core:
            yield core.linearize(solution, *snapshot.for_core(), snapshot.lower, snapshot.upper)

    def spare_core(self, *, whole: bool = False) -> Estimator:
        """A copy, whose solves leave the warm start alone."""
        with self.core_in_use(whole=whole) as core:
            return core.copy()

    def restore(
        self,
        snapshot: Snapshot,
        voltages: Complexes,
        rest: Complexes,
        turns: list[tuple[int, float]],
    ) -> Solution:
        """An earlier solution, from its first voltages, `rest_of_state` and `ammeter_turns`."""
        with self.core_in_use() as core:
            numbers = *snapshot.for_core(), snapshot.lower, snapshot.upper
            return core.restore(voltages, rest, turns, *numbers)

    def set_start(self, voltages: Complexes) -> None:
        """The node voltages for a start that is "given"."""
        with self.core_in_use() as core:
            core.set_start(voltages)

    def criticality(self, snapshot: Snapshot) -> Criticality:
        with self.core_in_use(whole=True) as core:
            return core.criticality(*snapshot.for_core(), snapshot.lower, snapshot.upper)

    def spare_solver(self) -> SpareSolver:
        spare = self.spare_core()
        return lambda snapshot, settings: spare.solve(
            *snapshot.for_core(), settings, snapshot.lower, snapshot.upper
        )

    def unknown_terminals(self) -> Ints:
        """The terminal conductors of the breakers whose status is unknown."""
        if self.breakers is None:
            return np.empty(0, np.int64)
        return np.ravel(self.breakers.terminals[self.contact == Contact.UNKNOWN])
