"""A dataset's sensors as a measurement table, weighted as power-grid-model weights them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Floats, Ints, Names, concatenated
from gridlens._errors import InputError, shortlist, warn
from gridlens._io.formats.components import Components
from gridlens._io.formats.power_grid_model.dataset import (
    BRANCHES,
    GENERATORS,
    LOADS,
    SENSORS,
    THREE_WINDING,
    Dataset,
)

# By measured_terminal_type: what it can be on, our terminal, and the sign of its power.
_TERMINALS = (
    (BRANCHES, 1, 1),
    (BRANCHES, 2, 1),
    (("source",), 0, -1),
    (("shunt",), 0, 1),
    (LOADS, 0, 1),
    (GENERATORS, 0, -1),
    *(((THREE_WINDING,), side, 1) for side in (1, 2, 3)),
    (("node",), 0, -1),
)
_NODE = len(_TERMINALS) - 1
_PHASE_ANGLES = np.deg2rad([0, -120, 120])


@dataclass(frozen=True)
class _Reading:
    """One quantity of every sensor. Values and sigmas are indexed by sensor and phase."""

    kind: str
    value: Floats
    sigma: Floats
    read: Flags | None = None  # the sensors that have it, where not all do


@np.errstate(all="ignore")
def sensor_table(data: Dataset, balanced: bool) -> pd.DataFrame:
    parts, phases = [], 1 if balanced else 3
    for kind in (kind for kind in SENSORS if len(data[kind])):
        sensors = _Sensors(data, kind, phases)
        read = {"voltage": sensors.voltages, "power": sensors.powers, "current": sensors.currents}
        readings = list(read[kind.split("_")[1]]())
        for reading in readings:
            sensors.table.require(~np.isinf(reading.value), "a measured value is infinite")
            weighted = (reading.sigma >= 0) | (np.isnan(reading.sigma) & np.isnan(reading.value))
            sensors.table.require(weighted, "it needs a sigma of 0 or more")
        parts.append(_rows(sensors.table.ids, sensors.element, sensors.terminal, readings))
        rows = sensors.zero_injection_nodes() if "power" in kind else np.empty(0, np.int64)
        if len(rows):
            zero, node = np.zeros((len(rows), phases)), data["node"]
            exact = [_Reading(power, zero, zero) for power in ("p_w", "q_var")]
            parts.append(_rows(node.ids[rows], node.labels_at(rows, "bus."), 0 * rows, exact))
    if not parts:
        raise InputError("this power-grid-model data has no sensors")
    data.warn_of_unknown(sensors=True)
    columns: dict[str, Any] = dict(vars(concatenated(parts)))
    columns["terminal"] = pd.arrays.IntegerArray(columns["terminal"], columns["terminal"] == 0)
    for name in ("kind", "element", "phase"):
        columns[name] = pd.Series(columns[name], dtype=object, copy=False)
    return pd.DataFrame(columns, copy=False)


@dataclass(frozen=True)
class _Rows:
    id: Ints
    kind: Names
    element: Names
    terminal: Ints
    phase: Names
    value: Floats
    sigma: Floats


def _rows(ids: Ints, element: Names, terminal: Ints, readings: list[_Reading]) -> _Rows:
    """The table's rows, ordered by sensor, then by quantity, then by phase."""
    value = np.stack([each.value for each in readings], axis=1)
    sigma = np.stack([np.broadcast_to(each.sigma, each.value.shape) for each in readings], axis=1)
    read = np.stack([np.ones(len(ids), bool) if x.read is None else x.read for x in readings], 1)
    phases = np.array(list("abc") if value.shape[2] > 1 else [""], dtype=object)
    sensor, quantity = np.nonzero(read)
    counts, kept = len(phases) * np.bincount(sensor, minlength=len(ids)), np.flatnonzero(read)
    kinds = np.array([each.kind for each in readings], dtype=object)
    return _Rows(
        id=np.repeat(ids, counts),
        kind=np.repeat(kinds[quantity], len(phases)),
        element=np.repeat(element, counts),
        terminal=np.repeat(terminal, counts),
        phase=np.tile(phases, len(kept)),
        value=value.reshape(-1, len(phases)).take(kept, axis=0).ravel() + 0.0,
        sigma=sigma.reshape(-1, len(phases)).take(kept, axis=0).ravel(),
    )


class _Sensors:
    """The sensors of one kind, for a network with `phases` phases."""

    def __init__(self, data: Dataset, kind: str, phases: int) -> None:
        self._data, self._phases = data, phases
        self._metered = 3 if kind.startswith("asym") else 1  # the phases that a sensor reads
        self.table: Components = data[kind]
        table, count = self.table, len(data[kind])
        self._types = np.full(count, _NODE)
        if "voltage" not in kind:
            self._types = table.choices("measured_terminal_type", len(_TERMINALS))
        self.element, self._row = np.empty(count, dtype=object), np.full(count, -1)
        measured = table.numbers("measured_object")
        for number in np.unique(self._types).tolist():
            for target in _TERMINALS[number][0]:
                rows = data[target].find(measured)
                found = (self._types == number) & (rows >= 0)
                prefix = "bus." if target == "node" else f"{target}."
                self._row[found] = rows[found]
                self.element[found] = data[target].labels_at(rows[found], prefix)
        table.require(self._row >= 0, "its measured_object is absent, or not what it can measure")
        self.terminal, self._sign = np.array([each[1:] for each in _TERMINALS])[self._types].T

    def _phased(self, column: str) -> Floats:
        return self.table.given(column, 3 if self._metered == 3 else 0).reshape(-1, self._metered)

    def _single(self, column: str) -> Floats:
        return self.table.given(column)[:, None]

    def _phasors(self, magnitude: Floats, angle: Floats, spacing: Floats) -> tuple[Floats, Floats]:
        """Convert between three phases and positive sequence as needed, and radians to degrees."""
        if self._metered > self._phases:
            mean = (magnitude * np.exp(1j * (angle - spacing))).mean(axis=1, keepdims=True)
            magnitude = np.where(np.isnan(mean), magnitude.mean(axis=1, keepdims=True), abs(mean))
            angle = np.angle(mean)
        elif self._metered < self._phases:
            magnitude, angle = magnitude * np.ones(3), angle + spacing
        return magnitude, np.rad2deg(angle)

    def _off_at_zero(self, sigmas: Floats) -> Floats:
        """One sigma of 0 or infinity makes all of a sensor's infinite. Sensors are on axis 1."""
        zero = (sigmas == 0).any(axis=(0, 2))
        if zero.any():
            warn(
                f"{shortlist(self.table.names[zero])}: a sigma of 0 turns the sensor off, as in "
                "power-grid-model. For an exact reading, set the sigma in the table that was read."
            )
        off = zero | (sigmas == np.inf).any(axis=(0, 2))
        return np.where(off[:, None], np.inf, sigmas)

    def voltages(self) -> Iterator[_Reading]:
        magnitude, angle = self._phased("u_measured"), self._phased("u_angle_measured")
        magnitude, angle = self._phasors(magnitude, angle, _PHASE_ANGLES)
        (sigma,) = self._off_at_zero(self._single("u_sigma")[None])
        scale = (self._metered / self._phases) ** 0.5
        yield _Reading("vm_v", magnitude * scale, sigma * scale)
        # An angle has no sigma of its own: in radians it takes the magnitude's in per unit.
        sigma_deg = np.rad2deg(sigma * self._metered**0.5 / self._data.volts[self._row, None])
        yield _Reading("va_deg", angle, sigma_deg, np.asarray(~np.isnan(angle).all(axis=1)))

    def powers(self) -> Iterator[_Reading]:
        sigmas = np.stack([self._phased("p_sigma"), self._phased("q_sigma")])
        empty, off = np.isnan(sigmas), np.isin(sigmas[0], (0, np.inf)).any(axis=1)
        paired = empty.any(axis=(0, 2)) == empty.all(axis=(0, 2))
        self.table.require(paired | off, "it needs both p_sigma and q_sigma, or neither")
        self.table.require(~(np.hstack(list(sigmas)) < 0), "it needs a sigma of 0 or more")
        sigmas = self._off_at_zero(np.where(empty, self._single("power_sigma") / 2**0.5, sigmas))
        for kind, sigma in zip(("p_w", "q_var"), sigmas, strict=True):
            value = self._phased(f"{kind[0]}_measured") * self._sign[:, None]
            if self._metered != self._phases:  # the sigma stays the same in per unit
                value = value.sum(axis=1, keepdims=True) * np.ones(self._phases) / self._phases
                magnitude = np.sqrt((sigma**2).mean(axis=1, keepdims=True))
                sigma = np.copysign(magnitude, sigma[:, :1]) * self._metered / self._phases
            yield _Reading(kind, value, sigma)

    def currents(self) -> Iterator[_Reading]:
        self.table.require(self.terminal > 0, "a current sensor belongs on a branch")
        common = self.table.flags("angle_measurement_type")
        magnitude, angle = self._phased("i_measured"), self._phased("i_angle_measured")
        magnitude, angle = self._phasors(magnitude, angle, _PHASE_ANGLES * common[:, None])
        sigma, sigma_deg = self._single("i_sigma"), np.rad2deg(self._single("i_angle_sigma"))
        averaged, off = max(self._metered / self._phases, 1), np.isinf(sigma + sigma_deg)
        exact = ((sigma == 0) | (sigma_deg == 0)) & ~off
        self.table.require(~exact, "i_sigma and i_angle_sigma must be positive")
        sigma, sigma_deg = (
            np.where(off, np.inf, each / averaged**0.5) for each in (sigma, sigma_deg)
        )
        yield _Reading("i_a", magnitude, sigma)
        yield _Reading("ia_deg", angle, sigma_deg, common)
        yield _Reading("phi_deg", angle, sigma_deg, ~common)

    def zero_injection_nodes(self) -> Ints:
        """Metered nodes with no appliance in service, which inject nothing whatever is read."""
        if not (self._types == _NODE).any():
            return self._row[:0]
        sites = (self._data.sites(kind) for kind in ("source", *LOADS, *GENERATORS))
        supplied = np.concatenate([node[on] for node, on in sites])
        return np.setdiff1d(self._row[self._types == _NODE], supplied)
