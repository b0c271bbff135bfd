"""The forecasting-aided estimate: a sound snapshot is solved again, with priors from the last."""

from dataclasses import replace

import numpy as np

from gridlens._engine.options import Options
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.sources import Sources
from gridlens._engine.tracking import LOOSE_SIGMA, FilterState, Guess
from gridlens._errors import InputError
from gridlens._estimation.fit import EstimateFit
from gridlens._estimation.fitter import Fitter
from gridlens._measurements.kinds import Kind

_SPACING_SIGMA = np.deg2rad(0.2)  # of the angle between two phases of a source
_USELESS_SIGMA = 0.04  # of any voltage in a bridged snapshot, in per unit
_STALE_VOLTAGES = (
    "the readings do not show the voltages, and earlier ones no longer tell them, so they are "
    "little more than a guess: see their `uncertainty`. Restore a voltmeter."
)
_STALE_LEVEL = (
    "no reading has shown the loads for too long, so they and the flows are little more than a "
    "guess: see their `uncertainty`. Restore a meter at the head."
)


def require_compatible(rule: str, options: Options) -> None:
    """The priors are normal, and count on a least-squares estimate of a network that is known."""
    needs = {"rule": "scaled", "method": "wls", "limits": "centred"}
    needs |= {"taps": "hold", "capacitors": "hold"}
    given = vars(options) | {"rule": rule}
    for name, value in needs.items():
        if not (isinstance(given[name], str) and given[name] == value):
            raise InputError(f"memory=True needs {name}={value!r}, not {given[name]!r}")


def bridged(problem: Problem, snapshot: Snapshot, state: FilterState) -> Snapshot | None:
    """The snapshot with a loose reading of each source's last voltage, if there is one.

    Any angle that is read frees the angles between the source's phases, so those are then read too.
    """
    values = np.where(Sources.of(problem.circuit).is_reference, state.source_voltages, np.nan)
    if np.isnan(values).all():
        return None
    if np.isnan(snapshot.values[problem.table.each(Kind.is_angle)]).all():
        values[1] = np.nan
    sigmas = np.repeat([LOOSE_SIGMA, _SPACING_SIGMA], values.shape[1])
    return replace(snapshot, appended=np.array([values.ravel(), sigmas]))


def with_priors(
    fitter: Fitter, alone: EstimateFit, guess: Guess, state: FilterState
) -> tuple[EstimateFit, FilterState]:
    """The fit that follows from a sound one without priors, and the state after it."""
    assert fitter.ratings is not None
    assert alone.snapshot.appended is not None
    problem = alone.problem
    aided = fitter.ratings.scaler(problem).aid(
        state, guess, alone.snapshot, alone.solution, fitter.settings["previous"]
    )
    fit = alone
    if aided.solution is not None:
        given = snapshot = aided.snapshot
        if alone.given is not alone.snapshot:  # the limits that are left still show any move
            gone = np.isnan([snapshot.lower, snapshot.upper])
            lower, upper = np.where(gone, np.nan, [alone.given.lower, alone.given.upper])
            given = replace(snapshot, lower=lower, upper=upper)
        fit = EstimateFit(problem, aided.solution, snapshot, given)
    was_bridged = not np.isnan(alone.snapshot.appended[0]).all()
    if aided.sources_stale or (was_bridged and _has_useless_voltage(fit)):
        fit.doubts += (_STALE_VOLTAGES,)
    if aided.level_stale:
        fit.doubts += (_STALE_LEVEL,)
    return fit, aided.state


def _has_useless_voltage(fit: EstimateFit) -> bool:
    try:
        with fit.linearized() as model:
            return bool((model.voltage_variances().real > _USELESS_SIGMA**2).any())
    except RuntimeError:  # the matrix is singular
        return True
