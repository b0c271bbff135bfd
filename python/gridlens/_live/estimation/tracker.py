"""A tracker for windows, whose memory can move to another process."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gridlens._arrays import Flags, Ints
from gridlens._engine.problem import Problem, Snapshot
from gridlens._engine.tracking import Gaps, Guess
from gridlens._estimation.result import Result
from gridlens._estimation.tracking.sequential import SequentialEstimator
from gridlens._estimation.unmetered.memory import Memory
from gridlens._live.clock import SECOND, as_datetime
from gridlens._live.estimation.windows import Window
from gridlens._measurements.columns import NAMING_COLUMNS
from gridlens._measurements.loading import load_table
from gridlens._measurements.rows import columns_of, join_tables, make_table
from gridlens._measurements.table import Table

_PRIOR_SIGMA = 0.4  # a prior's sigma, as a share of its size
_LEAST_SIZE = 0.3  # of a load's rating


class WindowTracker(SequentialEstimator):
    """Gives the estimates of `track`, without reading a table for each window."""

    places: Ints
    """Where each of the window's rows is among a result's measurements."""

    _rows: pd.DataFrame | None = None
    _restored: dict[str, Any] | None = None

    def follow(self, window: Window, left_out: Flags | None = None) -> Result:
        self._last_step: tuple[Gaps, Memory, float] | None = None
        if self._rows is not window.rows:
            frame = window.rows[NAMING_COLUMNS].assign(time=as_datetime(window.time_us))
            self._table = load_table(frame.assign(sigma=window.sigmas), plan=True)
            self.places = self.admit(self._table, np.zeros(len(frame), dtype=np.int64))
            self._rows = window.rows
            names = self.injections.table().frame[["element", "phase"]].to_numpy().tolist()
            self._injection_names = zlib.crc32(repr(names).encode())
        if self._restored is not None:
            self._resume(self._restored)
        values = window.values if left_out is None else np.where(left_out, np.nan, window.values)
        table = replace(self._table, value=values, sigma=window.sigmas)
        fit = self.step(table, np.arange(len(table)), self.places, window.time_us / SECOND)
        return Result(fit)

    def state(self) -> dict[str, Any] | None:
        """The tracker's memory as JSON, with NaN. None before the first window."""
        if self._restored is not None or self._rows is None:
            return self._restored
        return {
            "ports": self._injection_names,
            "memory": self.memory.stacked().tolist(),
            "times": [self.time, self.sound_time, *self.intervals],
        }

    def restore(self, state: dict[str, Any] | None) -> None:
        """Restores a `state` at the next window, which tells what the injections are."""
        self._restored = state or {"ports": None, "times": [np.nan, np.nan]}

    def _resume(self, state: dict[str, Any]) -> None:
        same = state["ports"] == self._injection_names
        count = self.injections.count
        self.memory = Memory.restored(np.array(state["memory"])) if same else Memory.blank(count)
        self.time, self.sound_time, *intervals = state["times"]
        self.intervals.clear()
        self.intervals.extend(intervals)
        self.last_settings[:] = np.nan  # each window has all the taps and switches that are known
        self._restored, self.warm = None, False

    def guess(self, problem: Problem, snapshot: Snapshot, time: float) -> Guess:
        guess = super().guess(problem, snapshot, time)
        self._last_step = guess.gaps, self.memory, time
        return guess

    def with_priors(self, window: Window) -> Table | None:
        """The last window's readings, then loose ones of its unmetered powers, to diagnose it with.

        Those come from earlier windows, since its own limits are scaled to readings that are now in
        doubt. Dead injections get looser ones: it may be a wrong status that makes them dead.
        Each row's id is its place among the window's rows, or beyond them for a prior.
        """
        if self._last_step is None:
            return None
        (gaps, memory, time), injections = self._last_step, self.injections
        level = np.where(injections.is_load, np.nan_to_num(memory.level, nan=1), 0.5)
        usual = np.where(np.isnan(memory.rating), injections.rated, memory.rating) * level
        if self.forecasts is not None:
            forecast, own = self.forecasts.at(time), ~injections.is_declared
            usual[:, own] = np.where(np.isnan(forecast), usual[:, own], forecast)
        value = np.where(np.isnan(memory.estimate), usual, memory.estimate)
        least = injections.size * np.where(injections.is_load, _LEAST_SIZE, 1)
        size = np.fmax(np.hypot(*value), least)
        sigma = np.where(gaps.unmetered, _PRIOR_SIGMA, 1) * size
        value = np.where(gaps.metered | np.isnan(sigma), np.nan, value)
        both = join_tables(self._table, injections.table())
        values, sigmas = np.append(window.values, value), np.append(window.sigmas, sigma)
        rows = np.flatnonzero(~np.isnan(values))
        columns = columns_of(replace(both, value=values, sigma=sigmas), rows)
        del columns["lower"], columns["upper"]
        columns["ids"] = rows
        return make_table(None, **columns)
