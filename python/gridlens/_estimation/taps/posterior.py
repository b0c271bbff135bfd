"""The Gaussian posterior of the devices' levels, given the readings."""

from dataclasses import dataclass

import numpy as np

from gridlens._arrays import Flags, Floats

# As a share of the prior's information. Less from the readings is rounding or regularization.
_LEAST_INFORMATION = 1e-5
_LEAST_VARIANCE = 1e-12
# In steps: how far the linear model may be off, however fine the readings.
_MODEL_ERROR = 0.02


@dataclass(frozen=True)
class Posterior:
    """The objective, with every other unknown at its best, is `misfit` plus a constant."""

    mean: Floats
    covariance: Floats

    @classmethod
    def without_prior(
        cls, estimate: Floats, covariance: Floats, centre: Floats, spread: Floats
    ) -> "Posterior":
        """Removes from an estimate the prior that it had, of mean `centre` and sigma `spread`."""
        shares, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
        shares = np.clip(shares, _LEAST_VARIANCE, 1 - _LEAST_INFORMATION)
        moved = axes.T @ ((estimate - centre) / spread) / (1 - shares)
        axes = spread[:, None] * axes
        return cls(centre + axes @ moved, (axes * (shares / (1 - shares))) @ axes.T)

    @property
    def sigma(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())

    def inflated(self) -> "Posterior":
        """With the covariance inflated, to allow for the error of the linear model."""
        return Posterior(self.mean, self.covariance + _MODEL_ERROR**2 * np.eye(len(self.mean)))

    def misfit(self, levels: Floats) -> float:
        miss = levels - self.mean
        return float(miss @ np.linalg.solve(self.covariance, miss))

    def given(self, known: Flags, levels: Floats) -> "Posterior":
        """The conditional distribution of the other devices, with those `known` at `levels`."""
        if not known.any():
            return self
        rows = self.covariance[known]
        gain = np.linalg.solve(rows[:, known], rows[:, ~known]).T
        mean = self.mean[~known] + gain @ (levels - self.mean)[known]
        return Posterior(mean, self.covariance[~known][:, ~known] - gain @ rows[:, ~known])

    def best_within(self, lowest: Floats, highest: Floats) -> Floats:
        """The levels of least misfit. Where a range is one point, that device is held there."""
        levels, held = lowest.copy(), lowest == highest
        rest, lowest, highest = self.given(held, lowest), lowest[~held], highest[~held]
        levels[~held] = rest.mean
        if ((rest.mean < lowest) | (rest.mean > highest)).any():
            from scipy.optimize import lsq_linear  # slow to load, and seldom needed

            root = np.linalg.inv(np.linalg.cholesky(rest.covariance))
            bounds = lowest - rest.mean, highest - rest.mean
            shift = lsq_linear(root, np.zeros(len(root)), bounds, method="bvls").x
            levels[~held] = np.clip(rest.mean + shift, lowest, highest)
        return levels
