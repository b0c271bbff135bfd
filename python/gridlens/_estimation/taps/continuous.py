"""The second stage: the devices' levels as continuous unknowns."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from gridlens._arrays import Flags, Floats, Ints
from gridlens._engine.core import Linearized
from gridlens._errors import ConvergenceError
from gridlens._estimation.chi_square import chi_square_limit
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.taps.posterior import Posterior
from gridlens._estimation.taps.trial import Trial

_DETERMINED = 1 / 4  # of half its range: the sigma below which a device counts as determined
_LARGEST_SIGMA = 100.0  # of half its range: a larger sigma says nothing, however exact the readings
_RULED_OUT = 9.0  # the misfit at which a device may not stay where it was
_SURE = 14.0  # the misfit of its neighbour at which a position needs no covariances
_NEAR = 0.5  # in steps: how far the linear model is trusted
_MOST_PASSES = 5
_ROUGH = 3e-4, 15  # the rough solve's tolerance and most steps; the linear model takes one more
_LEAST_REDUNDANCY = 1e-3
_CONTRADICTED = 4.0  # the normalized residual from which a set point is dropped


@dataclass(frozen=True)
class Continuous:
    """Arrays have an item for each free device."""

    posterior: Posterior
    levels: Floats  # the best within range
    determined: Flags
    staying: Flags  # not determined, and free to stay where it was
    residuals: Floats  # each set point's normalized residual
    scatter: float  # how many times their variances the readings miss by, if they do not fit


def relax(trial: Trial) -> Continuous:
    """Estimates the levels. Drops or eases the set points of `trial` that cannot be met."""
    found = _solve_levels(trial)
    for _ in range(2 * len(trial.set_points)):
        if found.residuals.max() > _CONTRADICTED:
            trial.drop_set_point(int(found.residuals.argmax()))
        elif not trial.ease_set_points(found.posterior.mean, found.levels):
            break
        found = _solve_levels(trial)
    return found


def _solve_levels(trial: Trial) -> Continuous:
    """Solves for the levels, and linearizes again while the best are far from the solved ones."""
    point, stepping = trial.start[trial.free], trial.least_squares
    try:
        loose = trial.loose(point)
        fit = (trial.least_squares and trial.rough_solve(loose, *_ROUGH)) or trial.solve(loose)
        point = trial.levels_in(fit)
    except ConvergenceError:
        fit, stepping = trial.solve(trial.held(point)), True
    found = _linearized_at(trial, fit, point, stepping)
    with suppress(ConvergenceError):
        for _ in range(_MOST_PASSES if stepping else 0):
            if np.abs(found.levels - point).max() < _NEAR:
                break
            point = found.levels
            found = _linearized_at(trial, trial.solve(trial.held(point)), point, True)
    return found


def _linearized_at(trial: Trial, fit: EstimateFit, point: Floats, stepping: bool) -> Continuous:
    """From the linear model at `fit`, whose levels are `point`.

    That model takes a step of least squares, which would undo a barrier or a robust loss. So the
    levels follow it only if `stepping`.
    """
    assert fit.snapshot.appended is not None
    spread, rows = trial.parameters.spread[trial.free], trial.level_rows
    centre = fit.snapshot.appended[0, : len(trial.free)][trial.free]
    loose = replace(fit.snapshot, appended=trial.loose(centre).appended)
    with fit.problem.linearized(loose, fit.solution) as model:
        scores = model.scores()
        estimate = centre - scores[rows] * spread**2 if stepping else point
        misses = scores[: len(fit.values)] * np.nan_to_num(fit.sigmas, posinf=0)
        objective, freedom = float(misses @ misses), fit.degrees_of_freedom - len(point)
        freedom -= int(np.isfinite(trial.set_points[:, 1]).sum())
        misfit = trial.least_squares and freedom > 0 and objective > chi_square_limit(freedom)
        scatter = objective / freedom if misfit else 1.0
        variances = model.estimate_variances()[rows]
        covariance = np.diag(variances)
        if _are_sure(trial, estimate, scatter * variances):  # one solve takes out the priors' pull
            changes = np.zeros(rows[-1] + 1)
            changes[rows] = estimate - centre
            centre = estimate = estimate + model.respond(changes)[1][rows]
        else:
            covariance = _covariance(model, rows)
        residuals = _set_point_residuals(trial, model)
    posterior = Posterior.without_prior(estimate, covariance, centre, spread)
    bounds = np.array([trial.parameters.lowest, trial.parameters.highest])[:, trial.free]
    inflated = posterior.inflated()
    levels = inflated.best_within(*bounds)

    limit = np.maximum(_DETERMINED * spread, 0.5)
    determined = posterior.sigma < limit
    if trial.least_squares and not determined.all():  # the readings may be better than they claim
        least = objective + inflated.misfit(levels) - inflated.misfit(estimate)
        noise = _noise(least, freedom - int((fit.sigmas == 0).sum()))
        determined |= (noise * posterior.sigma < limit) & (
            posterior.sigma < _LARGEST_SIGMA * spread
        )

    staying = ~determined
    if staying.any():
        levels = _settle_in_turn(inflated, staying, limit / 2, trial.start[trial.free], bounds)
    return Continuous(posterior, levels, determined, staying, residuals, scatter)


def _settle_in_turn(
    posterior: Posterior, staying: Flags, sharp: Floats, start: Floats, bounds: Floats
) -> Floats:
    """The best levels with these devices at `start`, less those that it takes out of `staying`.

    Some are determined to within `sharp`, but only in a sum, as in a cascade with no meter between.
    Those stay in turn, the least determined first, for as long as the rest can make up the sum.
    """
    idle = np.flatnonzero(staying)
    alone = np.linalg.inv(posterior.covariance[np.ix_(idle, idle)]).diagonal() ** -0.5
    summed = idle[alone < sharp[idle]]
    staying[summed] = False
    levels = posterior.best_within(*np.where(staying, start, bounds))
    for k in summed[np.argsort(-(posterior.sigma / sharp)[summed], kind="stable")]:
        staying[k] = True
        tried = posterior.best_within(*np.where(staying, start, bounds))
        staying[k] = posterior.misfit(tried) < posterior.misfit(levels) + _RULED_OUT
        levels = tried if staying[k] else levels
    return levels


def _noise(objective: float, freedom: int) -> float:
    """The largest errors, in the readings' sigmas, that could leave so small an objective."""
    return float(np.sqrt(abs(objective) / chdtri(freedom, 1 - 1e-4))) if freedom > 0 else 1.0


def _are_sure(trial: Trial, estimate: Floats, variances: Floats) -> bool:
    """Whether each device alone has one position far likelier than any other."""
    for offered, level, variance in zip(trial.choices, estimate, variances, strict=True):
        if offered is None:
            return False
        nearest, second = np.partition((offered - level) ** 2, 1)[:2]
        if second - nearest < _SURE * variance or nearest > 0.1:
            return False
    return True


def _covariance(model: Linearized, rows: Ints) -> Floats:
    covariance = np.empty((len(rows), len(rows)))
    for k, row in enumerate(rows.tolist()):
        weights = np.zeros(row + 1)
        weights[row] = 1
        covariance[k] = model.respond(reading_weights=weights)[1][rows]
    return (covariance + covariance.T) / 2


def _set_point_residuals(trial: Trial, model: Linearized) -> Floats:
    """Each set point's normalized residual. Zero if it is not in use, or nothing checks it."""
    rows, sigmas = trial.relay_rows, np.nan_to_num(trial.set_points[:, 1], posinf=0)
    if not len(rows):
        return np.empty(0)
    variances = model.score_variances()[rows]
    checked = variances * sigmas**2 > _LEAST_REDUNDANCY
    return np.abs(model.scores()[rows]) / np.sqrt(np.where(checked, variances, np.inf))
