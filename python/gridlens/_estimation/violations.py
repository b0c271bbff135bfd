"""Voltages and loadings that are out of range, and how probable each is.

The truth is taken as normal about the estimate, with the estimate's sigma. That is its posterior
where nothing else is known, so a probability holds as far as the sigma does.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from gridlens._arguments import is_number, require_flag, require_share
from gridlens._arrays import Floats, Ints
from gridlens._errors import InputError
from gridlens._estimation import tables
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.uncertainty import VOLTAGES_AND_LOADINGS
from gridlens._network.circuit import Circuit

KINDS = OVERLOAD, LOW, HIGH = "overload", "low_voltage", "high_voltage"
PROBABLE = 0.5  # the probability of an estimate that is just beyond its limit
_ROUNDING = 1e-7  # of a limit: a generator that holds 1.05 pu is not above 1.05


@dataclass(frozen=True)
class OperatingLimits:
    low_pu: float = 0.95
    high_pu: float = 1.05
    max_loading_percent: float = 100

    def __post_init__(self) -> None:
        for field in fields(self):
            if not (is_number(limit := getattr(self, field.name)) and limit >= 0):
                raise InputError(f"{field.name} must be a number from 0, not {limit!r}")
        if not self.low_pu < self.high_pu:
            raise InputError(f"low_pu, {self.low_pu:g}, must be below high_pu, {self.high_pu:g}")


def require_options(min_probability: float, model: bool) -> None:
    """Checks the arguments of a public `violations` that are not its limits."""
    require_share("min_probability", min_probability)
    require_flag("model", model)


class Found(NamedTuple):
    """Violations as arrays. A kind is a place in KINDS, and a row one of `buses` or `branches`."""

    kind: Ints
    row: Ints
    value: Floats
    limit: Floats
    sigma: Floats
    probability: Floats


NONE_FOUND = Found(*np.empty((2, 0), np.int64), *np.empty((4, 0)))


@dataclass(frozen=True)
class OperatingState:
    """What is held to the limits: each row of a result's `buses`, and of its `branches`.

    A neutral's voltage, a dead conductor's, a branch with no rating and what the readings do not
    determine are NaN. So is a sigma that is not known.
    """

    vm_pu: Floats
    vm_sigma_pu: Floats
    loading_percent: Floats
    loading_sigma_percent: Floats

    @classmethod
    def of_flows(cls, circuit: Circuit, flows: tables.Flows, sigma: float) -> "OperatingState":
        voltage, loading = VOLTAGES_AND_LOADINGS.figures(circuit, flows).values()
        voltage = np.where(circuit.live_phases, voltage, np.nan)
        return cls(voltage, np.full_like(voltage, sigma), loading, np.full_like(loading, sigma))

    @classmethod
    def of_estimate(
        cls, fit: EstimateFit, reference: EstimateFit | None, model: bool
    ) -> "OperatingState":
        state = cls.of_flows(fit.circuit, fit.flows, np.nan)
        with suppress(RuntimeError):  # a singular matrix leaves it without sigmas
            voltage, loading = VOLTAGES_AND_LOADINGS.sigmas(fit, reference, model).values()
            return cls(state.vm_pu, voltage, state.loading_percent, loading)
        return state

    def widest_sigmas(self) -> tuple[float, float]:
        """Of a voltage, and of a loading."""
        voltage = self.vm_sigma_pu[~np.isnan(self.vm_pu)]
        loading = self.loading_sigma_percent[~np.isnan(self.loading_percent)]
        return np.fmax.reduce(voltage, initial=np.nan), np.fmax.reduce(loading, initial=np.nan)

    def beyond(self, limits: OperatingLimits, min_probability: float) -> Found:
        """With no sigma there is no probability, and what is beyond its limit is listed."""
        voltage = self.vm_pu, self.vm_sigma_pu
        tests = (
            (self.loading_percent, self.loading_sigma_percent, limits.max_loading_percent, 1),
            (*voltage, limits.low_pu, -1),
            (*voltage, limits.high_pu, 1),
        )
        parts = []
        for kind, (value, sigma, limit, side) in enumerate(tests):
            excess = side * (value - limit * (1 + side * _ROUNDING))
            with np.errstate(divide="ignore", invalid="ignore"):
                probability = ndtr(excess / sigma)
            listed = np.where(np.isnan(probability), excess > 0, probability >= min_probability)
            row = np.flatnonzero(listed)
            figures = value[row], np.full(len(row), float(limit)), sigma[row], probability[row]
            parts.append(Found(np.full(len(row), kind), row, *figures))
        return joined(parts)


def joined(parts: Sequence[Found]) -> Found:
    return Found(*map(np.concatenate, zip(NONE_FOUND, *parts, strict=True)))


def violation_table(circuit: Circuit, found: Found, snapshot: Ints | None = None) -> pd.DataFrame:
    """By kind, and the furthest beyond its limit first. With `snapshot`, that is the index.

    A branch has one row a phase, for the terminal where the overload is likeliest.
    """
    buses, ends = tables.conductor_names(circuit), tables.terminal_names(circuit)
    element = np.append(ends["element"], "bus." + buses["bus"])
    phase = np.append(ends["phase"], buses["phase"])
    terminal = pd.array(ends["terminal"], "Int64")
    is_branch = found.kind == KINDS.index(OVERLOAD)
    place = np.where(is_branch, found.row, found.row + len(terminal))
    at = np.zeros_like(place) if snapshot is None else snapshot
    gravity = np.where(found.kind == KINDS.index(LOW), found.value, -found.value)

    order = np.lexsort((gravity, -found.probability))
    keys = at, found.kind, pd.factorize(element)[0][place], pd.factorize(phase)[0][place]
    kept = order[~pd.DataFrame(np.stack(keys, axis=1)[order]).duplicated().to_numpy()]
    kept = kept[np.lexsort((place[kept], gravity[kept], found.kind[kept], at[kept]))]
    columns = {
        "kind": np.array(KINDS, dtype=object)[found.kind[kept]],
        "element": element[place[kept]],
        "phase": phase[place[kept]],
    } | {name: getattr(found, name)[kept] for name in ("value", "limit", "sigma", "probability")}
    rows = tables.labelled(columns, circuit)
    terminals = terminal.take(np.where(is_branch, place, -1)[kept], allow_fill=True)
    rows.insert(2, "terminal", pd.Series(terminals))
    return rows if snapshot is None else rows.set_axis(at[kept])
