"""What an estimate takes as given, and the faults that a diagnosis may find in it."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Protocol

from gridlens._analysis.diagnosis.budget import Budget
from gridlens._engine.core import Linearized
from gridlens._engine.options import Options
from gridlens._engine.problem import Problem, Snapshot
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._measurements.table import Table
from gridlens._network.model import Model
from gridlens._network.network import NetworkData


@dataclass(frozen=True)
class BaseCase:
    """The network, the readings and the statuses that a hypothesis takes as right."""

    network: NetworkData
    table: Table
    options: Options
    budget: Budget  # shared by all the cases of a diagnosis
    flipped: tuple[int, ...] = ()  # the breakers that are taken to be the reverse of their report
    _analysed: dict[str, Fitter] = field(default_factory=dict)

    def fitter(self, robust: str | None = None) -> Fitter:
        """A fitter for the case's own method, or for a robust one. Each is analysed once."""
        method = robust or self.options.method
        if method not in self._analysed:
            options = replace(self.options, method=method)
            self._analysed[method] = Fitter(self.network.circuit, self.table, options)
        fitter = copy(self._analysed[method])
        fitter.flipped = self.flipped
        return fitter

    def flipping(self, breaker: int) -> "BaseCase":
        return replace(self, flipped=(*self.flipped, breaker))

    def edited(self, model: Model, table: Table) -> "BaseCase":
        """The case on a new model, analysed afresh. Rows and switches must keep their order."""
        return BaseCase(NetworkData(model), table, self.options, self.budget, self.flipped)

    def corrected(self, faults: Iterable["Fault"]) -> "BaseCase":
        base_case = self
        for fault in sorted(faults, key=lambda fault: fault.element):
            base_case = fault.correct(base_case)
        return base_case


class Fault(Protocol):
    """A hashable correction to one element. All those to the same element count as one error."""

    @property
    def element(self) -> str: ...
    def correct(self, base_case: BaseCase) -> BaseCase: ...


Faults = frozenset[Fault]
Candidates = dict[Faults, float]
"""Faults to try together, each set with about the most that it could take off the objective.

A fault that is already assumed is withdrawn by a candidate that names it again.
"""


@dataclass(frozen=True)
class Evidence:
    """One attempt at an estimate. `fit` and `model` are None if it failed."""

    base_case: BaseCase  # with `faults` corrected
    faults: Faults
    problem: Problem
    snapshot: Snapshot
    fit: EstimateFit | None
    model: Linearized | None
    threshold: float
    floor: float  # a candidate with a smaller predicted gain will not be tried yet
    explained: bool = False  # errors were found, and nothing that is left stands out


HypothesisSource = Callable[[Evidence], Candidates]
"""Proposes candidates for one kind of fault. It must not solve on the evidence's own analysis."""


def elements(faults: Iterable[Fault]) -> set[str]:
    return {fault.element for fault in faults}
