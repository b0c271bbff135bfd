"""Whether limits gave way to a load that is outside them, or to a bad reading.

A moved limit lets the fit pass the chi-square test either way. So the readings are tested again by
their normalized residuals, with each limit as it was given, weighing as a reading at its middle.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from gridlens._arrays import Floats, Ints
from gridlens._engine.core import Linearized
from gridlens._engine.options import FALSE_ALARM_RATE
from gridlens._engine.problem import Snapshot
from gridlens._engine.tracking import is_strained, normalizing_factors
from gridlens._estimation.fit import EstimateFit, describe_rows
from gridlens._measurements.kinds import Kind

_LEAST_THRESHOLD = 4.0  # of a normalized residual; a range is only roughly a normal reading
_LEAST_VARIANCE = 1e-4  # of a normalized residual, once the worst row is left out
_FAR = 5.0  # in ranges beyond a limit: further than readings that agree are believed
_THIN = 1e-3  # of a lone bound's size: the range that stands for it once it has moved
_ALIKE = 0.9  # a normalized residual above this share of the largest is named with it


def suspicion_threshold(rows: int) -> float:
    """The normalized residual from which one of so many rows is suspected."""
    return max(_LEAST_THRESHOLD, float(-ndtri(FALSE_ALARM_RATE / 2 / max(rows, 1))))


def review(fit: EstimateFit, usual: Snapshot | None = None) -> None:
    """Adds a warning to `fit` if the limits may hide a bad reading.

    The ranges of `usual`, if any, are those that the powers are known to, and widen the fit's.
    """
    given = fit.given
    if usual is not None:
        given, fit.prior = (_widened(each, usual) for each in (given, fit.snapshot))
    readings = fit.solution.readings()
    powers = readings[given.first_limit :]
    threshold = suspicion_threshold(len(fit.values))
    if not _is_strained(fit, given, readings, threshold):
        return
    unmoved = _as_ranges(replace(fit.snapshot, lower=given.lower, upper=given.upper), powers)
    try:
        with fit.problem.linearized(unmoved, fit.solution, whole=False) as model:
            sizes, others = _normalized_residuals(fit, model)
    except RuntimeError:  # the matrix is singular at this state
        fit.doubts += ("the readings strain the limits, and cannot be tested at this estimate.",)
        return
    suspected = sizes > threshold
    # Several flows that agree show a load outside its range. A voltmeter does not say which load,
    # and moves many a long way to fit.
    agreed = others > threshold and not suspected[fit.problem.table.each(Kind.of_voltage)].any()
    if not suspected.any() or (agreed and not _is_implausible(given, powers)):
        return
    named: Ints = np.argsort(-sizes)[: np.count_nonzero(sizes > _ALIKE * sizes.max())]
    fit.prior = unmoved
    fit.doubts += (
        f"the limits as given and the other readings are {sizes.max():.1f} sigma from "
        f"{describe_rows(fit.problem.table.frame.iloc[named])}. Either a reading or the network is "
        "wrong, or a load is far outside its limits: see `moved` in the result's `limits`.",
    )


def _widened(snapshot: Snapshot, other: Snapshot) -> Snapshot:
    lower, upper = np.minimum(snapshot.lower, other.lower), np.maximum(snapshot.upper, other.upper)
    return replace(snapshot, lower=lower, upper=upper)


def _is_strained(fit: EstimateFit, given: Snapshot, readings: Floats, threshold: float) -> bool:
    """Whether a limit moved, or beside ranges from ratings, a misfit may have passed unseen."""
    if ((fit.snapshot.lower < given.lower) | (fit.snapshot.upper > given.upper)).any():
        return True
    if given.guesses is None or fit.fails_chi_square:
        return False
    return is_strained(fit.solution, readings, given, fit.degrees_of_freedom, threshold)


def _as_ranges(snapshot: Snapshot, powers: Floats) -> Snapshot:
    """A lone bound weighs nothing, so one that the estimate passed becomes a thin range."""
    lower, upper = snapshot.lower, snapshot.upper
    bound = np.fmax(lower, upper)
    passed = np.isnan(upper - lower) & ((powers < lower) | (powers > upper))
    half = _THIN * np.maximum(np.abs(bound), np.abs(powers))
    lower, upper = np.where(passed, bound - half, lower), np.where(passed, bound + half, upper)
    return replace(snapshot, lower=lower, upper=upper)


def _normalized_residuals(fit: EstimateFit, model: Linearized) -> tuple[Floats, float]:
    """The size of each row's, and the largest that is left without the worst row."""
    count = len(fit.values)
    scores, unit = model.scores()[:count], normalizing_factors(model, fit.values, fit.sigmas)
    if not unit.any():
        return np.zeros(count), 0.0
    worst = int(np.abs(scores * unit).argmax())
    normalized = scores * unit
    correlation = model.score_column(worst)[:count] * unit * unit[worst]
    left = normalized - correlation * normalized[worst]
    left /= np.sqrt(np.maximum(1 - correlation**2, _LEAST_VARIANCE))
    return np.abs(normalized), float(np.abs(left).max())


def _is_implausible(given: Snapshot, powers: Floats) -> bool:
    """Whether a power is very far outside its range, or runs against all of it."""
    lower, upper = given.lower, given.upper
    beyond = np.maximum(lower - powers, powers - upper)
    reversed_ = ((lower > 0) & (powers < -lower)) | ((upper < 0) & (powers > -upper))
    return bool(((beyond > _FAR * (upper - lower)) & (upper > lower) | reversed_).any())
