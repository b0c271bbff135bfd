"""One snapshot's solves, which differ only in how the devices are held."""

from dataclasses import replace

import numpy as np

from gridlens._arrays import Flags, Floats, flags_at
from gridlens._engine.core import Status
from gridlens._engine.options import least_squares_settings
from gridlens._engine.parameters import Parameters
from gridlens._engine.problem import Problem, Snapshot
from gridlens._estimation.fit import EstimateFit, FitFunction
from gridlens._estimation.trace import Log
from gridlens._measurements.settings import apply_settings

_BAND_SIGMAS = 12**0.5  # the width of an even distribution, in its sigmas
_BEYOND = 0.5  # in steps: a set point that needs a tap this far past its range is not reached


class Trial:
    """A device is *free* unless it is dead, or a row gives its position exactly.

    Methods take and give the levels of the free devices alone.
    """

    def __init__(
        self,
        parameters: Parameters,
        problem: Problem,
        snapshot: Snapshot,
        initial: Floats,
        solver: FitFunction,
        least_squares: bool,
        start: str,
    ) -> None:
        self.parameters, self.problem, self._solver = parameters, problem, solver
        self.least_squares = least_squares and not len(problem.limited)
        self._next_start = start
        self.logs: list[Log] = []
        self.start = initial.copy()
        """Each device's level before the estimate."""
        self._live = parameters.live(problem.circuit)
        self._snapshot, self._row_holds = snapshot, np.zeros(len(initial), dtype=bool)
        self.reported: Flags = np.zeros(len(initial), dtype=bool)
        if len(parameters.rows):
            self._read_reports()
        self.free: Flags = self._live & ~self.reported
        self.choices = [
            device.levels if len(device.positions) else None
            for device, free in zip(parameters.devices, self.free, strict=True)
            if free
        ]
        first, regulators = len(snapshot.values), parameters.regulators
        self.level_rows = first + np.flatnonzero(self.free)
        self.relay_rows = first + len(initial) + np.arange(len(regulators))
        numbers = [(r.set_point_v, r.band_v / _BAND_SIGMAS) for r in regulators]
        self.set_points: Floats = np.array(numbers, dtype=float).reshape(-1, 2)
        """Each one's volts and sigma, which is infinite if it is not in use."""
        # However narrow its band, a tap comes no nearer to its set point than its steps allow.
        finest = self.set_points[:, 0] * parameters.step[parameters.regulated] / _BAND_SIGMAS
        sigmas = np.maximum(self.set_points[:, 1], finest)
        self.set_points[:, 1] = np.where(self.free[parameters.regulated], sigmas, np.inf)

    def _read_reports(self) -> None:
        parameters, snapshot, table = self.parameters, self._snapshot, self.problem.table
        assert snapshot.sigmas is not None
        rows, device, sigmas = parameters.rows, parameters.row_device, snapshot.sigmas.copy()
        values, is_bank = snapshot.values[rows], parameters.row_is_bank
        valued = ~np.isnan(values) & (table.sigma[rows] != np.inf)
        exact = valued & ~((sigmas[rows] > 0) & np.isin(rows, parameters.tap_rows))
        levels, odd = parameters.reported_levels(values)
        checked = exact | (valued & is_bank)
        if is_bank.any():
            overruled = self._overruled(valued & (values == 0))
            # The reading of its level holds a bank, since a little of an open one may stay in.
            sigmas[rows[is_bank & (sigmas[rows] == 0)]] = np.nan
            sigmas[rows[overruled]], exact = np.inf, exact & ~overruled
        self.start[device[exact]], self.reported[device[exact]] = levels[exact], True
        if ((odd & checked) | (exact & (levels != self.start[device]))).any():
            model = self.problem.circuit.model
            apply_settings(model, table, rows[checked], values[checked])  # says what is wrong
        sigmas[rows[~self._live[device]]] = np.inf
        self._row_holds[device[exact & (sigmas[rows] == 0)]] = True
        self._snapshot = replace(snapshot, sigmas=sigmas)

    def _overruled(self, zero: Flags) -> Flags:
        """Of a bank that has both: its `tap` rows if it is open, and else its `closed` rows."""
        parameters, count = self.parameters, len(self.start)
        device, is_tap = parameters.row_device, parameters.row_is_tap
        in_use = self.problem.table.sigma[parameters.rows] != np.inf
        opened = flags_at(count, device[zero & ~is_tap])[device]
        counted = flags_at(count, device[in_use & is_tap])[device]
        return np.asarray(np.where(is_tap, opened, counted & ~opened))

    def all_levels(self, levels: Floats) -> Floats:
        everywhere = self.start.copy()
        everywhere[self.free] = levels
        return everywhere

    def snapshot(self, levels: Floats, sigmas: Floats | float, set_points: bool) -> Snapshot:
        """With a reading of each free device's level."""
        count = len(self.start)
        appended = np.zeros((2, count + len(self.set_points)))
        levels = self.all_levels(levels)
        appended[0, :count] = np.where(self._live, levels, self.parameters.compiled)
        appended[1, :count][self.free] = sigmas
        appended[1, :count][self._row_holds] = np.inf
        appended[:, count:] = self.set_points.T if set_points else np.inf
        return replace(self._snapshot, appended=appended)

    def held(self, levels: Floats) -> Snapshot:
        return self.snapshot(levels, 0.0, True)

    def loose(self, levels: Floats) -> Snapshot:
        return self.snapshot(levels, self.parameters.spread[self.free], True)

    def solve(self, snapshot: Snapshot) -> EstimateFit:
        """Each solve starts from the one before. If that failed, the core starts flat."""
        start, self._next_start = self._next_start, "previous"
        fit = self._solver(self.problem, snapshot, start)
        self.logs.append(fit.solution.log())
        return fit

    def rough_solve(self, snapshot: Snapshot, tolerance: float, steps: int) -> EstimateFit | None:
        """A solve that stops early, and gives None if it fails."""
        settings = least_squares_settings(tolerance, steps, self._next_start)
        solution = self.problem.solve(snapshot, settings)
        self.logs.append(solution.log())
        if solution.status != Status.converged:
            return None
        self._next_start = "previous"
        return EstimateFit(self.problem, solution, snapshot, snapshot)

    def levels_in(self, fit: EstimateFit) -> Floats:
        return fit.solution.readings()[self.level_rows]

    def drop_set_point(self, number: int) -> None:
        self.set_points[number, 1] = np.inf

    def ease_set_points(self, wanted: Floats, reached: Floats) -> bool:
        """A regulator at the end of its range gets the set point that it meets there."""
        parameters = self.parameters
        wanted, reached = self.all_levels(wanted), self.all_levels(reached)
        excess = wanted - np.clip(wanted, parameters.lowest, parameters.highest)
        at_bound = (reached <= parameters.lowest) | (reached >= parameters.highest)
        short = ((np.abs(excess) > _BEYOND) & at_bound)[parameters.regulated]
        short &= np.isfinite(self.set_points[:, 1])
        for number in np.flatnonzero(short).tolist():
            regulator, k = parameters.regulators[number], parameters.regulated[number]
            power = 1 if regulator.winding == regulator.tap_winding else -1
            self.set_points[number, 0] *= (reached[k] / wanted[k]) ** power
        return bool(short.any())
