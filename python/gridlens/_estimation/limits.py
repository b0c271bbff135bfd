"""Limits on powers: the interior-point method's settings, and the moving barrier."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from gridlens import _core
from gridlens._arrays import Floats, Ints
from gridlens._engine.core_input import make_options
from gridlens._errors import InputError
from gridlens._estimation.fit import EstimateFit, chi_square_limit
from gridlens._measurements.kinds import Kind

_MOST_MOVES = 30
_CLEAR = 0.3  # of its range: a limit this far from the estimate is not in the way
_LEAST_GAIN = 3.84  # what one free parameter gains by chance once in twenty times


@dataclass(frozen=True, kw_only=True)
class Barrier:
    """Settings of the safety-barrier interior-point method.

    Weights are against half the objective, and margins are shares of a limit's range.
    """

    held: float = 1.0
    """The weight that stays on two-sided limits in the centred estimate."""
    initial: float = 5.0
    final: float = 1e-8
    centring: float = 0.2
    """The most of its value that the weight keeps after a step that was not cut short."""
    initial_margin: float = 1e-2
    margin_shrink: float = 0.1
    final_margin: float = 1e-10

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            limit = math.inf if name in ("held", "initial") else 1
            if not (isinstance(value, int | float) and 0 < value < limit):
                raise InputError(
                    f"the barrier's {name} must be between 0 and {limit}, not {value!r}"
                )


def configure(options: _core.SolverSettings, limits: str, barrier: Barrier) -> None:
    if limits not in ("centred", "exact"):
        raise InputError(f"limits must be 'centred' or 'exact', not {limits!r}")
    if not isinstance(barrier, Barrier):
        raise InputError(f"barrier must be a gridlens.Barrier, not {type(barrier).__name__}")
    options.barrier.centred = limits == "centred"
    for name, value in asdict(barrier).items():
        setattr(options.barrier, name, value)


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
    given, core, options = fit.snapshot, fit.problem.spare_core(), make_options(1e-6, 50)
    lenient = replace(given, sigmas=np.where(exact, 1 + np.abs(fit.values), fit.sigmas))
    if not lenient.solve_on(core, options).objective < fit.objective / 100:
        return
    # With every limit far wider, the exact readings show which ones they need to pass.
    room = 100 * np.nan_to_num(given.upper - given.lower, nan=np.inf)
    free = replace(given, lower=given.lower - room, upper=given.upper + room).solve_on(
        core, options
    )
    if free.status != _core.Status.converged:
        raise fit.conflict()
    needed = free.readings()[given.first_limit :]
    raise fit.conflict((needed < given.lower) | (needed > given.upper))


def relax(fit: EstimateFit, warm: _core.SolverSettings) -> EstimateFit:
    """Move each active limit out by half its range, for as long as the readings demand it."""
    problem, given = fit.problem, fit.snapshot

    def solved(lower: Floats, upper: Floats) -> EstimateFit | None:
        snapshot = replace(given, lower=lower, upper=upper)
        solution = problem.solve(snapshot, warm)
        converged = solution.status == _core.Status.converged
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
