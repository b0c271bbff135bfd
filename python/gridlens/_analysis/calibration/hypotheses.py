"""What each kind of fault offers to the search, and what it says of those that are chosen."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array

from gridlens._analysis.calibration.effects import Effects
from gridlens._analysis.calibration.sweep import Sweep
from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.disturbances import Wanted
from gridlens._network.circuit import Circuit


def cost_of_one_in(candidates: int, odds: float = 50, found: int = 0) -> float:
    """What a fault must gain in the objective: its prior odds, with any fault at 1 to `odds`.

    Records that have been `found` wrong in some places are likelier to be so in others.
    """
    return float(2 * np.log(odds * max(candidates, 1) / (1 + 3 * found)))


@dataclass(frozen=True)
class Offer:
    """The hypotheses of one kind, each with a number that lasts from sweep to sweep.

    One with no `spread` is a *move*: a discrete change from the present belief, whose effects are
    what they are. Any other is a factor, whose logarithm has that prior sigma.
    """

    effects: Effects
    cost: Floats
    target: Ints  # moves of one target exclude each other
    spread: Floats | float = 0.0
    least: Floats | float = 0.0  # a smaller logarithm is no fault
    level: Floats | float = 1.0  # the variance of the errors that it meets, over the stated one
    noise: Floats | float = 0.0  # the share of its effects that is the readings' own noise
    rare: Flags | bool = False  # it is seldom true, and could be made to fit other faults
    believed: dict[int, float] = field(default_factory=dict)  # the logarithms now in the model
    needed: Ints | None = None  # to be weighed whatever their scores


@dataclass(frozen=True)
class Finding:
    """A row of the findings, but for what the search adds."""

    fault: str
    element: str
    bus: str
    recorded: Any
    found: Any
    sentence: str  # with no full stop
    sigma: float = np.nan
    reading: int | None = None  # the meter that is at fault


@dataclass(frozen=True)
class Claim:
    """A fault that is believed. Its `hypothesis` is its own factor, or the move that undoes it."""

    hypothesis: int
    findings: list[Finding]
    confidence: float | None = None  # if the search does not weigh it
    place: int | None = None  # where it acts, if its hypothesis has no effects


@dataclass(frozen=True)
class Entry:
    """A finding, with what the search says of it."""

    finding: Finding
    weight: float  # which orders the findings of one fault
    confidence: float
    alternatives: list[str]
    advice: str  # what would settle it
    shown: int  # the reading whose residuals are the evidence

    @property
    def is_unlikely(self) -> bool:
        """Of unmetered load, only the place is in doubt."""
        return self.confidence < 0.5 and self.finding.fault != "unmetered_load"


class Uncertainty(Protocol):
    def sigma(self, hypothesis: int) -> float:
        """Of a chosen factor's logarithm."""

    def of_impedances(self, weights: csr_array) -> Floats:
        """The variances of sums of the types' and lines' logarithms, with a column for each."""

    def of_mean(self, reading: int) -> float:
        """The variance of the mean of an unmetered load's estimates."""


class Kind(Protocol):
    """A kind of fault, with the present belief about each of its places."""

    most: int  # how many hypotheses are weighed in a round, besides those that are needed

    def wanted(self, circuit: Circuit) -> Wanted: ...

    def offer(self, sweep: Sweep) -> Offer: ...

    def adopt(self, chosen: dict[int, float]) -> None:
        """Makes these moves, or makes these the factors."""

    def describe(self, hypothesis: int) -> str:
        """As an alternative to another fault."""

    def claims(self, sweep: Sweep, uncertainty: Uncertainty) -> Iterator[Claim]: ...
