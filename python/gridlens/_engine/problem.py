"""One topology with one measurement table, analysed once and solved many times."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridlens import _core
from gridlens._arrays import Complexes, Floats, Ints
from gridlens._engine.core_input import core_circuit, make_core, with_breakers
from gridlens._engine.unknowns import Unknowns
from gridlens._measurements.binding import Binding, bind
from gridlens._measurements.table import Table
from gridlens._network.breakers import Breakers, Contact, Statuses
from gridlens._network.circuit import Circuit

_KEPT = 4
_Item = TypeVar("_Item")


class Recent(Generic[_Item]):
    """The last few things that were made. Threads may share it."""

    def __init__(self) -> None:
        self._items: dict[bytes, _Item] = {}

    def get(self, key: bytes, make: Callable[[], _Item]) -> _Item:
        item = self._items.get(key)
        if item is None:
            item = make()
            self._items = dict([*list(self._items.items())[1 - _KEPT :], (key, item)])
        return item


@dataclass(frozen=True)
class Formulation:
    """The options that shape an analysis."""

    branch_currents: bool = False
    status_sigma: float | None = None
    unknowns: Unknowns | None = None  # the taps and capacitors to estimate


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The numbers of one solve, in the table's units."""

    values: Floats
    sigmas: Floats | None  # None for the table's
    lower: Floats  # of the limited rows alone
    upper: Floats
    unlisted: Floats | None = None  # the values and sigmas of the readings that Unknowns adds

    @property
    def first_limit(self) -> int:
        """Where the limited powers start among a solution's readings."""
        return len(self.values) + (0 if self.unlisted is None else self.unlisted.shape[1])

    def for_core(self) -> tuple[Floats, Floats | None]:
        if self.unlisted is None or self.sigmas is None:
            return self.values, self.sigmas
        return np.append(self.values, self.unlisted[0]), np.append(self.sigmas, self.unlisted[1])

    def solve_on(self, core: _core.Estimator, options: _core.SolverSettings) -> _core.Solution:
        return core.solve(*self.for_core(), options, self.lower, self.upper)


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
    ) -> None:
        self.circuit, self.table, self.binding = circuit, table, binding
        self.formulation, self.breakers = formulation, breakers
        self.contact: Ints = np.empty(0, np.int64)
        """Each breaker's status, as a `Contact`."""
        self.limited = rows = table.limited
        readings = binding.readings
        arrays = replace(
            core_circuit(circuit, binding.declared),
            branch_currents=formulation.branch_currents,
            status_sigma=formulation.status_sigma or 0.0,
        )
        if (unknowns := formulation.unknowns) is not None:
            arrays, readings = unknowns.extend(circuit, arrays, readings)
            self.binding = replace(binding, settings=unknowns.unread(binding.settings))
        if len(rows):
            readings = readings.with_limits(rows, table.upper[rows] - table.lower[rows])
        if breakers is not None:
            arrays = with_breakers(arrays, breakers, sources or breakers.apart)
        self._core = make_core(arrays, readings)
        self._batches = _core.BatchSolver()
        self._busy = threading.Lock()  # the core runs without the GIL
        self._topology: _core.Topology | None = None
        self._analysis: Problem | None = None  # the one that this was switched from
        self._switched: Recent[Problem] = Recent()

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        """Problems that shared a core share its copy."""
        other = memo[id(self)] = copy(self)
        if id(self._core) not in memo:
            with self._busy:
                memo[id(self._core)] = self._core.copy(), _core.BatchSolver(), threading.Lock()
        other._core, other._batches, other._busy = memo[id(self._core)]
        other._analysis, other._switched = deepcopy((self._analysis, self._switched), memo)
        return other

    def switched(self, contact: Ints) -> "Problem":
        """The same analysis under other statuses of the breakers."""
        analysis, contact = self._analysis or self, np.minimum(contact, Contact.UNKNOWN)
        return analysis._switched.get(contact.tobytes(), lambda: analysis._under(contact))

    def _under(self, contact: Ints) -> "Problem":
        breakers = self.breakers
        assert breakers is not None
        circuit, statuses = breakers.switched(contact)
        if breakers.can_hold(statuses):
            other = copy(self)
        else:
            other, circuit, statuses = self._cut_to(circuit, contact)
        other.circuit, other.contact, other._analysis = circuit, contact, self
        other._topology = _core.Topology(other._core, statuses)
        return other

    def _cut_to(self, circuit: Circuit, contact: Ints) -> tuple["Problem", Circuit, Statuses]:
        """An analysis of its own, with what is dead in `circuit` left out."""
        assert self.breakers is not None
        held = (contact == Contact.OPEN) & self.breakers.beside_dead(circuit)
        breakers = Breakers(self.breakers.given, self.breakers.switches, held)
        circuit, statuses = breakers.switched(contact)
        closed = breakers.closed
        sources = closed.opened(breakers.ends[statuses.contact % 2 == 0].ravel())  # not conducting
        binding = bind(closed, self.table)
        problem = Problem(closed, self.table, binding, self.formulation, breakers, sources)
        return problem, circuit, statuses

    @contextmanager
    def _core_in_use(self) -> Iterator[_core.Estimator]:
        with self._busy:
            if self._topology is not None:
                self._core.set_topology(self._topology)
            yield self._core

    def solve(self, snapshot: Snapshot, options: _core.SolverSettings) -> _core.Solution:
        with self._busy:  # spelt out, since a context manager would cost a small solve 5%
            if self._topology is not None:
                self._core.set_topology(self._topology)
            return snapshot.solve_on(self._core, options)

    def solve_batch(
        self,
        values: Floats,
        sigmas: Floats | None,
        lower: Floats,
        upper: Floats,
        options: _core.SolverSettings,
        threads: int,
        voltage: Complexes,
    ) -> NDArray[np.void]:
        with self._core_in_use() as core:
            return self._batches.solve(
                core, values, sigmas, lower, upper, options, threads, voltage
            )

    @contextmanager
    def linearized(
        self, snapshot: Snapshot, solution: _core.Solution
    ) -> Iterator[_core.Linearized]:
        """The statistics at `solution`, which hold only inside the block. Solve nothing there."""
        with self._core_in_use() as core:
            yield core.linearize(solution, *snapshot.for_core(), snapshot.lower, snapshot.upper)

    def set_start(self, voltages: Complexes) -> None:
        """The node voltages for a start that is "given"."""
        with self._core_in_use() as core:
            core.set_start(voltages)

    def criticality(self, snapshot: Snapshot) -> _core.Criticality:
        with self._core_in_use() as core:
            return core.criticality(*snapshot.for_core(), snapshot.lower, snapshot.upper)

    def spare_core(self) -> _core.Estimator:
        """A copy for side calculations, which leaves this one's warm start alone."""
        with self._core_in_use() as core:
            return core.copy()

    def unknown_terminals(self) -> Ints:
        """The ends of the breakers whose status is unknown."""
        if self.breakers is None:
            return np.empty(0, np.int64)
        return np.ravel(self.breakers.ends[self.contact == Contact.UNKNOWN])
