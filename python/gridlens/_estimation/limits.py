"""The solves that follow one with limits: the test for a conflict, and the moving barrier."""

from dataclasses import replace

import numpy as np

from gridlens._arrays import Floats, Ints
from gridlens._engine.core import SolverSettings, Status
from gridlens._engine.options import least_squares_settings
from gridlens._estimation.fit import EstimateFit, chi_square_limit
from gridlens._measurements.kinds import Kind

_MOST_MOVES = 30
_CLEAR = 0.3  # of its range: a limit this far from the estimate is not in the way
_LEAST_GAIN = 3.84  # what one free parameter gains by chance once in twenty times


def _pressed(fit: EstimateFit) -> Ints:
    """The side of each active limit. A held barrier may keep all clear: then at the nearest."""
    active, used = fit.solution.active_limits(), fit.snapshot
    if active.any() or not len(active):
        return active
    with np.errstate(all="ignore"):
        place = (fit.solution.readings()[used.first_limit :] - used.lower) / (
            used.upper - used.lower
        )
    clearance = np.nan_to_num(np.minimum(place, 1 - place), nan=1, posinf=1, neginf=1)
    near = clearance <= min(1.5 * clearance.min(), _CLEAR)
    return np.where(near, np.where(place < 0.5, -1, 1), 0)


def require_consistent(fit: EstimateFit) -> None:
    """Exact readings and limits can sometimes be reconciled, but only by an absurd state."""
    exact = (fit.sigmas == 0) & ~np.isnan(fit.values) & fit.problem.table.each(Kind.is_power)
    gross = fit.objective > 100 * chi_square_limit(fit.degrees_of_freedom)
    if not (gross and exact.any() and (np.abs(fit.solution.active_limits()) == 2).any()):
        return
    given, solve = fit.snapshot, fit.problem.spare_solver()
    settings = least_squares_settings(1e-6, 50)
    lenient = replace(given, sigmas=np.where(exact, 1 + np.abs(fit.values), fit.sigmas))
    if not solve(lenient, settings).objective < fit.objective / 100:
        return
    # With every limit far wider, the exact readings show which ones they need to pass.
    room = 100 * np.nan_to_num(given.upper - given.lower, nan=np.inf)
    free = solve(replace(given, lower=given.lower - room, upper=given.upper + room), settings)
    if free.status != Status.converged:
        raise fit.conflict()
    needed = free.readings()[given.first_limit :]
    raise fit.conflict((needed < given.lower) | (needed > given.upper))


def relax(fit: EstimateFit, warm: SolverSettings) -> EstimateFit:
    """Move each active limit out by half its range, for as long as the readings demand it."""
    problem, given = fit.problem, fit.snapshot

    def solved(lower: Floats, upper: Floats) -> EstimateFit | None:
        snapshot = replace(given, lower=lower, upper=upper)
        solution = problem.solve(snapshot, warm)
        converged = solution.status == Status.converged
        return EstimateFit(problem, solution, snapshot, given) if converged else None

    best, trial = fit, fit
    for _ in range(_MOST_MOVES):
        active, now = _pressed(trial), trial.snapshot
        if not (trial.fails_chi_square and active.any()):
            break
        # A limit with one end has no range, so its own size stands in, or else the reading's miss.
        end = np.fmin(now.lower, now.upper)
        size = np.fmax(np.abs(end), np.abs(now.values[problem.limited] - end))
        step = np.where(np.isnan(now.upper - now.lower), size, now.upper - now.lower) / 2
        wider = solved(now.lower - step * (active < 0), now.upper + step * (active > 0))
        if wider is None:
            break
        trial = wider
        if trial.objective < best.objective - _LEAST_GAIN or not trial.fails_chi_square:
            best = trial
    if best is fit:
        return fit

    # Some loads were pressed only to make up for others, and fit their limits again by now.
    estimate, now = best.solution.readings()[given.first_limit :], best.snapshot
    lower = np.where(estimate < given.lower, now.lower, given.lower)
    upper = np.where(estimate > given.upper, now.upper, given.upper)
    tidier = solved(lower, upper)
    return tidier if tidier and tidier.objective < best.objective + _LEAST_GAIN else best
