"""How much each candidate meter would lower the sum of the voltages' variances.

With P the estimate's covariance, V picking out the voltages, and H a candidate's rows over their
sigmas, the sum falls by

    trace((I + S)^-1 B),   S = H P H',   B = (V P H')' (V P H').

That takes a solve for each of the candidate's rows, which is too many to do for all. So two random
sketches of fixed width rank them first. Draws E of the estimate's error give S as the mean of
(H E)(H E)'; its error is relative in every direction, so rows that repeat each other stay so.
Probes Z give B as the mean of (H P V' Z)(H P V' Z)'.
"""

from dataclasses import dataclass

import numpy as np

from gridlens._analysis.placement.study import Study
from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.core import Linearized

_WIDTH = 96  # a sketched gain is then within about 20%


@dataclass(frozen=True)
class Trial:
    """A candidate's exact gain, and the covariances of its rows."""

    candidate: int
    gain: float
    own: slice  # its place among the offered rows
    voltages: Floats  # H P V'
    readings: Floats  # with every offered row
    covariance: Floats  # I + S


class Gains:
    """Candidate k has the study's rows from `starts[k]` up to `starts[k + 1]`."""

    def __init__(self, study: Study, starts: Ints, active: Flags) -> None:
        self._study, self._starts = study, starts
        self._random = random = np.random.default_rng(0)
        self._offered = slice(starts[0], starts[-1])
        weights = study.weights[self._offered]
        scale = _WIDTH**-0.5
        self._probes = random.choice([-scale, scale], (_WIDTH, 2 * len(study.nodes)))
        self._errors, self._responses = np.empty((2, len(weights), _WIDTH))  # H E and H P V' Z
        rhs = np.zeros(study.node_count, dtype=complex)
        with study.linearized(active) as model:
            for k, probe in enumerate(self._probes):
                noise = scale * study.sigmas * random.standard_normal(len(active))
                self._errors[:, k] = weights * model.respond(noise)[1][self._offered]
                rhs[study.nodes] = probe.view(complex)
                self._responses[:, k] = weights * model.respond(None, rhs)[1][self._offered]

    def sketched(self) -> Floats:
        """Every candidate's gain, roughly."""
        sizes, first = np.diff(self._starts), self._starts[:-1] - self._starts[0]
        gains = np.empty(len(sizes))
        for size in np.unique(sizes):
            rows = first[sizes == size, None] + np.arange(size)
            errors, responses = self._errors[rows], self._responses[rows]
            covariance = np.eye(size) + errors @ errors.mT
            gains[sizes == size] = np.linalg.solve(covariance, responses @ responses.mT).trace(
                0, 1, 2
            )
        return gains

    def trial(self, model: Linearized, candidate: int) -> Trial:
        study = self._study
        rows = range(*self._starts[candidate : candidate + 2])
        voltages = np.empty((len(rows), len(study.nodes)), dtype=complex)
        readings = np.empty((len(rows), len(self._errors)))
        rhs = np.zeros(len(study.weights))
        for k, row in enumerate(rows):
            rhs[row] = study.weights[row]
            of_nodes, of_rows, _ = model.respond(None, None, rhs)
            voltages[k], readings[k] = of_nodes[study.nodes], of_rows[self._offered]
            rhs[row] = 0
        readings *= study.weights[self._offered]
        own = slice(rows.start - self._offered.start, rows.stop - self._offered.start)
        covariance = np.eye(len(rows)) + (readings[:, own] + readings[:, own].T) / 2
        parts = voltages.view(float)
        gain = float(np.linalg.solve(covariance, parts @ parts.T).trace())
        return Trial(candidate, gain, own, parts, readings, covariance)

    def accept(self, trial: Trial) -> None:
        """Carry the sketches over to the estimate with this meter, by Kalman's update."""
        noise = self._random.standard_normal((len(trial.covariance), _WIDTH)) * _WIDTH**-0.5
        for sketch, innovation in (
            (self._errors, self._errors[trial.own] + noise),
            (self._responses, trial.voltages @ self._probes.T),
        ):
            sketch -= trial.readings.T @ np.linalg.solve(trial.covariance, innovation)
