"""Forecasts of loads and generators, by injection and time."""

import numpy as np
import pandas as pd

from gridlens._arrays import Floats, Ints, spread
from gridlens._errors import InputError
from gridlens._estimation.unmetered.injections import Injections
from gridlens._measurements.binding import bind
from gridlens._measurements.kinds import Kind
from gridlens._measurements.reading import Measurements, table_for
from gridlens._measurements.readings import Quantity
from gridlens._measurements.table import Table
from gridlens._network.circuit import Circuit


def instants(table: Table) -> tuple[Floats, Ints]:
    """The table's distinct times in order, as numbers or in seconds, and each row's place in them.

    A table with no times has one instant, which is NaN.
    """
    if table.time is None or not len(table):
        return np.full(1, np.nan), np.zeros(len(table), dtype=np.int64)
    place, times = pd.factorize(table.time, sort=True)
    if times.dtype.kind == "M":
        times = (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    return times.astype(float), place


class Forecasts:
    """A measurement table of powers, interpolated between its times and absent beyond them."""

    def __init__(self, source: Measurements | Table, circuit: Circuit) -> None:
        self._table = table = table_for(circuit, source, plan=True)
        if np.isnan(table.value).all():
            raise InputError("the forecasts have no values", file=table.file, column="value")
        readings = bind(circuit, table).readings
        injections = Injections(circuit, np.empty(0, np.int64))
        row, _ = spread(readings.sizes)
        wrong = (readings.quantity != Quantity.LOAD_POWER) | ~table.each(Kind.is_p_or_q)
        if not wrong.any():
            wrong[row] = injections.of_load[readings.items] < 0
        table.refuse([(wrong, "element", "a forecast is of the P or Q of a load or a generator")])

        # A forecast of several phases together is shared out as their ratings are.
        injection = injections.of_load[readings.items]
        weight = np.nan_to_num(injections.size[injection], nan=1.0)
        power = (table.value * readings.scale * circuit.bases.kva)[row]
        power *= weight / np.bincount(row, weight)[row]
        self._times, instant = instants(table)
        grid = np.full((len(self._times), 2 * injections.count), np.nan)
        given = ~np.isnan(power)
        row, power = row[given], power[given]
        at = instant[row], readings.part[row] * injections.count + injection[given]
        grid[at] = power
        twice = np.isin(np.arange(len(table)), row[grid[at] != power])
        table.refuse([(twice, "value", "a later row forecasts this power otherwise")])
        if len(grid) > 1:
            filled = pd.DataFrame(grid, self._times).interpolate("index", limit_area="inside")
            grid = filled.to_numpy()
        self._grid = grid.reshape(len(grid), 2, injections.count)
        with np.errstate(all="ignore"):
            p, q = injections.rated
            self._q_over_p = np.nan_to_num(q / p, posinf=0, neginf=0)

    def require_same_clock(self, readings: Table) -> None:
        ours, theirs = self._table.time, readings.time
        if ours is None or not len(readings):
            return
        if theirs is None or (ours.dtype.kind == "M") != (theirs.dtype.kind == "M"):
            kind = "dates" if ours.dtype.kind == "M" else "numbers"
            problem = f"the forecasts' times are {kind}, so the readings need times of that kind"
            raise InputError(problem, file=readings.file, column="time")

    def at(self, time: float) -> Floats:
        """P and Q of each load phase's injection, or NaN. P alone keeps the rated power factor."""
        times, grid = self._times, self._grid
        after = int(np.searchsorted(times, time))
        if self._table.time is None:
            p, q = grid[0]
        elif not times[0] <= time <= times[-1]:
            p, q = np.full_like(grid[0], np.nan)
        elif times[after] == time:
            p, q = grid[after]
        else:
            share = (times[after] - time) / (times[after] - times[after - 1])
            p, q = share * grid[after - 1] + (1 - share) * grid[after]
        return np.array([p, np.where(np.isnan(q), p * self._q_over_p, q)])
