"""Which of many faults with a size could explain the residuals, on the estimate's own factors.

A fault of size x adds U x to the residuals r, in sigmas. Its best size takes gᵀ (UᵀU)⁻¹ g off the
objective, where g = Uᵀ r. One solve gives g for every fault, and a few more with random residuals
give each UᵀU roughly. Only the faults that then lead get their own columns U, at a solve each.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridlens._analysis.diagnosis.linearization import geometry_of, whitened
from gridlens._analysis.diagnosis.search import TOO_CLOSE
from gridlens._arrays import Floats, Ints
from gridlens._engine.core import Linearized, ModelSensitivity
from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.kinds import Kind

_PROBES = 16
_ROUGH = 0.5  # a rough gain is seldom less than this share of the exact one
# So many faults in a row that fall short end a search: before any is found, and after.
_PATIENCE = (8, 40)
_MOST_EXAMINED = 256
_MOST_REVERSED = 3
_LINEAR_ERROR = 0.01  # the share of a gain by which the linear model may misjudge two like faults


@dataclass(frozen=True)
class Family:
    """Faults that have the same number of unknowns."""

    gradients: Floats  # by fault, unknown, and then the residuals and each probe
    columns: Callable[[int], Floats]  # a fault's change of the scores, by unknown
    bounds: tuple[float, float]  # of each unknown
    surcharge: Callable[[Floats], float]  # of a fault of this size


@dataclass(frozen=True)
class Sized:
    place: int  # in its family
    size: Floats
    gain: float
    surcharge: float

    @property
    def net_gain(self) -> float:
        """With 2 for each unknown of a load, as `misfit` charges them."""
        unknowns = len(self.size) if len(self.size) > 1 else 0
        return self.gain - self.surcharge - 2 * unknowns

    def rivals(self, best: "Sized") -> bool:
        return self.net_gain > best.net_gain - TOO_CLOSE - _LINEAR_ERROR * best.gain


class Screen:
    """It holds for as long as `model` does. Faults that gain less than `floor` are passed over."""

    def __init__(
        self, fit: EstimateFit, model: Linearized, sensitivity: ModelSensitivity, floor: float
    ) -> None:
        self._fit, self._model = fit, model
        self._sigmas, self._residuals = whitened(model, fit)
        geometry, self._unit = geometry_of(model, fit, np.zeros(len(fit.values), dtype=bool))
        self._reading_gains, self._floor = geometry.scores**2, floor

        # The probes are square to the residuals, so that the part of U along those is exact.
        self._length = float(np.linalg.norm(self._residuals))
        along = self._residuals / self._length
        random, found = np.random.default_rng(0), [sensitivity.gradient(self._sigmas * along)]
        for _ in range(_PROBES):
            probe = random.standard_normal(len(along)) / _PROBES**0.5
            found.append(sensitivity.gradient(self._sigmas * (probe - (probe @ along) * along)))
        self.by_parameter, self.by_current = (np.array(x).T for x in zip(*found, strict=True))
        """The gradients, with a column for the residuals and then one for each probe."""

    def promising(self, gradients: Floats, bounds: tuple[float, float]) -> Ints:
        """The faults of a family whose rough gain could reach the floor, the best first."""
        gram = gradients @ gradients.transpose(0, 2, 1)
        _, rough = _best_sizes(gram, self._length * gradients[:, :, 0], bounds)
        order = np.argsort(-rough, kind="stable")
        return order[rough[order] >= _ROUGH * self._floor]

    def leaders(self, family: Family) -> list[Sized]:
        """The faults that were examined and could be right, the best first."""
        found: list[Sized] = []
        best, short = None, 0
        for place in self.promising(family.gradients, family.bounds)[:_MOST_EXAMINED].tolist():
            if short >= _PATIENCE[bool(found)]:
                break
            short += 1
            if (fault := self._examined(family, place)) is not None:
                found.append(fault)
                best = fault if best is None or fault.net_gain > best.net_gain else best
                short *= not fault.rivals(best)
        return sorted(found, key=lambda fault: -fault.net_gain)

    def reversal_gain(self) -> float:
        """The most that it would gain to reverse the sign of one meter, or of one of its phases."""
        fit, table = self._fit, self._fit.problem.table
        rows = np.flatnonzero(table.each(Kind.is_p_or_q) & (self._unit > 0))
        changes, scores = -2 * fit.values[rows], self._model.scores()[rows]
        rough = -changes * (2 * scores + changes / self._unit[rows] ** 2)
        meter = table.element[rows] * (table.terminal.max() + 1) + table.terminal[rows]
        best = 0.0
        for key in (meter, meter * len(table.phase_names) + table.phase[rows]):
            group = np.unique(key, return_inverse=True)[1]
            for tried in np.argsort(-np.bincount(group, rough))[:_MOST_REVERSED]:
                own, moved = group == tried, np.zeros(len(table))
                moved[rows[own]] = changes[own]
                response = self._model.respond(moved)[2][rows[own]]
                best = max(best, -changes[own] @ (2 * scores[own] + response))
        return best

    def _examined(self, family: Family, place: int) -> Sized | None:
        """None if it gains too little, or only echoes a reading that explains much more."""
        scores = family.columns(place)
        columns = scores * self._sigmas
        size, gain = _best_sizes(columns @ columns.T, columns @ self._residuals, family.bounds)
        fault = Sized(place, size, float(gain), family.surcharge(size))
        if fault.net_gain < self._floor:
            return None
        shared = ((size @ scores)[: len(self._unit)] * self._unit) ** 2 / np.sum(
            (size @ columns) ** 2
        )
        echoed = self._reading_gains[shared * self._reading_gains > fault.gain / 2]
        return None if 0.95 * echoed.max(initial=0) > fault.net_gain + 2 * TOO_CLOSE else fault


def _best_sizes(
    gram: Floats, gradient: Floats, bounds: tuple[float, float]
) -> tuple[Floats, Floats]:
    """And their gains. A prior as wide as the bounds holds what the readings do not see."""
    prior = np.eye(gram.shape[-1]) * (
        bounds[1] ** -2 + 1e-12 * gram.max(axis=(-2, -1), keepdims=True)
    )
    size = np.clip(np.linalg.solve(gram + prior, -gradient[..., None]), *bounds)
    gain = -np.sum(size * (2 * gradient[..., None] + gram @ size), axis=(-2, -1))
    return size[..., 0], gain
