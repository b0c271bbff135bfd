"""The three stages of an estimate with taps: held, continuous, and rounded."""

from copy import copy
from dataclasses import replace

import numpy as np

from gridlens._arrays import Floats
from gridlens._engine.parameters import Parameters
from gridlens._engine.problem import Problem, Snapshot
from gridlens._errors import ConvergenceError
from gridlens._estimation.fit import EstimateFit, FitFunction
from gridlens._estimation.positions import Positions
from gridlens._estimation.taps.continuous import Continuous, relax
from gridlens._estimation.taps.ranges import review_ranges
from gridlens._estimation.taps.rounding import Combinations, combinations
from gridlens._estimation.taps.trial import Trial

# The first stage's tolerance and most steps. It only has to load the network: going further would
# distort the loads to explain a wrong tap. If it fails, the second stage starts flat.
_FIRST_STAGE = 0.9, 2
_NEARLY_HELD = 1e-2  # in steps; the core would spend steps on easing exact readings in
_NEAR_BEST = 1.0  # a combination within this misfit of the best is solved as well
_MOST_TRIED = 4
_SETTLED = 0.99  # with more confidence, the steps and the range determine what the sigma does not
_CERTAIN = 1e-6  # a mean square error, in steps, that adds nothing to the voltages' own


class Stages:
    def __init__(self, parameters: Parameters, least_squares: bool) -> None:
        self.parameters, self._least_squares = parameters, least_squares
        self._initial = {"flat": parameters.given, "previous": parameters.given}

    @property
    def tap_count(self) -> int:
        """How many rows a result's `taps` has."""
        parameters = self.parameters
        positions = Positions(parameters.devices, parameters.given, ~parameters.stepped)
        return len(positions.taps(parameters.circuit))

    def start_from(self, levels: Floats) -> None:
        """Makes these the levels that any solve starts from, in place of the network's."""
        self._initial = {"flat": levels, "previous": levels}

    def prepared(self, snapshot: Snapshot) -> Snapshot:
        """The snapshot with the appended readings that hold every device, as the core needs."""
        parameters = self.parameters
        appended = np.full((2, len(parameters.devices) + len(parameters.regulators)), np.inf)
        appended[:, : len(parameters.devices)] = parameters.compiled, 0 * parameters.compiled
        return replace(snapshot, appended=appended)

    def trial(self, problem: Problem, snapshot: Snapshot, start: str, solver: FitFunction) -> Trial:
        initial = self._initial["previous" if start == "previous" else "flat"]
        solves = solver, self._least_squares, start
        return Trial(self.parameters, problem, snapshot, initial, *solves)

    def run(
        self, problem: Problem, snapshot: Snapshot, start: str, solver: FitFunction
    ) -> EstimateFit:
        trial = self.trial(problem, snapshot, start, solver)
        positions = Positions(self.parameters.devices, trial.start, trial.reported)
        if trial.free.any():
            if start != "previous":
                held = trial.snapshot(trial.start[trial.free], _NEARLY_HELD, False)
                trial.rough_solve(held, *_FIRST_STAGE)
            fit = _round(trial, relax(trial), positions)
        else:
            fit = trial.solve(trial.held(np.empty(0)))
        self._initial = {**self._initial, "previous": positions.levels}
        positions.logs = trial.logs
        problem = copy(problem)
        problem.circuit = self.parameters.moved(problem.circuit, positions.levels)
        return replace(fit, problem=problem, positions=positions)


def _round(trial: Trial, found: Continuous, positions: Positions) -> EstimateFit:
    """The third stage, whose findings go into `positions`."""
    parameters, free, staying = trial.parameters, trial.free, found.staying
    posterior = replace(
        found.posterior, covariance=found.scatter * found.posterior.covariance
    ).inflated()
    likely = offered = combinations(posterior, trial.choices)
    if staying.any():
        start = trial.start[free]
        kept = [start[[k]] if staying[k] else levels for k, levels in enumerate(trial.choices)]
        offered = combinations(posterior, kept)
    levels, fit = _best_by_objective(trial, offered)
    if np.isfinite(trial.set_points[:, 1]).any():
        fit = trial.solve(trial.snapshot(levels, 0.0, False))

    stepped, sigma, spread = (
        parameters.stepped[free],
        found.posterior.sigma,
        parameters.spread[free],
    )
    miss = likely.levels - levels
    confidence = np.where(stepped, likely.probability @ (np.abs(miss) < 1e-6), np.nan)
    positions.record(
        free,
        levels,
        continuous=np.where(stepped, found.levels, levels),
        sigma=sigma,
        confidence=confidence,
        determined=found.determined | (confidence > _SETTLED),
    )
    review_ranges(trial, posterior, positions, replace(fit, positions=positions).fails_chi_square)
    # For the statistics, each device gets the prior that leaves it its expected error.
    error = np.where(stepped, likely.probability @ miss**2, sigma**2)
    weight = np.maximum(1 / np.maximum(error, _CERTAIN) - 1 / sigma**2, 1 / (2 * spread) ** 2)
    sigmas = np.where(stepped & (error < _CERTAIN), 0, weight**-0.5)
    appended = trial.snapshot(levels, sigmas, False).appended
    snapshot = replace(fit.snapshot, appended=appended)
    given = snapshot if fit.given is fit.snapshot else fit.given
    return replace(fit, snapshot=snapshot, given=given)


def _best_by_objective(trial: Trial, offered: Combinations) -> tuple[Floats, EstimateFit]:
    """Solves the best combination and those near it, or the next if those have no solution."""
    parameters = trial.parameters
    failures: list[ConvergenceError] = []
    solved: list[tuple[Floats, EstimateFit]] = []
    start = trial.start[trial.free]
    lowest = np.minimum(parameters.lowest[trial.free], start)
    highest = np.maximum(parameters.highest[trial.free], start)
    for levels, misfit in zip(offered.levels[:_MOST_TRIED], offered.misfit, strict=False):
        if solved and not (trial.least_squares and misfit < offered.misfit[0] + _NEAR_BEST):
            break
        levels = np.clip(levels, lowest, highest)
        try:
            solved.append((levels, trial.solve(trial.held(levels))))
        except ConvergenceError as error:
            failures.append(error)
    try:
        if not solved:
            raise failures[0]
        return min(solved, key=lambda pair: pair[1].objective)
    finally:
        failures.clear()  # their tracebacks hold this frame, which would make a reference cycle
