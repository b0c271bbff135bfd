"""What an estimate takes as given, and the faults that a diagnosis may find in it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Protocol

from gridlens import _core
from gridlens._engine.problem import Problem, Snapshot
from gridlens._estimation.estimator import Estimator, EstimatorOptions
from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.table import Table
from gridlens._network.network import Network


@dataclass(frozen=True)
class Premises:
    network: Network
    table: Table
    options: EstimatorOptions
    flipped: tuple[int, ...] = ()  # the breakers that are taken to be the reverse of their report
    _analysed: dict[str | None, Estimator] = field(default_factory=dict)

    def estimator(self, robust: str | None = None) -> Estimator:
        """With the premises' own method, or a robust one. Each is analysed once."""
        if robust not in self._analysed:
            options = self.options if robust is None else {**self.options, "method": robust}
            self._analysed[robust] = Estimator(self.network, self.table, **options)
        estimator = self._analysed[robust]
        if not self.flipped:
            return estimator
        other = object.__new__(Estimator)  # a copy would have a core of its own
        vars(other).update(vars(estimator), _switching=estimator._switching.flipping(self.flipped))
        return other

    def flipping(self, breaker: int) -> "Premises":
        return replace(self, flipped=(*self.flipped, breaker))

    def edited(self, network: Network, table: Table) -> "Premises":
        """For a correction that needs a new analysis. Rows and switches must keep their order."""
        return Premises(network, table, self.options, self.flipped)

    def corrected(self, faults: Iterable["Fault"]) -> "Premises":
        premises = self
        for fault in sorted(faults, key=lambda fault: fault.element):
            premises = fault.correct(premises)
        return premises


class Fault(Protocol):
    """A hashable correction to one element. All those to the same element count as one error."""

    @property
    def element(self) -> str: ...
    def correct(self, premises: Premises) -> Premises: ...


Faults = frozenset[Fault]
Leads = dict[Faults, float]
"""Faults to try together, each set with about the most that it could take off the objective.

A fault that is already assumed is withdrawn by a lead that names it again.
"""


@dataclass(frozen=True)
class Evidence:
    """One attempt at an estimate. `fit` and `model` are None if it failed."""

    premises: Premises  # with `faults` corrected
    faults: Faults
    problem: Problem
    snapshot: Snapshot
    fit: EstimateFit | None
    model: _core.Linearized | None
    threshold: float
    floor: float  # a lead that promises less will not be tried yet


Informant = Callable[[Evidence], Leads]
"""Knows one kind of fault. It may solve on any analysis but that of the evidence."""


def elements(faults: Iterable[Fault]) -> set[str]:
    return {fault.element for fault in faults}
