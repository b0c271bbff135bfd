"""An estimator's options, their checks, and the settings that they give the core's solver."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, TypedDict

import numpy as np

from gridlens._arguments import is_number, require_choice
from gridlens._core import Loss, SolverSettings, Start
from gridlens._engine.devices import Selection
from gridlens._errors import InputError

Unmetered = Literal["unknown", "ratings"]

FALSE_ALARM_RATE = 1e-3  # of the chi-square test
MOST_ITERATIONS = 500  # of all a solve's attempts, by default

_LOSSES = {
    "wls": Loss.squares,
    "decoupled": Loss.squares,
    "lav": Loss.absolute,
    "huber": Loss.huber,
}


@dataclass(frozen=True, kw_only=True)
class Barrier:
    """Settings of the safety-barrier interior-point method.

    Weights are against half the objective, and margins are shares of a limit's range.
    """

    held: float = 1.0
    """The weight that stays on two-sided limits in the centred estimate."""
    initial: float = 5.0
    """The first weight. It is raised where the readings pull a power beyond its range."""
    final: float = 1e-8
    """The largest weight at which the solve may end."""
    centring: float = 0.2
    """The most of its value that the weight keeps after a step that was not cut short."""
    initial_margin: float = 1e-2
    """The first margin, by which a power may pass its limit. A held barrier has none."""
    margin_shrink: float = 0.1
    """What each step multiplies the margin by."""
    final_margin: float = 1e-10
    """The least margin."""

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            limit = math.inf if name in ("held", "initial") else 1
            if not (isinstance(value, int | float) and 0 < value < limit):
                raise InputError(
                    f"the barrier's {name} must be between 0 and {limit}, not {value!r}"
                )


class EstimatorOptions(TypedDict, total=False):
    """The types of the `**options` that public functions pass on."""

    method: Literal["wls", "decoupled", "lav", "huber"]
    base_angle_deg: float | None
    huber_threshold: float
    limits: Literal["centred", "exact"]
    relax_limits: bool
    barrier: Barrier
    state: Literal["voltages", "currents"]
    status_sigma: float | None
    taps: Selection
    capacitors: Selection
    set_points: bool
    unmetered: Unmetered
    tolerance: float
    max_iterations: int | None


@dataclass(frozen=True, kw_only=True)
class Options:
    """As `Estimator` describes them. A streamed folder's digest depends on their order."""

    method: str = "wls"
    base_angle_deg: float | None = None
    huber_threshold: float = 1.5
    limits: str = "centred"
    relax_limits: bool = False
    barrier: Barrier = field(default_factory=Barrier)
    state: str = "voltages"
    status_sigma: float | None = None
    taps: Selection = "hold"
    capacitors: Selection = "hold"
    set_points: bool = False
    unobservable: str = "raise"
    unmetered: str = "unknown"
    tolerance: float = 1e-8
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        huber, sigma, angle = self.huber_threshold, self.status_sigma, self.base_angle_deg
        require_choice("method", self.method, *_LOSSES)
        if not (isinstance(huber, int | float) and 0 < huber < np.inf):
            raise InputError(f"huber_threshold must be positive, not {huber!r}")
        require_choice("state", self.state, "voltages", "currents")
        require_choice("unobservable", self.unobservable, "raise", "mark")
        require_choice("unmetered", self.unmetered, "unknown", "ratings")
        if self.unmetered == "ratings" and self.method == "decoupled":
            raise InputError(
                "the decoupled method takes no limits, which unmetered loads get from their "
                "ratings; use method='wls'"
            )
        if sigma is not None and not (isinstance(sigma, int | float) and 0 <= sigma <= 0.1):
            raise InputError(f"status_sigma must be from 0 to 0.1 pu, not {sigma!r}")
        require_choice("limits", self.limits, "centred", "exact")
        if not isinstance(self.barrier, Barrier):
            given = type(self.barrier).__name__
            raise InputError(f"barrier must be a gridlens.Barrier, not {given}")
        if angle is not None and self.method != "decoupled":
            raise InputError(f"base_angle_deg is for method='decoupled', not {self.method!r}")
        if angle is not None and not (is_number(angle) and abs(angle) <= 90):
            raise InputError(f"base_angle_deg must be from -90 to 90, or None, not {angle!r}")

    @classmethod
    def given(cls, **options: Any) -> "Options":
        """From a user's options. Limits that come from ratings move, unless those say otherwise."""
        rated = isinstance(unmetered := options.get("unmetered"), str) and unmetered == "ratings"
        options.setdefault("relax_limits", rated)
        return cls(**options)

    def settings(self, start: str) -> SolverSettings:
        """The solver's settings for a solve from this start."""
        iterations, angle = self.max_iterations, self.base_angle_deg
        if iterations is None:
            iterations = 200 if self.method == "decoupled" else MOST_ITERATIONS
        settings = least_squares_settings(self.tolerance, iterations, start)
        settings.loss, settings.huber_threshold = _LOSSES[self.method], self.huber_threshold
        settings.decoupled = self.method == "decoupled"
        settings.base_angle = np.nan if angle is None else math.radians(angle)  # NaN: it chooses
        settings.limits.check_conflicts, settings.limits.relax = True, bool(self.relax_limits)
        settings.limits.false_alarm_rate = FALSE_ALARM_RATE
        settings.barrier.centred = self.limits == "centred"
        for name, value in asdict(self.barrier).items():
            setattr(settings.barrier, name, value)
        return settings

    def plain_settings(self) -> SolverSettings | None:
        """Those of least squares with centred limits, if these have exact ones or a robust loss."""
        if self.limits == "centred" and _LOSSES[self.method] == Loss.squares:
            return None
        plain = replace(self, method="wls", base_angle_deg=None, limits="centred")
        return replace(plain, relax_limits=False).settings("flat")


def least_squares_settings(
    tolerance: float, max_iterations: int, start: str = "flat"
) -> SolverSettings:
    """The core's defaults otherwise. `start` is "flat", "previous" or "given"."""
    if not (isinstance(tolerance, float | int) and 0 < tolerance < 1):
        raise InputError(f"tolerance must be between 0 and 1, not {tolerance!r}")
    if not (isinstance(max_iterations, int | np.integer) and 0 < max_iterations < 2**31):
        raise InputError(f"max_iterations must be a positive whole number, not {max_iterations!r}")
    settings = SolverSettings()
    settings.tolerance, settings.max_iterations = tolerance, int(max_iterations)
    settings.start = getattr(Start, start)
    return settings
