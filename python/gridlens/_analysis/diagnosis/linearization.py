"""The geometry of the readings' misfit, taken from the core's factors."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from weakref import WeakValueDictionary

import numpy as np

from gridlens._analysis.diagnosis.geometry import Geometry
from gridlens._arrays import Flags, Floats
from gridlens._engine.core import Linearized
from gridlens._estimation.fit import EstimateFit
from gridlens._measurements.kinds import wrapped

# A residual that keeps less of its reading's variance is rounding.
_LEAST_REDUNDANCY = 1e-8
# Errors are clipped to this many normalized residuals: still plain, but not swamping the rest.
_LARGEST_ERROR = 1e3
_CACHED_COLUMNS = 256


def in_use(fit: EstimateFit) -> Flags:
    """The rows that influence the estimate."""
    used = np.isfinite(fit.values) & np.isfinite(fit.sigmas)
    used[fit.problem.binding.settings] = False
    return used


def residuals(fit: EstimateFit) -> Floats:
    """The table's own values less their estimates, whatever values `fit` was solved from."""
    table = fit.problem.table
    return wrapped(table.value - fit.solution.readings()[: len(table)], table.kind)


def whitened(model: Linearized, fit: EstimateFit) -> tuple[Floats, Floats]:
    """By score, its sigma and its residual in sigmas. Both are 0 if it is exact or not in use."""
    scores, snapshot = model.scores(), fit.snapshot
    sigmas = np.zeros(len(scores))
    sigmas[: len(fit.values)] = np.where(in_use(fit), fit.sigmas, 0)
    limits = np.nan_to_num((snapshot.upper - snapshot.lower) / 8**0.5, posinf=0)
    sigmas[snapshot.first_limit :][: len(limits)] = limits
    return sigmas, sigmas * scores


@contextmanager
def linearize(
    fit: EstimateFit, critical: Flags, corrected: Sequence[int] = ()
) -> Iterator[tuple[Geometry, Floats]]:
    """The misfit of the table's own values, and by row the error that moves its score by one.

    In `fit` the `corrected` rows hold estimates in place of their values, so that their errors do
    not move the point of linearization. Those errors are put back here, through the linear model.
    """
    with fit.linearized() as model:
        yield geometry_of(model, fit, critical, corrected)


def geometry_of(
    model: Linearized, fit: EstimateFit, critical: Flags, corrected: Sequence[int] = ()
) -> tuple[Geometry, Floats]:
    table = fit.problem.table
    count = len(table)
    variances = model.score_variances()[:count]
    testable = in_use(fit) & ~critical & (variances > 0)
    redundancy = variances * np.where(testable, fit.sigmas, 0) ** 2
    testable &= (fit.sigmas == 0) | (redundancy > _LEAST_REDUNDANCY)
    unit = testable / np.sqrt(np.where(testable, variances, 1))

    held: WeakValueDictionary[int, Floats] = WeakValueDictionary()  # by the suspects

    @lru_cache(_CACHED_COLUMNS)
    def column(row: int) -> Floats:
        if (found := held.get(row)) is None:
            found = held[row] = model.score_column(row)[:count] * (unit * unit[row])
        return found

    scores, objective = model.scores()[:count] * unit, fit.objective
    errors = wrapped(table.value - fit.values, table.kind)
    for row in corrected:
        if testable[row]:
            size = float(np.clip(errors[row] / unit[row], -_LARGEST_ERROR, _LARGEST_ERROR))
            objective += size * (2 * scores[row] + size * column(row)[row])
            scores += size * column(row)
    freedom = fit.degrees_of_freedom
    return Geometry(scores, testable.astype(float), column, objective, freedom), unit
