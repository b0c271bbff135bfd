"""What a stability analysis was asked, and the equations and the curve that follow from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gridlens._analysis.answers import answers_format
from gridlens._analysis.stability.equations import Equations
from gridlens._analysis.stability.probes import Probes
from gridlens._analysis.stability.state import Solved
from gridlens._analysis.stability.tracing import Solution, Trace
from gridlens._arrays import Complexes, Floats
from gridlens._errors import ConvergenceError, InputError
from gridlens._estimation.result import Result
from gridlens._estimation.tables import no_measurements
from gridlens._network.circuit import NO_NODE
from gridlens._pickles import Format, State, checked


@dataclass(frozen=True)
class Case:
    """A pickle holds only the fields. The rest is worked out again if a method needs it."""

    result: Result
    reactive_limits: bool
    pickup: str | None = None  # what supplies the growing load. None if it does not grow.
    buses: Sequence[str | int] | None = None  # where it grows. None for everywhere.

    @cached_property
    def solved(self) -> Solved:
        return Solved(self.result)

    @cached_property
    def probes(self) -> Probes:
        return Probes(self.solved.passive)

    @cached_property
    def load_growth(self) -> Complexes:
        """Of each injection, for a unit of loading."""
        solved = self.solved
        bus = solved.passive.circuit.node_bus[solved.pairs.max(axis=1)]
        growth = solved.state.power * (solved.is_load & self.probes.at(self.buses, bus))
        if not (np.abs(growth) > 1e-12).any():
            where = "" if self.buses is None else " at those buses"
            raise InputError(f"there is no live load to raise{where}")
        return growth

    @cached_property
    def equations(self) -> Equations:
        growth = None if self.pickup is None else self.load_growth
        if self.pickup == "generators":
            growth = self.load_growth + _dispatch(self.solved, self.load_growth)
        return Equations(self.solved, self.reactive_limits, growth)

    @cached_property
    def trace(self) -> Trace:
        trace = Trace(self.equations)
        if trace.nose is None:
            raise _no_nose(self.equations, trace)
        return trace

    @property
    def examined(self) -> Solution:
        """Where the modes are found: at the nose if the load grows, and else at the result."""
        if self.pickup is None:
            return Solution(self.equations.start, self.equations.holding)
        assert self.trace.nose is not None
        return self.trace.solutions[self.trace.nose]


def case_format(noun: str, version: int, answers: Mapping[type, str]) -> Format:
    """As `answers_format`, for an object that also has a `_case`."""
    form = answers_format(noun, version, answers)

    def pack(subject: object) -> State:
        case = vars(subject)["_case"]
        return form.pack(subject) | {"case": {x.name: getattr(case, x.name) for x in fields(Case)}}

    def unpack(state: State) -> State:
        checked(state["case"]["result"], Result)
        return {**form.unpack(state), "_case": Case(**state["case"])}

    return Format(noun, version, pack, unpack)


def _dispatch(solved: Solved, growth: Complexes) -> Floats:
    """Each generator's output grows by the share that its island's whole load does."""
    power = solved.state.power.real
    island = solved.passive.circuit.island[solved.pairs.max(axis=1)]
    producing = ~solved.is_load & (power < 0)
    load, added = np.bincount(island, power * ~producing), np.bincount(island, growth.real)
    supply = np.maximum(load, -np.bincount(island, power * producing))
    share = np.divide(added, supply, out=np.zeros(len(load)), where=supply > 0)
    return np.asarray(power * producing * share[island])


def _no_nose(equations: Equations, trace: Trace) -> ConvergenceError:
    passive, last = equations.solved.passive, trace.solutions[-1].point
    place = passive.place[: passive.circuit.conductor_count]
    return ConvergenceError(
        f"no nose was found up to {last[-1]:.4g} times the load. Loads that a source feeds "
        "directly, or that give power, may have none.",
        iterations=len(trace.solutions) - 1,
        voltage=np.where(place == NO_NODE, 0, equations.variables(last)[place]),
        residuals=no_measurements(),
    )
